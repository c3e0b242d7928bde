"""One content gives the same typed columns, and the same fit, in every file format and at every size."""

import bz2
import csv
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from helpers import EVERY_ESTIMATOR, clustered, same_fit
from pyarrow import parquet

import gcr_cli
from gcr_cli.render.formats import to_csv
from gcr_cli.tables import source
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.read import read_table
from gcr_cli.tables.typing import settle
from gcr_cli.tables.write_parquet import write_frame


def text(compress=bytes, encoding="utf-8", **options):
    return lambda frame, path: path.write_bytes(compress(frame.to_csv(index=False, **options).encode(encoding)))


def zipped(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/data.csv", frame.to_csv(index=False))
        archive.writestr("__MACOSX/export/._data.csv", "x")


def in_folder(frame, path):
    path.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), 3)):
        frame.iloc[rows].to_parquet(path / f"{number}.parquet", index=False, row_group_size=1000)


def as_dictionaries(frame, path):
    """Without pandas' notes, and with levels in order of appearance."""
    columns = {name: pa.array(frame[name], from_pandas=True) for name in frame}
    table = pa.table({name: array.dictionary_encode() for name, array in columns.items()})
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table)


def for_readstat(frame):
    """These formats have no true and false, and no missing text but the empty one."""
    texts = {
        name: frame[name].fillna("").astype(object) for name in frame if pd.api.types.is_string_dtype(frame[name].dtype)
    }
    return frame.assign(**texts).astype(dict.fromkeys(frame.select_dtypes(bool), int))


def readstat(writer):
    return lambda frame, path: writer(for_readstat(frame), str(path))


def single(frame):
    """Single precision holds six digits, which is all that these columns have."""
    return frame.astype(dict.fromkeys(frame.select_dtypes(float), "float32"))


WRITERS = {
    "csv": text(),
    "quoted, crlf": text(quoting=csv.QUOTE_ALL, lineterminator="\r\n", na_rep="NA"),
    "semicolons": text(sep=";", decimal=",", encoding="utf-8-sig"),
    "tabs, utf-16": text(sep="\t", encoding="utf-16", na_rep="NULL"),
    "spaces": text(sep=" ", quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"),
    "fixed decimals": text(float_format="%.4f", encoding="cp1252"),
    "gzip": text(gzip.compress),
    "bzip2": text(lambda raw: bz2.compress(raw, 1)),
    "xz": text(lambda raw: lzma.compress(raw, preset=0)),
    "zstd": text(lambda raw: pa.compress(raw, "zstd", asbytes=True)),
    "lz4": text(lambda raw: pa.compress(raw, "lz4", asbytes=True)),
    "zip": zipped,
    "gcr's csv": lambda frame, path: path.write_bytes(to_csv(frame).encode()),
    "gcr's parquet": lambda frame, path: write_frame(path, frame),
    "json lines": lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "parquet, single": lambda frame, path: single(frame).to_parquet(path),
    "parquet, gzip": lambda frame, path: path.write_bytes(gzip.compress(frame.to_parquet())),
    "parquet folder": in_folder,
    "feather": lambda frame, path: frame.to_feather(path),
    "dictionaries": as_dictionaries,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "dta": readstat(pyreadstat.write_dta),
    "dta, single": lambda frame, path: single(for_readstat(frame)).to_stata(path, write_index=False, version=118),
    "sav": readstat(pyreadstat.write_sav),
    "por": readstat(pyreadstat.write_por),
    "xpt": readstat(pyreadstat.write_xport),
}
CODE = -99.9


def random_table(seed, rows, plain):
    """Columns of every kind, with gaps and a missing-value code. SPSS portable files hold only `plain` ASCII."""
    rng = np.random.default_rng(seed)
    levels = ["None", "10 mg", "a,b;c", 'said "no"', "B", "++", "@1"] + ([] if plain else ["two\nlines", "Zoë"])
    moments = pd.Timestamp("2023-12-01") + pd.to_timedelta(rng.integers(0, 10**7, rows), "s")
    frame = pd.DataFrame(
        {
            "id": rng.integers(1, rows, rows),
            "x": rng.normal(0, 10.0 ** rng.integers(0, 2), rows).round(3),
            "coded": np.where(rng.random(rows) < 0.2, CODE, rng.uniform(0, 5000, rows).round(1)),
            "level": rng.choice(levels, rows),
            "kids": rng.choice(["0", "1", "2", "3+"], rows),
            "flag": rng.random(rows) < 0.5,
            "day": moments.normalize(),
            "moment": moments,
        }
    )
    for name in ("x", "level", "day"):
        frame[name] = frame[name].mask(rng.random(rows) < 0.1)
    return frame


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("seed, rows, chunk", [(1, 40, None), (2, 150, 301), (3, 30_000, None)])
@pytest.mark.slow
def test_every_format_gives_the_same_typed_columns(form, seed, rows, chunk, tmp_path, monkeypatch):
    if chunk:  # pieces end inside cells, characters and line breaks
        monkeypatch.setattr(source, "CHUNK_BYTES", chunk)
    if form in ("xlsx", "por", "spaces"):  # slow to write, and read in one way at any size
        rows = min(rows, 1500)
    frame = random_table(seed, rows, plain=form == "por")
    WRITERS[form](frame, tmp_path / "data")
    table = read_table(tmp_path / "data", ReadOptions(na=(str(CODE),)))
    table.load(frame.columns)
    for name, values in frame.items():
        column = settle(table, name, np.arange(rows))
        if name in ("level", "kids"):
            assert (column.kind, column.labels().present()) == ("text", sorted(set(values.dropna())))
            assert list(column.labels().text()) == [None if pd.isna(own) else own for own in values]
        elif name in ("day", "moment"):
            assert column.kind == "date"
            np.testing.assert_array_equal(column.values(), (values - pd.Timestamp(0)).dt.total_seconds() / 86400)
        else:
            assert column.kind == "number"
            np.testing.assert_array_equal(column.values(), values.astype(float).mask(values == CODE))


ARMS = ["placebo", "low", "mid", "high"]


def in_parts(frame, write):
    """Each part lacks some level, and declares only those that it has."""
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), 3)):
        part = frame.iloc[rows]
        write(number, part.assign(arm=part.arm.cat.remove_unused_categories()))


def parts_in_folder(frame, path):
    path.mkdir()
    in_parts(frame, lambda number, part: part.to_parquet(path / f"{number}.parquet", row_group_size=1000))


def parts_in_file(new_writer):
    def write(frame, path):
        frame = frame.reset_index()
        with new_writer(str(path), pa.Schema.from_pandas(frame, preserve_index=False)) as writer:
            in_parts(frame, lambda _, part: writer.write_table(pa.Table.from_pandas(part, preserve_index=False)))

    return write


def labelled(writer, codes):
    def write(frame, path):
        coded = frame.reset_index().assign(arm=np.array(codes)[frame.arm.cat.codes], dose=frame.dose.cat.codes.values)
        labels = {"arm": dict(zip(codes, ARMS, strict=True)), "dose": dict(enumerate(["5", "10", "200"]))}
        writer(coded, str(path), variable_value_labels=labels)

    return write


def by_polars(method):
    def write(frame, path):
        polars = pytest.importorskip("polars")
        columns = {name: [str(own) for own in frame[name]] for name in ("arm", "dose")}
        kinds = {name: polars.Enum(list(map(str, frame[name].cat.categories))) for name in columns}
        getattr(polars.DataFrame(columns, kinds).with_columns(id=frame.index.to_numpy()), method)(path)

    return write


FACTOR_WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=len(frame) // 4),
    "feather": lambda frame, path: frame.to_feather(path, chunksize=len(frame) // 4),
    "folder": parts_in_folder,
    "row groups": parts_in_file(parquet.ParquetWriter),
    "batches": parts_in_file(pa.ipc.new_stream),
    "gcr's parquet": lambda frame, path: write_frame(path, frame.reset_index()),
    "dta": labelled(pyreadstat.write_dta, [1, 2, 3, 10]),
    "sav": labelled(pyreadstat.write_sav, [1, 2, 3, 10]),
    "sav, text codes": labelled(pyreadstat.write_sav, ["1", "2", "3", "10"]),
    "polars parquet": by_polars("write_parquet"),
    "polars feather": by_polars("write_ipc"),
}


@pytest.mark.parametrize("form", FACTOR_WRITERS)
@pytest.mark.parametrize("rows", [12, pytest.param(30_000, marks=pytest.mark.slow)])
def test_every_format_that_has_factors_gives_the_same_ones(form, rows, tmp_path):
    codes = np.concatenate([np.resize(held, rows // 3) for held in ([3, 2, 0], [1, 0], [2, 1])])
    arm, dose = pd.Categorical.from_codes(codes, ARMS, True), pd.Categorical(np.resize([200, 5, 10], rows))
    frame = pd.DataFrame({"arm": arm, "dose": dose}, pd.RangeIndex(7, 7 + 2 * rows, 2, name="id"))
    FACTOR_WRITERS[form](frame, tmp_path / "data")
    table = read_table(tmp_path / "data", ReadOptions())
    found = {name: settle(table, name, np.arange(rows)) for name in ("arm", "dose", "id")}
    for name, levels in (("arm", ARMS), ("dose", ["5", "10", "200"])):
        assert (found[name].kind, found[name].names, found[name].doubt) == ("text", levels, None)
        np.testing.assert_array_equal(found[name].data, frame[name].cat.codes)
    assert found["arm"].ordered and not found["arm"].nominal
    np.testing.assert_array_equal(found["id"].values(), frame.index)


DATA = clustered(5, 40).round(3).rename(columns={"successes": "hits"})  # some formats allow eight letters in a name


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for number, write in enumerate(WRITERS.values()):
        write(DATA, folder / str(number))
    return sorted(folder.iterdir())


@pytest.mark.parametrize("key", {spec["estimator"]: key for key, spec in EVERY_ESTIMATOR.items()}.values())
@pytest.mark.slow
def test_every_format_gives_the_same_fit(key, files):
    spec = {**EVERY_ESTIMATOR[key], "mean": EVERY_ESTIMATOR[key]["mean"].replace("successes", "hits")}
    expected = gcr_cli.fit(spec, DATA)
    for file in files:
        found = gcr_cli.fit(spec, file)
        same_fit(found, expected, 1e-12)
        assert list(found.estimates.term) == list(expected.estimates.term)
        assert (found.n_obs, found.n_clusters) == (expected.n_obs, expected.n_clusters)
