"""Delimited text: one rule for quotes, blank rows, numbers and missing values, wherever in the file they lie."""

import csv
import gzip
import io
import random

import numpy as np
import pytest
from columns import read, values

from gcr_cli import InputError, limits
from gcr_cli.tables import source
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.read import read_table
from gcr_cli.tables.readers.dialect import Dialect


@pytest.fixture(params=["whole", "in pieces"], autouse=True)
def size(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(source, "CHUNK_BYTES", 64)


def table(cells, separator=",", notes=()):
    """The columns id, x and note."""
    notes = dict(notes)
    rows = [("id", "x", "note"), *((str(at), str(cell), notes.get(at, "ok")) for at, cell in enumerate(cells))]
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_any_properly_quoted_cells_come_back_with_their_lines(seed):
    rng = random.Random(seed)
    separator, ending = rng.choice(",;\t|§"), rng.choice(["\n", "\r\n", "\r"])
    pieces = ["a", "é", " ", '"', "\n", "\\", separator, "7"]
    rows = [[str(at), *("q" + "".join(rng.choices(pieces, k=rng.randrange(5))) for _ in "xy")] for at in range(250)]
    stream, lines = io.StringIO(), []
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n", quoting=seed % 2)
    writer.writerow(["id", "x", "y"])
    for row in rows:
        stream.write(rng.choice(["", "", "", "\n", "  \n", separator * 2 + "\n", separator + "\n"]))
        lines.append(stream.getvalue().count("\n") + 1)
        writer.writerow(row)
    found = read_table(stream.getvalue().replace("\n", ending).encode(), ReadOptions(separator=separator))
    for at, name in enumerate(["id", "x", "y"]):
        assert found.column(name).labels().text().tolist() == [row[at].strip() for row in rows]
    assert list(found.lines) == lines


@pytest.mark.parametrize("separator", "\t,;")
@pytest.mark.parametrize("dittos", [[3], [3, 4], [3, 30], [0, 5, 39]])
def test_ditto_marks_swallow_no_rows(separator, dittos):
    column, warnings = read(table(range(40), separator, dict.fromkeys(dittos, '"')))
    assert column.values().tolist() == list(range(40)) and "plain text" in warnings


def test_a_quote_that_would_swallow_rows_is_refused_until_a_key_settles_it():
    content = table(range(10), notes={2: '"tall', 6: 'about 6"'})
    with pytest.raises(InputError, match="line 4: a quoted cell would swallow.*quotes: none"):
        read(content)
    assert values(content, "note", quotes="none")[2:7:4] == ['"tall', 'about 6"']
    assert values(content, quotes="double") == [0, 1, 2, 7, 8, 9]
    assert values(content.replace(",", "\t")) == list(range(10))


@pytest.mark.parametrize(
    "cell, meant",
    [
        ('"very good" she said', '"very good" she said'),
        ('5" tall', '5" tall'),
        (r'"said \"no\", twice"', 'said "no", twice'),
        ('"C:\\data\\"', "C:\\data\\"),
        ('"seen\nfamily: none, mean: low, it says"', "seen\nfamily: none, mean: low, it says"),
        ("z" * 200_000, "z" * 200_000),
    ],
    ids=["words after", "inches", "escaped", "path", "like a spec", "long"],
)
def test_odd_cells(cell, meant):
    assert values(table(range(4), notes={1: cell, 2: '"b"'}), "note") == ["ok", meant, "b", "ok"]


def test_a_line_break_in_a_cell_sends_only_its_row_through_python(monkeypatch):
    found = read_table(table(range(3000), notes={1: '"a, b"', 2: '5" tall', 2500: '"a\nb"'}).encode(), ReadOptions())
    split_row, lines = Dialect.split_row, set()

    def watched(self, text, start, line, *rest):
        lines.add(line)
        return split_row(self, text, start, line, *rest)

    monkeypatch.setattr(Dialect, "split_row", watched)
    assert len(found) == 3000 and lines == {2502}


@pytest.mark.parametrize(
    "early, late, separator, meant",
    [
        ("1.250", "2,5", "\t", (1250, 2.5)),
        ("1.250", "2.5", ";", (1.25, 2.5)),
        ("7", "2,5", ";", (7, 2.5)),
        ("7", '"1,234.5"', ",", (7, 1234.5)),
        ("7.5", " 8.5 ", ",", (7.5, 8.5)),
        ("7.5", "NAN", ",", (7.5, None)),
        ("7.5", " NA", ",", (7.5, None)),
        ("7", "\\N", "\t", (7, None)),
    ],
)
@pytest.mark.parametrize("rows", [3, 400])
def test_late_evidence_counts_as_early_evidence_does(early, late, separator, meant, rows):
    assert values(table([early] * rows + [late], separator)) == [meant[0]] * rows + [meant[1]]


@pytest.mark.parametrize("late", ["0x1A", "Nan", "1_000", "2..5"])
@pytest.mark.parametrize("shift", [0, 0.5])
def test_a_late_word_is_refused(late, shift):
    with pytest.raises(InputError, match=f"row 401 .*holds '{late}'"):
        read(table([*(np.arange(400) + shift), late]).replace(".0,", ","))


def test_late_ids_keep_their_spelling():
    for late in ("007", "9000000000000000001"):
        assert read(table([7] * 400 + [late]))[0].labels().text()[-1] == late


def test_a_column_read_as_numbers_is_read_again_as_labels():
    found = read_table(table(["1.1", "1.10"]).encode(), ReadOptions())
    found.load(["x"])
    found.load(["x"], ["x"])
    assert found.column("x").labels().present() == ["1.1", "1.10"]


@pytest.mark.parametrize("separator", ",\t")
def test_an_unused_column_decides_nothing(separator):
    assert values(table(["3.250", "4.125"], separator, {0: '"1,3"', 1: '"2,4"'})) == [3.25, 4.125]


def test_a_column_that_leaves_its_decimal_mark_open():
    column, warnings = read(table(['"45,000"', "850"]))
    assert column.values().tolist() == [45000, 850] and "'45,000' was read as 45000" in warnings
    assert values(table(["3,250", "4,125"], ";")) == [3.25, 4.125]
    german = {0: "1,5", 1: "2,25"}
    assert values(table(["3.250", "4.125"], ";", german), beside=["note"]) == [3250, 4125]
    for separator, beside in ((";", []), ("\t", ["note"])):
        with pytest.raises(InputError, match="two ways"):
            read(table(["3.250", "4.125"], separator, german), beside=beside)


def test_missing_codes_match_by_value():
    assert values(table(["1.5", "-99.0", "-99.000", "-9.9e1"]), na=("-99",)) == [1.5, None, None, None]
    assert values(table(["1,5", "-99,0", "99.000"], ";"), na=("-99", "99")) == [1.5, None, 99000]
    assert values(table(["a", "-99.0"]), na=("-99",)) == ["a", None]
    assert values(table(["31/01/2024", "01/01/1900"]), na=("1900-01-01",)) == ["2024-01-31", None]


def test_null():
    assert values(table(["a", "NULL"])) == ["a", None]
    assert values(table(["a", "NULL"]), not_na=("NULL",)) == ["a", "NULL"]
    assert "has the level 'null'" in read(table(["present", "null"]))[1]


@pytest.mark.parametrize("levels", ["0|1|2|3+", "<1|1|2|>2", "0|1|2-4|5 or more", "0|1|2|3|4|5|6|7|8|9|10+"])
def test_a_few_numbers_with_a_top_code_are_a_factor(levels):
    assert values(table(levels.split("|") * 3)) == levels.split("|") * 3


@pytest.mark.parametrize(
    "cells",
    [[0, 1, 2, "3o"], [0, 1, 2, 3, "2+"], [*range(30), "30+"], [0.7, 1.2, 3, "<0.5"], [1, 2, "(1)", "(2)", "3-"]],
)
def test_a_slip_among_numbers_is_refused(cells):
    with pytest.raises(InputError, match="not a number"):
        read(table(cells))


def test_headers():
    assert values("# of visits,x\n3,1\n4,2\n", "# of visits") == [3, 4]
    assert values("# x,y\n3,1\n4,2\n") == [3, 4]
    assert values("# made by, someone\nx,y\n3,1\n4,2\n") == [3, 4]
    assert values('"x"\t"y"\n"1"\t3\t\n"2"\t4\t5\n') == [3, 4]
    for gene in ("PAR1", "FEA1", "ORC"):  # which also start binary formats
        assert values(f"{gene}\tx\n1\t3\n2\t4\n") == [3, 4]
    for start in ("", "\ufeff"):
        with pytest.raises(InputError, match="line 402 repeats the header"):
            read(table(range(400)) + start + table(range(3)))


def test_rows_below_the_header():
    survey = 'id,x\nWho,"How\nmany"\n"{""ImportId"":""a""}","{""ImportId"":""b""}"\n1,5\n2,6\n'
    assert values(survey) == [5, 6] and "skipped 2 rows" in read(survey)[1]
    units = "id,x\n,kg\n1,5\n2,6\n3,7\n"
    with pytest.raises(InputError, match="holds 'kg'.*skip_below"):
        read(units)
    assert values(units, skip_below=1) == [5, 6, 7]


def test_only_a_file_that_stops_inside_a_row_is_called_truncated():
    for last in ("9,9", '9,9,"cut sho'):
        with pytest.raises(InputError, match="line 7, so it looks truncated"):
            read(table(range(5)) + last)
        with pytest.raises(InputError, match="line 7") as refusal:
            read(table(range(5)) + last + "\n")
        assert "truncated" not in str(refusal.value)


def test_a_code_page_shows_late():
    column, warnings = read(table(["a"] * 400 + ["é"]).encode("cp1252"))
    assert column.names == ["a", "é"] and "see line 402" in warnings


def test_an_endless_line_is_refused_once_it_passes_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 1000)
    # The stream's end is cut off, so a reader that went on would call it truncated.
    with pytest.raises(InputError, match="line longer than the limit of 1,000"):
        read(gzip.compress(b"id,x\n" + b"7" * 10**7)[:-20])


def test_spaces_that_do_not_break_are_spaces():
    assert values(table(["10\u00a0mg", "10 mg", "b"])) == ["10 mg", "10 mg", "b"]


def test_times_are_those_of_the_clock():
    assert values(table(["2024-03-31 00:00:00+01:00", "2024-04-30T08:30Z"])) == ["2024-03-31", "2024-04-30T08:30:00"]
    assert read(table(["2024-03-31 00:00:00 CET", "2024-04-30 00:00:00 CEST"]))[0].names == ["2024-03-31", "2024-04-30"]


@pytest.mark.parametrize("separator", ["\t", " "])
def test_write_table_with_a_cell_that_ends_in_a_backslash(separator):
    text = table([r'"the \"new\" drug"'] * 4, separator, {1: r'"C:\scans\"', 3: r'"C:\scans\"'})
    assert values(text) == ['the "new" drug'] * 4
    assert values(text, "note") == ["ok", "C:\\scans\\"] * 2


def test_two_digit_years_that_may_come_first():
    text = table(["24-03-16", "24-03-30", "24-04-02"])
    with pytest.raises(InputError, match="two ways.*year-first"):
        read(text)
    assert values(text, dates="year-first") == ["2024-03-16", "2024-03-30", "2024-04-02"]
    assert "year comes first" in read(table(["24-03-16", "24-04-18"]))[1]
    assert read(table(["16-03-24", "30-03-24", "02-04-25"]))[1] == ""
