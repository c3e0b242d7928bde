"""CSV and its relatives, read by pyarrow a block at a time, and only the columns in use."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gcr_cli import limits
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column
from gcr_cli.tables.convert import arrow_column, stored_table, text_column
from gcr_cli.tables.encoding import find_encoding, whole_lines
from gcr_cli.tables.escaping import all_as_meant
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.readers.chunks import ChunkedText, TextChunk
from gcr_cli.tables.readers.dialect import SEPARATORS, ShortRowError, find_dialect
from gcr_cli.tables.readers.header import TOP_ROWS, find_header
from gcr_cli.tables.readers.row_names import with_row_names
from gcr_cli.tables.source import Source
from gcr_cli.tables.spellings import decimal_evidence
from gcr_cli.tables.table import Table


def read_delimited(source: Source, options: ReadOptions) -> Table:
    encoding = find_encoding(source, options.encoding)
    top = _top_lines(whole_lines(source, encoding), (options.skip or 0) + (options.skip_below or 0) + TOP_ROWS)
    dialect, rows = find_dialect(top, source.title, options)
    header = find_header(rows, source.title, options)
    header = with_row_names(header, rows, top, dialect, options.row_names)
    header_text = top.split(b"\n", header.line)[header.line - 1]
    chunked = ChunkedText(replace(dialect, width=len(header.names)), header, header_text or b"\n")
    sample = [cells for line, cells in rows if line >= header.data_line]
    reader = _Reader(source, encoding, chunked, options, sample)

    def read_columns(positions: list[int], as_labels: Collection[int]) -> list[Column]:
        try:
            columns, table.lines = reader.read(positions, as_labels)
        except ShortRowError as error:
            if error.line != _unended_line(source, encoding):
                raise
            raise InputError(
                f"{source.title} stops in the middle of a row, on line {error.line}, so it looks truncated.",
                "Export it again; or if that line is a note, remove it.",
            ) from None
        return list(map(_unescaped, columns))

    table = stored_table(source.title, all_as_meant(header.names), read_columns, options, dialect.separator)
    named = {mark: name for name, mark in SEPARATORS.items()}
    table.details.update(header_line=header.line, format="text", encoding=encoding)
    table.details.update(separator=named.get(dialect.separator, dialect.separator), reader="pyarrow")
    return table


def _unescaped(column: Column) -> Column:
    """Only the distinct texts are looked at, and no column of numbers."""
    if column.names is None or (names := all_as_meant(column.names)) == column.names:
        return column
    return text_column(column.data, names)


def _top_lines(pieces: Iterable[bytes], count: int) -> bytes:
    top = b""
    for piece in pieces:
        top += piece
        if top.count(b"\n") > count or len(top) > 2 * limits.LINE_BYTES:
            break
    return top


def _unended_line(source: Source, encoding: str) -> int | None:
    """The number of the last line, if no line break ends it."""
    ending = deque(source.chunks(), maxlen=1)[0].rstrip(b"\0")
    if ending.endswith((b"\n", b"\r")):
        return None
    return sum(piece.count(b"\n") for piece in whole_lines(source, encoding))


class _Expect(Enum):
    """The type of a column's first rows. Every block is checked, and any mismatch makes the column text."""

    TEXT = auto()
    WHOLE_NUMBERS = auto()
    DECIMALS = auto()  # with a point that is surely a decimal mark


@dataclass
class _Reader:
    source: Source
    encoding: str
    chunked: ChunkedText
    options: ReadOptions
    sample: list[list[str]]  # the first rows, which choose how a column is read but never what it holds
    only_block: list[TextChunk] = field(default_factory=list)  # a small file is screened once

    def read(self, positions: list[int], as_labels: Collection[int]) -> tuple[list[Column], Array | range]:
        """The columns, and each row's line. Numbers skip the stage of text where it could not change them."""
        expected = {at: _Expect.TEXT if at in as_labels else self._expect(at) for at in positions}
        parts: dict[int, list[Any]] = {at: [] for at in positions}
        lines = []
        for block, arrays in _in_threads(lambda block: self._parse(block, expected), self._blocks()):
            lines.append(block.lines.astype(np.uint32))
            for at, array in zip(positions, arrays, strict=True):
                parts[at].append(array)
        columns = {}
        for at in positions:
            arrays = parts.pop(at)  # hand each column's memory back as it is converted
            if all(array is not None for array in arrays):
                columns[at] = arrow_column(pa.chunked_array(arrays), self.chunked.header.names[at])
            del arrays
            pa.default_memory_pool().release_unused()
        if again := [at for at in positions if at not in columns]:
            columns.update(zip(again, self.read(again, again)[0], strict=True))
        return [columns[at] for at in positions], _joined(lines)

    def _blocks(self) -> Iterator[TextChunk]:
        if self.only_block:
            yield from self.only_block
            return
        for block in self.chunked.blocks(whole_lines(self.source, self.encoding)):
            yield block
        if not block.rows_before:
            self.only_block.append(block)

    def _expect(self, at: int) -> _Expect:
        cells = list({row[at].strip() for row in self.sample if at < len(row)} - self.options.missing_words)
        texts = pa.array(cells, pa.string())
        if self._numbers(texts, _Expect.WHOLE_NUMBERS) is not None and not any("." in cell for cell in cells):
            return _Expect.WHOLE_NUMBERS
        if self._numbers(texts, _Expect.DECIMALS) is None:
            return _Expect.TEXT
        is_sure = self._points_are_decimal() or (not self.options.decimal and decimal_evidence(cells) == {"."})
        return _Expect.DECIMALS if is_sure else _Expect.TEXT

    def _points_are_decimal(self) -> bool:
        return self.options.decimal == "." if self.options.decimal else self.chunked.dialect.separator == ","

    def _numbers(self, cells: Any, expected: _Expect) -> Any:
        """The cells as numbers, if `typing.settle` would find just these and need no spelling; else None."""
        if pa.types.is_string(cells.type):
            if expected is _Expect.WHOLE_NUMBERS and _has_padded_number(cells):
                return None
            if expected is _Expect.WHOLE_NUMBERS and not self._points_are_decimal() and _has_point(cells):
                return None
            cells = _as_floats(cells)
        if cells is None:
            return None
        ordinary = np.abs(cells.to_numpy(zero_copy_only=False)) < 1e15  # neither a long id nor a spelling of NaN
        return cells if np.count_nonzero(ordinary) + cells.null_count == len(cells) else None

    def _parse(self, block: TextChunk, expected: dict[int, _Expect]) -> list[Any]:
        """An array for each column, or None where it is not what was expected."""
        as_text = dict.fromkeys(expected, pa.string())
        as_numbers = {at: pa.float64() for at in expected if expected[at] is _Expect.DECIMALS}
        try:
            cells = self._split(block.text, as_text | as_numbers)
        except pa.ArrowInvalid:  # a word among numbers, or rows that differ in width
            try:
                cells = self._split(block.text, as_text)
            except pa.ArrowInvalid:
                cells = self._split(self.chunked.evened(block), as_text)
        assert cells.num_rows == len(block.lines)
        arrays = (column.chunk(0) for column in cells.columns)
        return [
            array if kind is _Expect.TEXT else self._numbers(array, kind)
            for array, kind in zip(arrays, expected.values(), strict=True)
        ]

    def _split(self, text: bytes, types: dict[int, Any]) -> Any:
        from pyarrow import csv

        dialect, names = self.chunked.dialect, [str(at) for at in range(len(self.chunked.header.names))]
        unquoted = dialect.quotes == "none" and dialect.separator.isascii()
        return csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(delimiter=self.chunked.delimiter, quote_char=False if unquoted else '"'),
            csv.ConvertOptions(
                check_utf8=False,
                column_types={names[at]: kind for at, kind in types.items()},
                include_columns=[names[at] for at in types],
                null_values=list(self.options.missing_words),
                strings_can_be_null=True,
            ),
        )


def _as_floats(texts: Any) -> Any:
    with suppress(pa.ArrowInvalid):
        return texts.cast(pa.float64())
    with suppress(pa.ArrowInvalid):
        return pc.ascii_trim_whitespace(texts).cast(pa.float64())
    return None


def _has_point(texts: Any) -> bool:
    return bool(pc.any(pc.match_substring(texts, ".")).as_py())


def _has_padded_number(texts: Any) -> bool:
    """Such as 007, whose spelling is part of an id. The colon is the character after 9."""
    return bool(pc.any(pc.and_(pc.greater_equal(texts, "00"), pc.less(texts, "0:"))).as_py())


def _in_threads(
    parse: Callable[[TextChunk], list[Any]], blocks: Iterable[TextChunk]
) -> Iterator[tuple[TextChunk, list[Any]]]:
    """In order, with only a few blocks in memory at once."""
    waiting: deque[tuple[TextChunk, Future[list[Any]]]] = deque()
    threads = min(pa.cpu_count(), 8)  # more would only wait for the screening
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            waiting.append((block, pool.submit(parse, block)))
            if len(waiting) > 2 * threads:
                oldest, result = waiting.popleft()
                yield oldest, result.result()
        for oldest, result in waiting:
            yield oldest, result.result()


def _joined(parts: list[Array]) -> Array | range:
    first, last = int(parts[0][0]), int(parts[-1][-1])
    return range(first, last + 1) if last - first + 1 == sum(map(len, parts)) else np.concatenate(parts)
