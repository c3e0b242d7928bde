"""Excel workbooks (.xlsx)."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcr_cli.errors import InputError, listing, missing_extra, suggest
from gcr_cli.tables.column import Column, tidy
from gcr_cli.tables.convert import cells_column, stored_table
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.readers.header import TOP_ROWS, Header, Row, find_header, repeated_header
from gcr_cli.tables.readers.sparse import SparseCells
from gcr_cli.tables.source import Source, unreadable
from gcr_cli.tables.table import ColumnError, Table


@dataclass
class _Sheet:
    """Lines and columns count from 1, as Excel's do."""

    name: str
    cells: SparseCells
    merged: list[tuple[int, int, int]]  # column, first line and last line
    uncalculated: dict[int, list[int]]  # by column, the lines of such formulas


def read_excel(source: Source, options: ReadOptions) -> Table:
    title, sheet = source.title, _open_sheet(source, options.sheet)
    cells = sheet.cells
    above = bisect_right(cells.lines, options.skip or 0)
    header = find_header(
        _rows(cells, cells.lines[above : above + (options.skip_below or 0) + TOP_ROWS]), title, options
    )
    lines = np.array(cells.lines[bisect_left(cells.lines, header.data_line) :])
    if repeats := _lines_like(cells, header):
        raise repeated_header(title, min(repeats))

    def read_column(at: int) -> Column:
        if lacking := [line for line in sheet.uncalculated.get(at + 1, ()) if line >= header.data_line]:
            raise ColumnError(
                f"{title}, line {lacking[0]}: column '{header.names[at]}' holds a formula with no saved value.",
                "Open the workbook in a spreadsheet program, recalculate it and save it.",
            )
        values = cells.spread(at + 1, lines)
        for column, first, last in sheet.merged:  # a merged cell shows its value in every row that it covers
            if column == at + 1:
                start, stop = np.searchsorted(lines, [first, last + 1])
                if start < stop and lines[start] == first:
                    values[start:stop] = values[start]
        return cells_column(values, header.names[at])

    def read_columns(positions: list[int], _: Collection[int]) -> list[Column]:
        cells.admit(at + 1 for at in positions)
        return list(map(read_column, positions))

    table = stored_table(title, header.names, read_columns, options)
    table.lines = lines
    table.details.update(header_line=header.line, format="xlsx", sheet=sheet.name)
    return table


def _rows(cells: SparseCells, lines: list[int]) -> list[Row]:
    """The texts of these lines, which follow one another among those in use."""
    width = max(cells.columns, default=0)
    rows = {line: [""] * width for line in lines}
    for column, (own_lines, values) in cells.columns.items() if lines else ():
        for at in range(bisect_left(own_lines, lines[0]), bisect_right(own_lines, lines[-1])):
            rows[own_lines[at]][column - 1] = "" if values[at] is None else str(values[at])
    return list(rows.items())


def _lines_like(cells: SparseCells, header: Header) -> set[int]:
    """The lines of data that have every name of the header in its place."""
    alike = None
    for column, name in enumerate(header.names, 1):
        if name and (alike is None or alike):
            pairs = zip(*cells.columns[column], strict=True)
            same = {line for line, value in pairs if line >= header.data_line and tidy(str(value)) == name}
            alike = same if alike is None else alike & same
    return alike or set()


def _open_sheet(source: Source, wanted: str | None) -> _Sheet:
    content = io.BytesIO(source.read())
    try:
        archive = zipfile.ZipFile(content)
        books = [name for name in archive.namelist() if re.fullmatch(r"xl/workbook\w*\.xml", name)]
        if not books:
            raise InputError(
                f"{source.title} is an office document other than .xlsx (such as .ods or .xlsb), or a zip inside "
                "another archive.",
                "Save the table as .xlsx or CSV.",
            )
        try:
            import openpyxl
        except ImportError:
            raise missing_extra(f"Reading {source.title}", "excel") from None
        never_calculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(books[0])))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, never values
            book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            return _parse(sheets[_choose_sheet(sheets, source.title, wanted)], source.title, never_calculated)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise unreadable(source.title, "an Excel workbook", error) from None


def _choose_sheet(sheets: dict[str, Any], title: str, wanted: str | None) -> str:
    from gcr_cli.tables.readers.sheet import SheetParser

    if wanted is None:
        in_use = [name for name, sheet in sheets.items() if len(sheets) == 1 or any(SheetParser(sheet).rows())]
        in_use = [name for name in in_use if sheets[name].sheet_state == "visible"] or in_use
        if len(in_use) > 1:
            raise InputError(f"{title} has the sheets {listing(in_use)}.", "Choose with `read: {sheet: NAME}`.")
        return (in_use or list(sheets))[0]
    for name in sheets:
        if tidy(name) == wanted:
            return name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return list(sheets)[int(wanted) - 1]
    raise InputError(f"{title} has no sheet '{wanted}'.", suggest(wanted, sheets))


def _parse(sheet: Any, title: str, never_calculated: bool) -> _Sheet:
    from gcr_cli.tables.readers.sheet import SheetParser

    parser, cells = SheetParser(sheet), SparseCells(title)
    for line, row in parser.rows():
        if cells.lines and line <= cells.lines[-1]:
            raise ValueError(f"its line {line} is stored after line {cells.lines[-1]}")
        cells.add(line, row)
    uncalculated = {}
    for column, values in parser.formulas.items():
        # XlsxWriter saves 0 for every formula, and asks Excel to calculate on opening.
        placeholders = never_calculated and set(values.values()) == {"0"}
        uncalculated[column] = [line for line, saved in values.items() if saved is None or placeholders]
    return _Sheet(sheet.title, cells, parser.merged(), uncalculated)
