"""Excel workbooks (.xlsx)."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gcr_cli.errors import InputError, listing, missing_extra, suggest
from gcr_cli.tables.column import Column, tidy
from gcr_cli.tables.convert import cells_column, stored_table
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.readers.header import TOP_ROWS, find_header, repeated_header
from gcr_cli.tables.source import Source, unreadable
from gcr_cli.tables.table import ColumnError, Table


@dataclass
class _Sheet:
    """Lines and columns count from 1, as Excel's do."""

    name: str
    rows: list[list[Any]]
    merged: list[tuple[int, int, int]] = field(default_factory=list)  # column, first line and last line
    uncalculated: dict[int, list[int]] = field(default_factory=dict)  # by column, the lines of such formulas


def read_excel(source: Source, options: ReadOptions) -> Table:
    title, sheet = source.title, _open_sheet(source, options.sheet)
    width = max(map(len, sheet.rows), default=0)
    rows = [row + [None] * (width - len(row)) for row in sheet.rows]
    formula_lines = {line for lines in sheet.uncalculated.values() for line in lines}
    in_use = [line for line, row in enumerate(rows, 1) if line in formula_lines or any(map(_is_filled, row))]
    top = in_use[: (options.skip or 0) + (options.skip_below or 0) + TOP_ROWS]
    header = find_header([(line, _texts(rows[line - 1])) for line in top], title, options)
    lines = [line for line in in_use if line >= header.data_line]
    for line in lines:
        if rows[line - 1] == rows[header.line - 1]:
            raise repeated_header(title, line)
    for column, first, last in sheet.merged:
        if first >= header.data_line and column <= width:
            for row in rows[first:last]:  # a merged cell shows its value in every row that it covers
                row[column - 1] = rows[first - 1][column - 1]

    def read_column(at: int) -> Column:
        if lacking := [line for line in sheet.uncalculated.get(at + 1, ()) if line >= header.data_line]:
            raise ColumnError(
                f"{title}, line {lacking[0]}: column '{header.names[at]}' holds a formula with no saved value.",
                "Open the workbook in a spreadsheet program, recalculate it and save it.",
            )
        return cells_column(np.fromiter((rows[line - 1][at] for line in lines), object), header.names[at])

    def read_columns(positions: list[int], _: Collection[int]) -> list[Column]:
        return list(map(read_column, positions))

    table = stored_table(title, header.names, read_columns, options)
    table.lines = np.array(lines)
    table.details.update(header_line=header.line, format="xlsx", sheet=sheet.name)
    return table


def _is_filled(cell: Any) -> bool:
    return bool(tidy(cell)) if isinstance(cell, str) else cell is not None


def _texts(row: list[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]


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
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, never values
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some writers record a wrong extent
            name = _choose_sheet(sheets, source.title, wanted)
            found = _Sheet(name, list(map(list, sheets[name].iter_rows(values_only=True))))
        never_calculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(books[0])))
        _add_structure(found, archive.read(sheets[name]._worksheet_path), never_calculated)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise unreadable(source.title, "an Excel workbook", error) from None
    return found


def _choose_sheet(sheets: dict[str, Any], title: str, wanted: str | None) -> str:
    if wanted is None:
        in_use = [name for name, sheet in sheets.items() if any(map(any, sheet.iter_rows(values_only=True)))]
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


def _add_structure(sheet: _Sheet, xml: bytes, never_calculated: bool) -> None:
    """Add merged cells and formulas, which openpyxl's streaming reader does not report beside values."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    if not re.search(rb"[<:](?:f|mergeCell)[ >/]", xml):
        return
    formulas: dict[int, dict[int, str | None]] = defaultdict(dict)
    line = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}mergeCell"):
            column, first, _, last = range_boundaries(element.attrib["ref"])
            sheet.merged.append((column, first, last))
        elif element.tag.endswith("}row"):
            line, column = int(element.get("r", line + 1)), 0
            for cell in element:
                column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                if cell.find("{*}f") is not None:
                    saved = cell.findtext("{*}v")
                    formulas[column][line] = saved if cell.get("t") == "str" else saved or None
            element.clear()
    for column, values in formulas.items():
        # XlsxWriter saves 0 for every formula, and asks Excel to calculate on opening.
        placeholders = never_calculated and set(values.values()) == {"0"}
        sheet.uncalculated[column] = [line for line, saved in values.items() if saved is None or placeholders]
