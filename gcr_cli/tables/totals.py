"""Notices rows of totals, which a spreadsheet has among its data and a fit would take for data."""

import json
from collections.abc import Mapping
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gcr_cli import notices
from gcr_cli.errors import InputError, listing
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column
from gcr_cli.tables.spellings import is_number
from gcr_cli.tables.table import Table

_TOTAL = r"(grand |sub-?|overall )?(totals?|totale|totaal|sum|summe|gesamt|mean|average|avg)"
_SUMMARY = rf"(?i)^({_TOTAL}|.+ (total|average)) ?:?$"
# These are summaries only beside one of the above.
_COMPANION = r"(?i)^(n|count|sd|se|sem|s\.d\.|st(d|andard)?\.? ?dev(iation|\.)?|variance|median|(min|max)(imum)?) ?:?$"
_FEWEST_TERMS = 10  # fewer can add up to the last value by chance


def check_totals(table: Table, columns: Mapping[str, Column], rows: Array) -> None:
    """Look at the columns and rows that a model uses."""
    if not len(rows):
        return
    for name, column in columns.items():
        if column.kind == "text" and not column.ordered:
            _refuse_named_totals(table, name, column, rows)
    last = len(table) - 1
    if rows[-1] != last:
        return
    summed = [name for name, own in columns.items() if own.kind == "number" and _ends_in_sum(own.values())]
    message = f"{table.place(last)} holds the sum of all rows above it in {listing(summed)}"
    if len(summed) > 1:
        raise InputError(f"{message}, so it is a row of totals.", "Remove it, or leave it out with `where`.")
    if summed:  # one column can do so by chance
        notices.warn("row-of-totals", f"{message}. If it is a row of totals, remove it.")


def _refuse_named_totals(table: Table, name: str, column: Column, rows: Array) -> None:
    """Refuse a label such as Total or "north Total" that just one row has, or that stands among numbers."""
    in_file = table.column(name).names or []  # with the rows that the model leaves out
    if not _matching(in_file, _SUMMARY).any():
        return
    assert column.names is not None
    suspect = _matching(column.names, _SUMMARY) | _matching(column.names, _COMPANION)
    others = list(compress(column.names, ~suspect))
    among_numbers = len(others) >= _FEWEST_TERMS and all(map(is_number, others))
    found = {}
    for code in np.flatnonzero(suspect).tolist():
        own = rows[column.data[rows] == code]
        if len(own) and (among_numbers or table.record(own[0]) == table.record(own[-1])):
            found[column.names[code]] = int(own[0])
    if found:
        label = min(found, key=found.__getitem__)
        condition = (
            f"{name if name.isidentifier() else f'`{name}`'} not in {json.dumps(list(found), ensure_ascii=False)}"
        )
        raise InputError(
            f"{table.place(found[label])}: column '{name}' holds '{label}', so that row looks like a summary of the "
            "others.",
            f"Remove any such rows, or leave them out with `where: {condition}`. If they are data, give the column's "
            "`levels`.",
        )


def _matching(labels: list[str], pattern: str) -> Array:
    return pc.match_substring_regex(pa.array(labels, pa.large_string()), pattern).to_numpy(zero_copy_only=False)


def _ends_in_sum(values: Array) -> bool:
    last, others = values[-1], values[:-1]
    total = others.sum()
    if np.isnan(total):  # np.nansum copies, which a large complete column can be spared
        total = np.nansum(others)
    is_sum = last != 0 and np.isclose(total, last, rtol=1e-6, atol=0)
    return bool(is_sum and np.count_nonzero(np.abs(others) > 0) >= _FEWEST_TERMS)
