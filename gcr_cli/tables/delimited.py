"""CSV and its relatives.

Small files go through the csv module, which can say exactly what is wrong and where. Large files
go through pyarrow, a few columns at a time, and fall back on the same careful reader unless every
line turns out to be one complete row.
"""

import csv
import re
from collections.abc import Collection
from dataclasses import replace

import pyarrow as pa

from gcr_cli import notices
from gcr_cli.errors import InputError
from gcr_cli.tables import dialect
from gcr_cli.tables.column import Column, as_number
from gcr_cli.tables.convert import arrow_column, grid_table
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.source import Source
from gcr_cli.tables.spellings import decimal_evidence
from gcr_cli.tables.table import Table

SMALL_BYTES = 1_000_000
_ENCODING_REMEDY = "name its encoding, as in `read: {encoding: cp1250}`, or save it as UTF-8"
_ID = re.compile(r"0[0-9]+|[0-9]{16,}")
_SPEC_LINE = re.compile(r"^(mean|family|cluster|estimator)\s*:|^\s*\"format\"\s*:\s*\"gcr-", re.MULTILINE)


def read_delimited(source: Source, options: ReadOptions) -> Table:
    head = source.read(SMALL_BYTES + 1)
    if len(head) <= SMALL_BYTES:
        return _read_carefully(head, source.title, options)
    sample = head[: head.rfind(b"\n", 0, SMALL_BYTES // 4) + 1]
    try:
        with notices.collecting() as oddities:
            table = _read_carefully(sample, source.title, options)
        plain = table.details["encoding"].startswith("utf-8") and table.details["separator"] != "space"
    except InputError:
        plain = False
    if not plain:
        return _read_carefully(source.read(), source.title, options)
    for message in oddities:
        notices.warn(message)
    return _read_quickly(source, table)


def _read_carefully(raw: bytes, title: str, options: ReadOptions) -> Table:
    text, encoding = dialect.decode(raw, title, options.encoding, _ENCODING_REMEDY)
    if "\0" in text:
        raise InputError(f"{title} is not a text table, nor in a format that gcr reads. Export it as CSV.")
    if _SPEC_LINE.search(text[:5000]):
        raise InputError(f"{title} looks like a spec or a saved fit, not data. The order is SPEC, then DATA.")
    declared, text = dialect.declared_separator(text.rstrip("\x1a"))
    separator = options.separator or declared or dialect.find_separator(text, options.skip or 0)
    try:
        records = list(dialect.split(text, separator))
    except csv.Error as error:
        raise InputError(
            f"{title}, line {error.args[-1]}: a quoted cell does not end properly ({error.args[0]}). "
            "Close the quote, and double any quote inside the cell; or the file may be truncated."
        ) from None
    rows = [cells for _, cells in records]
    table = grid_table(rows, [line for line, _ in records], title, options)
    named = {mark: name for name, mark in dialect.SEPARATORS.items()}
    table.details.update(format="text", encoding=encoding, separator=named.get(separator, separator))
    marks = decimal_evidence({cell.strip() for row in rows[:: len(rows) // 200 + 1] for cell in row})
    table.doubts_points = separator == ";" or "," in marks
    table.decimal_marks = marks or (set() if table.doubts_points or separator != "," else {"."})
    return table


def _read_quickly(source: Source, sample: Table) -> Table:
    from pyarrow import csv as arrow_csv

    options, header_line = sample.options, sample.details["header_line"]
    separator = dialect.SEPARATORS.get(sample.details["separator"], sample.details["separator"])
    n_rows = _count_lines(source) - header_line
    table = replace(sample, loaded={}, lines=range(header_line + 1, header_line + 1 + n_rows))
    points_are_decimal = options.decimal == "." or not (options.decimal or sample.doubts_points)

    def arrow_columns(positions: list[int], numeric: Collection[int]) -> list[Column] | None:
        types = {str(at): pa.float64() if at in numeric else pa.string() for at in positions}
        try:
            with source.open() as stream:
                found = arrow_csv.read_csv(
                    stream,
                    arrow_csv.ReadOptions(
                        skip_rows=header_line, column_names=[str(at) for at in range(len(table.names))]
                    ),
                    arrow_csv.ParseOptions(delimiter=separator),
                    arrow_csv.ConvertOptions(
                        column_types=types, include_columns=list(types), null_values=list(options.missing_words)
                    ),
                )
        except pa.ArrowException:
            return None
        if found.num_rows != n_rows:
            return None
        columns = []
        for at in positions:  # hand each column's memory back as it is converted
            columns.append(arrow_column(found.column(0), table.names[at], options))
            found = found.remove_column(0)
            pa.default_memory_pool().release_unused()
        padded_quotes = any(name.startswith('"') for column in columns for name in (column.names or ())[:100])
        return None if padded_quotes else columns

    def loader(positions: list[int], as_labels: Collection[int]) -> list[Column]:
        numeric = [
            at
            for at in positions
            if at not in as_labels
            and points_are_decimal
            and all(
                as_number(text) is not None and not _ID.fullmatch(text)
                for text in (sample.column_at(at).names or ())[:200]
            )
        ]
        if columns := arrow_columns(positions, numeric) or (numeric and arrow_columns(positions, ())):
            return columns
        careful = _read_carefully(source.read(), source.title, options)
        table.loader, table.lines = careful.loader, careful.lines
        table.loaded.update({at: careful.column_at(at) for at in table.loaded})
        table.details["reader"] = "csv module"
        return [careful.column_at(at) for at in positions]

    table.loader = loader
    table.details["reader"] = "pyarrow"
    return table


def _count_lines(source: Source) -> int:
    """The lines of the file, not counting empty ones at its end."""
    count, tail = 0, b""
    with source.open() as stream:
        while block := stream.read(1 << 22):
            count, tail = count + block.count(b"\n"), (tail + block[-4096:])[-4096:]
    return count + 1 - tail[len(tail.rstrip(b"\r\n")) :].count(b"\n")
