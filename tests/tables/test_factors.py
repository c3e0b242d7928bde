"""A file's own metadata decide which columns are factors, and the order of their levels."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from columns import read, values
from helpers import clustered, has_code, same_fit, spec_for
from pyarrow import parquet

import gcr_cli
from gcr_cli import InputError
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.readers.columnar import parquet_dataset
from gcr_cli.tables.readers.marks import with_intervals_as_text
from gcr_cli.tables.shard import Heading, ShardTable, numbered


def folder_of(folder, *parts, ordered=True):
    """A part is its levels, each in one row; in a tuple they are plain text."""
    for number, levels in enumerate(parts):
        cells = list(levels) if isinstance(levels, tuple) else pd.Categorical(list(levels), list(levels), ordered)
        pd.DataFrame({"x": cells}).to_parquet(folder / f"{number}.parquet")
    return folder


@pytest.mark.parametrize(
    "parts, ordered, levels, doubt",
    [
        (["zb", "zmb"], True, "zmb", ""),
        (["mb", "zm"], True, "zmb", ""),
        (["zm", "zb"], True, "zbm", "whether 'b' comes before 'm'"),
        (["ac", "ab"], True, "abc", "whether 'b' comes before 'c'"),
        (["bd", "ac"], False, "abcd", ""),
        (["zmb", "bm"], True, "zmb", "conflicting"),
        (["zmb", "bm"], False, "zmb", "conflicting"),
        ([("b", "z"), "zmb"], True, "zmb", ""),
        (["zm", ("a", "z")], True, "zma", "put last"),
    ],
)
def test_the_orders_of_a_folder_are_joined(parts, ordered, levels, doubt, tmp_path):
    column, warnings = read(folder_of(tmp_path, *parts, ordered=ordered))
    assert column.names == list(levels) and list(column.labels().text()) == [own for part in parts for own in part]
    assert doubt in warnings and bool(doubt) == bool(warnings)


def test_a_ranking_outweighs_an_unordered_factor(tmp_path):
    folder_of(tmp_path, "bmz", ordered=False)
    pd.DataFrame({"x": pd.Categorical(["z"], list("zmb"), True)}).to_parquet(tmp_path / "1.parquet")
    column, warnings = read(tmp_path)
    assert (column.names, column.nominal, warnings) == (list("zmb"), False, "")


def test_a_row_group_that_lost_part_of_the_order():
    parts = [pa.table({"x": pd.Categorical(list(levels), list(levels), True)}) for levels in ("zb", "zmb")]
    stream = io.BytesIO()
    parquet.write_table(pa.concat_tables(parts), stream)
    assert values(stream.getvalue()) == list("zbzmb") and "put last" in read(stream.getvalue())[1]


def test_a_shard_has_the_order_and_the_index_of_the_whole(tmp_path):
    for number, levels in enumerate(["zb", "zmb"]):
        cells, index = pd.Categorical([None, *levels], list(levels), True), pd.RangeIndex(len(levels) + 1, name="id")
        pd.DataFrame({"x": cells}, index + 10 * number).to_parquet(tmp_path / f"{number}.parquet", row_group_size=2)
    dataset = parquet_dataset(tmp_path, "it")
    rows = numbered(dataset.parts[0].read(dataset.select(["x", "id"]), 1), 2)
    shard = ShardTable(Heading(dataset.schema, "it", ReadOptions(), {}), rows)
    assert (shard.column("x").names, shard.column("x").data.tolist()) == (list("zmb"), [2])
    assert shard.column("id").values().tolist() == [2]
    assert dataset.take("id", np.array([6, 0]))["id"].to_pylist() == [13, 0]


@pytest.mark.parametrize(
    "mark, stored",
    [
        ({"_PL_ENUM_VALUES2": "2;no5;é;1x3;yes"}, ["yes", "no", "é;1x"]),
        ({"_PL_ENUM_VALUES": "2;no5;é;1x3;yes"}, ["yes", "no", "é;1x"]),
        ({"POLARS.CATEGORICAL_TYPE": "ENUM"}, ["no", "é;1x", "yes"]),
    ],
    ids=["1.33", "1.29", "0.20"],
)
def test_the_enums_of_older_polars(mark, stored):
    array, stream = pa.DictionaryArray.from_arrays(pa.array([0, 1, 2], pa.uint32()), stored), io.BytesIO()
    parquet.write_table(pa.table([array], pa.schema([pa.field("x", array.type, metadata=mark)])), stream)
    column, warnings = read(stream.getvalue())
    assert (column.names, column.ordered, column.nominal, warnings) == (["no", "é;1x", "yes"], True, False, "")
    assert list(column.labels().text()) == stored


@pytest.mark.parametrize(
    "cells", [[10, 2, None], [0.5, 10.0, 2.0], [True, False], pd.to_datetime(["2024-02-01", "2024-01-01"])], ids=str
)
def test_categories_other_than_text(cells):
    frame = pd.DataFrame({"x": pd.Categorical(cells)})
    meant, (found, warnings) = read(frame)[0], read(frame.to_parquet())
    assert (found.kind, found.names, found.data.tolist(), warnings) == ("text", meant.names, meant.data.tolist(), "")


def test_parquet_does_not_keep_a_ranking_of_numbers():
    frame = pd.DataFrame({"x": pd.Categorical([1, 2, 3], [3, 2, 1], True)})
    assert "does not keep the order" in read(frame.to_parquet())[1]


def test_a_categorical_time_fits_as_in_the_frame():
    spec = spec_for("gee", "gaussian", "ar1")
    frame = clustered(1, 20)
    frame[spec["time"]] = pd.Categorical(frame[spec["time"]] ** 2 + 1)
    spec["mean"] = f"real ~ {spec['time']}"
    found = gcr_cli.fit(spec, frame.to_parquet())
    same_fit(found, gcr_cli.fit(spec, frame))
    assert not has_code(found, "level-order")


def test_intervals_as_feather_holds_them():
    """No file is read, since pyarrow cannot open one in a process where pandas has written such types."""
    array = pa.DictionaryArray.from_arrays([1, 0], [{"left": 2, "right": 10}, {"left": 10, "right": 20}])
    mark = {"ARROW:extension:name": "pandas.interval", "ARROW:extension:metadata": '{"closed": "left"}'}
    rows = pa.table([array], pa.schema([pa.field("x", array.type, metadata=mark)]))
    assert with_intervals_as_text(rows)["x"].to_pylist() == ["[10, 20)", "[2, 10)"]


def test_a_partitioned_data_set(tmp_path):
    frame = pd.DataFrame({"x": pd.Categorical([10, 2, 2]), "y": [1, 2, 3]}, pd.RangeIndex(1, 4, name="id"))
    frame.to_parquet(tmp_path, partition_cols=["x"])
    assert (read(tmp_path)[0].kind, read(tmp_path)[0].names) == ("text", ["2", "10"])
    with pytest.raises(InputError, match="'id' was a pandas index.*reset_index"):
        read(tmp_path, "id")


@pytest.mark.parametrize("notes", ["[", "[1]", '{"columns": [1]}', '{"index_columns": [{"kind": "range"}]}'])
def test_notes_that_are_not_those_of_pandas_are_ignored(notes):
    stream = io.BytesIO()
    parquet.write_table(pa.table({"x": [2, 1]}, metadata={"pandas": notes}), stream)
    assert values(stream.getvalue()) == [2, 1]


def test_labelled_text_codes(tmp_path):
    frame = pd.DataFrame({"x": ["NA", "EU", "", "ZZ"], "some": ["1", "2", "9", "1"]})
    labels = {"x": {"NA": "America", "EU": "Europe", "ZZ": "Refused"}, "some": {"9": "Refused"}}
    pyreadstat.write_sav(frame, str(file := tmp_path / "data"), variable_value_labels=labels)
    column, _ = read(file, na=("Refused",))
    assert list(column.labels().text()) == ["America", "Europe", None, None]
    assert column.names == ["Europe", "America"] and column.nominal
    assert values(file, "some", na=("Refused",)) == [1, 2, None, 1] and "Only some values" in read(file, "some")[1]
    pyreadstat.write_sav(frame, str(file), variable_value_labels=labels, missing_ranges={"x": ["ZZ"]})
    assert values(file) == ["America", "Europe", None, None]
