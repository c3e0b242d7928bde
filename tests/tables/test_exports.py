"""What spreadsheets, survey tools, R and gcr itself leave in the files that they write."""

import io
import itertools
import json
import tracemalloc

import openpyxl
import pandas as pd
import pytest
from columns import read, values
from helpers import clustered, has_code, same_fit, spec_for

import gcr_cli
from gcr_cli import InputError
from gcr_cli.render.formats import to_csv
from gcr_cli.tables.escaping import as_meant, spreadsheet_safe
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.read import read_table
from gcr_cli.tables.readers import sparse


def workbook(rows, formatted=()):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for place in formatted:
        book.active[place].number_format = "0.00"
    book.save(stream)
    return stream.getvalue()


def as_csv(rows):
    return pd.DataFrame(rows).to_csv(index=False, header=False)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", [workbook, as_csv])
def test_error_cells_are_missing(form):
    content = form([["x", "y", "z"], ["a", 1.5, 1], ["#NULL!", "#DIV/0!", "#N/A"], ["b", 2, 3]])
    assert values(content) == ["a", None, "b"] and values(content, "y") == [1.5, None, 2]
    assert "'#NULL!'" in read(content)[1] and not read(content, "z")[1] and not read(content, na=("#NULL!",))[1]
    assert values(content, not_na=("#NULL!",))[1] == "#NULL!"


def test_stray_formatting_costs_nothing():
    content = workbook([["w", "v", "x"], *([1, None, at] for at in range(40))], ["B2", "XFD3", "XFD41", "A1048576"])
    assert values(content) == list(range(40)) and peak_bytes(lambda: read(content)) < 2e6


def test_a_workbook_that_repeats_its_header():
    with pytest.raises(InputError, match="line 4 repeats the header"):
        read(workbook([["x", "y"], [1, 2], ["x", 3], ["x", "y"]]))


def test_sparse_keys_cost_nothing_until_they_are_read(monkeypatch):
    content = "".join(json.dumps({"x": at, f"note {at}": 1}) + "\n" for at in range(1000))
    assert values(content, "note 1")[:3] == [None, 1, None] and peak_bytes(lambda: read(content)) < 4e6
    monkeypatch.setattr(sparse, "MOST_CELLS", 1000)
    table = read_table(content.encode(), ReadOptions())
    with pytest.raises(InputError, match="1,000 nearly empty columns"):
        table.load_readable(range(1001))
    assert table.column("note 0").data[0] == 1 and table.column("x").data[-1] == 999


ANSWERS = [[f"R_{at}", "2024-03-01", ["Agree", "No"][at % 2], ["Agree", "No"][at % 3 > 0]] for at in range(12)]


@pytest.mark.parametrize("form", [workbook, as_csv])
@pytest.mark.parametrize(
    "below, skipped, warning",
    [
        ([["Response ID", "Day", "Mood", "Sleep"]], 1, "skipped 1 row"),
        ([["Who", "Day", "Did you sleep?", "Sleep"]], 1, "skipped 1 row"),
        ([[None, None, "Response", "Response"]], 1, "skipped 1 row"),
        ([["Who", "Day", "Mood", "Sleep"]], 0, "row 1 (line 2) is read as data"),
        ([["R_99", "unknown", "Agree", "I would rather not say, would you?"]], 0, ""),
        ([["R_99", "2024-03-01", "Why do you ask?", "Why do you ask?"]], 0, ""),
    ],
)
def test_a_row_of_wording(below, skipped, warning, form):
    content = form([["ResponseId", "when", "x", "y"], *below, *ANSWERS])
    column, warnings = read(content)
    assert len(column.data) == len(below) + 12 - skipped and warning in warnings and bool(warning) == bool(warnings)
    column, warnings = read(content, skip_below=0)
    assert len(column.data) == len(below) + 12 and not warnings


@pytest.mark.parametrize(
    "content",
    [
        '"x" "note"\n"1" 5 ""\n"2" 6 ""\n',
        '"x","note"\n"1",5,\n"2",6,\n',
        '"x","note"\n"a",5,""\n"b",6,""\n',
        '"x" "note"\n"1" 5 \n"2" 6 "a  b"\n',
    ],
)
def test_row_names_beside_an_empty_last_column(content):
    assert values(content) == [5, 6] and "row name" in read(content)[1]


@pytest.mark.parametrize("separator", ",\t ")
def test_row_names_or_a_spare_separator(separator):
    content = "x,note\n1,5,\n2,6,\n".replace(",", separator)
    with pytest.raises(InputError, match=r"row 1 \(line 2\) can be read in two ways.*row_names"):
        read(content)
    assert values(content, row_names=True) == [5, 6] and values(content, row_names=False) == [1, 2]
    assert values(content.replace("2", "1")) == [1, 1] and values(content.replace("2", "2.5")) == [1, 2.5]


@pytest.mark.parametrize(
    "content, message",
    [
        (b"x,y\n" + b"1,2\n" * 300 + b"3\0,4\n5,6\n", "line 302 holds a NUL byte.*encoding"),
        ("x,y\r1,2\r3\0,4\r".encode("utf-16"), "line 3 holds a NUL byte"),
        (b"x,y\n" + b"1,2\n" * 300 + bytes(500), "ends in NUL bytes from line 302"),
        (bytes(range(256)) * 4, "not a text table"),
    ],
    ids=["stray", "utf-16", "padding", "binary"],
)
def test_nul_bytes(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_any_text_is_written_safely_and_read_back():
    pieces = ["'", "=", "-", "1", "\\", "n", "\n", "\x1b", "\u202e"]
    for text in ("".join(own) for count in range(5) for own in itertools.product(pieces, repeat=count)):
        cell = spreadsheet_safe(text)
        assert as_meant(cell) == text and cell.isprintable()
        assert not cell.startswith(("=", "-")) or float(cell) < 0


def test_other_apostrophes_stay():
    for levels in (["'t Hooft", "'90s", "O'Neil"], ["'-'", "'+'"]):
        assert values("x,y\n" + "".join(f"{level},1\n" for level in levels)) == levels


def test_names_and_levels_come_back_from_csv():
    levels = ["-", "++", "=A1", "@home", "'+", "-a\\n", "two\nlines", "007", "TRUE", "a\x1b[0m"]
    assert values(to_csv(pd.DataFrame({"+x": levels, "y": 1})), "+x") == levels


@pytest.fixture(scope="module")
def drawn():
    frame = clustered(3, 15)
    frame["sign"] = frame.id.mod(3).map({0: "-", 1: "+", 2: "++"})
    spec = spec_for("gee", "gaussian", "exchangeable", mean="real ~ x + sign", levels={"sign": ["-", "+", "++"]})
    fit = gcr_cli.fit(spec, frame)
    return spec, fit, gcr_cli.simulate(fit)


@pytest.mark.parametrize("form", ["csv", "parquet", "json"])
def test_gcr_reads_the_rows_that_it_writes(form, drawn, tmp_path):
    spec, fit, result = drawn
    result.save(file := tmp_path / f"rows.{form}")
    same_fit(gcr_cli.fit(spec, file), gcr_cli.fit(spec, result.data))
    predicted = gcr_cli.predict(fit)
    predicted.save(file)
    assert values(file, "mean") == predicted.predictions["mean"].tolist()


@pytest.mark.parametrize("ending", ["md", "txt"])
def test_a_table_for_reading_is_no_data(ending, drawn, tmp_path):
    for result in (drawn[2], gcr_cli.predict(drawn[1])):
        result.save(file := tmp_path / f"rows.{ending}")
        with pytest.raises(InputError, match="laid out for reading"):
            read(file)


def test_drawn_parquet_keeps_its_factors(tmp_path):
    frame = clustered(3, 15)
    frame["dose"] = pd.Categorical(frame.id % 3, [2, 0, 1])
    spec = spec_for("gee", "gaussian", "exchangeable", mean="real ~ dose")
    fit = gcr_cli.fit(spec, frame)
    drawn = gcr_cli.simulate(fit)
    assert has_code(drawn, "draws-in-plain-layout")
    drawn.save(tmp_path / "rows.parquet")
    again = gcr_cli.fit(spec, tmp_path / "rows.parquet")
    assert list(again.estimates.term) == list(fit.estimates.term) and not has_code(again, "level-order")


def test_drawn_rows_need_no_read_key(tmp_path):
    frame = clustered(3, 15).round(3)
    frame.to_csv(tmp_path / "data.csv", sep=";", decimal=",", index=False)
    spec = spec_for("gee", "gaussian", "exchangeable", read={"decimal": ",", "row_names": False})
    result = gcr_cli.simulate(gcr_cli.fit(spec, tmp_path / "data.csv"))
    assert values(to_csv(result.data)) == frame.x.tolist() and has_code(result, "draws-in-plain-layout")


@pytest.mark.parametrize("read", [{"skip_below": 1}, {"decimal": ","}])
def test_new_rows_need_not_have_the_fitted_layout(read, tmp_path):
    frame = clustered(3, 15)[["id", "t", "x", "arm", "real"]].round(3)
    lines = frame.to_csv(index=False, **({"sep": ";", "decimal": ","} if "decimal" in read else {})).splitlines()
    lines[1:1] = ["who,when,dose,group,score"] * ("skip_below" in read)
    (tmp_path / "data.csv").write_text("\n".join(lines))
    (tmp_path / "alike.csv").write_text("\n".join(lines[:-1]))
    frame[:-1].assign(x=frame.x[:-1].map("{:.3f}".format)).to_csv(tmp_path / "plain.csv", index=False)
    fit = gcr_cli.fit(spec_for("gee", "gaussian", "exchangeable", read=read), tmp_path / "data.csv")
    expected = gcr_cli.predict(fit, frame[:-1]).predictions["mean"].tolist()
    for name in ("alike.csv", "plain.csv"):
        assert gcr_cli.predict(fit, tmp_path / name).predictions["mean"].tolist() == pytest.approx(expected)


def test_draws_keep_the_codes_of_a_labelled_time_and_warn_of_a_declared_order(tmp_path):
    frame = clustered(3, 15).assign(t=lambda rows: rows.t**2, group=lambda rows: rows.id % 2)
    labels = {"t": {code: f"visit {code}" for code in set(frame.t)}, "group": {0: "placebo", 1: "drug"}}
    frame[["id", "t", "group", "real"]].to_stata(tmp_path / "data.dta", value_labels=labels, write_index=False)
    drawn = gcr_cli.simulate(spec_for("gee", "gaussian", "ar1", mean="real ~ group"), tmp_path / "data.dta")
    assert drawn.data.t.tolist() == frame.t.tolist() and has_code(drawn, "draws-in-plain-layout")
