"""The cells of a worksheet, from openpyxl's parser. Its rows are not used, since they are padded to any formatting."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from openpyxl.utils.cell import range_boundaries
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

from gcr_cli.tables.column import tidy
from gcr_cli.tables.options import ERROR_WORDS
from gcr_cli.tables.source import CHUNK_BYTES

Cells = list[tuple[int, Any]]  # each with its column

# An empty cell may go only if the next one states its own place.
_EMPTY_CELL = re.compile(rb'<c r="[^<>]*+(?:(?<=/)>|></c>)(?=<c r="|</row>)')
_EMPTY_ROW = re.compile(rb'<row r="[^<>]*+(?:(?<=/)>|></row>)(?=<row r=")')


class SheetParser(WorkSheetParser):
    """Lines and columns count from 1, as Excel's do."""

    row_counter: int

    def __init__(self, sheet: Any) -> None:
        book = sheet.parent
        source = _WithoutEmptyCells(sheet._get_source())
        super().__init__(source, sheet._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats)
        self.formulas: dict[int, dict[int, str | None]] = defaultdict(dict)  # the saved values, by column and line

    def rows(self) -> Iterator[tuple[int, Cells]]:
        """Those with a value, or with a formula that has none saved."""
        with self.source.stream:
            yield from (row for row in self.parse() if row[1])

    def merged(self) -> list[tuple[int, int, int]]:
        """The column, first line and last line of each merged cell, once all rows have been read."""
        bounds = (range_boundaries(cell.ref) for cell in (self.merged_cells.mergeCell if self.merged_cells else ()))
        return [(column, first, last) for column, first, _, last in bounds]

    def parse_row(self, row: Any) -> tuple[int, Cells]:
        line = self.row_counter = int(float(row.get("r", self.row_counter + 1)))
        self.col_counter = 0
        cells = []
        for element in row:
            cell = self.parse_cell(element)
            column, value = cell["column"], cell["value"]
            if element.find(FORMULA_TAG) is not None:
                saved = element.findtext(VALUE_TAG)
                saved = self.formulas[column][line] = saved if element.get("t") == "str" else saved or None
                if saved is None:
                    cells.append((column, None))
            if cell["data_type"] == "e" and value not in (None, "#N/A", *ERROR_WORDS):
                value = "#ERROR!"
            if tidy(value) if isinstance(value, str) else value is not None:
                cells.append((column, value))
        return line, cells

    def parse_formatting(self, element: Any) -> None:
        """Conditional formatting is of no use here."""


class _WithoutEmptyCells:
    """A sheet's XML without most of the cells and rows that have only a format. Parsing them is far slower."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.size = 1 << 14

    def read(self, _: int) -> bytes:
        """The pieces grow, so that a look at the first row is quick."""
        self.size = min(2 * self.size, CHUNK_BYTES // 8)
        return _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", self.stream.read(self.size)))
