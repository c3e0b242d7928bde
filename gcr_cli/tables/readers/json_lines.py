"""JSON lines: one object a line, whose keys are the columns.

pyarrow's reader is not used: it turns zoned times into UTC and long ids into floats, and one unused
key of mixed type stops it.
"""

import json
from collections.abc import Collection
from typing import Any

import numpy as np

from gcr_cli.errors import InputError
from gcr_cli.tables.column import Column
from gcr_cli.tables.convert import cells_column, stored_table
from gcr_cli.tables.encoding import find_encoding, whole_lines
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.source import Source
from gcr_cli.tables.table import Table

_REMEDY = "gcr reads JSON lines: one object a line, with one value for each column."


def read_json_lines(source: Source, options: ReadOptions) -> Table:
    encoding = find_encoding(source, options.encoding)
    texts = (text for piece in whole_lines(source, encoding) for text in piece.splitlines())
    cells: dict[str, list[Any]] = {}
    lines: list[int] = []
    for line, text in enumerate(texts, 1):
        if not text.strip():
            continue
        record = _record(text, f"{source.title}, line {line}")
        for name in record:
            if name not in cells:
                cells[name] = [None] * len(lines)
        for name, column in cells.items():
            column.append(record.get(name))
        lines.append(line)
    if len(lines) == 1 and any(isinstance(column[0], list | dict) for column in cells.values()):
        raise InputError(f"{source.title} is a single JSON object.", f"{_REMEDY} Export it so, or as CSV.")
    names = list(cells)

    def read_columns(positions: list[int], _: Collection[int]) -> list[Column]:
        return [cells_column(np.fromiter(cells[names[at]], object), names[at]) for at in positions]

    table = stored_table(source.title, names, read_columns, options)
    table.lines = np.array(lines)
    table.details["encoding"] = encoding
    return table


def _record(text: bytes, place: str) -> dict[str, Any]:
    try:
        record = json.loads(text.decode(), object_pairs_hook=_object)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place} is not a JSON object ({getattr(error, 'msg', error)}).", _REMEDY) from None
    if not isinstance(record, dict):
        raise InputError(f"{place} is not a JSON object.", _REMEDY)
    return record


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        raise ValueError("it repeats a key")
    return found
