"""Notices rows of totals, which a spreadsheet has among its data and a fit would take for data."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class LastRow:
    """The last row of one shard's table, and the sums of its numeric columns."""

    record: int
    place: str
    last: dict[str, float]  # empty unless the model uses that row
    sums: dict[str, Array]  # for each column: its sum, and how many of its values are not 0

    @staticmethod
    def of(table: Table, columns: Mapping[str, Column], rows: Array) -> "LastRow":
        """`columns` and `rows` are those that the model uses."""
        end = len(table) - 1
        numeric = {name: column.values() for name, column in columns.items() if column.kind == "number"}
        is_used = len(rows) > 0 and rows[-1] == end
        last = {name: float(values[end]) for name, values in numeric.items() if is_used}
        sums = {
            name: np.array([_sum(values), np.count_nonzero(np.abs(values) > 0)]) for name, values in numeric.items()
        }
        return LastRow(table.record(end), table.place(end), last, sums)


def check_last_row(last_rows: Sequence[LastRow]) -> None:
    """Refuse a last row that holds the sums of the rows above it."""
    final, summed = max(last_rows, key=lambda last_row: last_row.record), []
    for name, last in final.last.items():
        total, count = sum(last_row.sums.get(name, np.zeros(2)) for last_row in last_rows) - np.array([last, 1])
        if last != 0 and np.isclose(total, last, rtol=1e-6, atol=0) and count >= _FEWEST_TERMS:
            summed.append(name)
    message = f"{final.place} holds the sum of all rows above it in {listing(summed)}"
    if len(summed) > 1:
        raise InputError(f"{message}, so it is a row of totals.", "Remove it, or leave it out with `where`.")
    if summed:  # one column can do so by chance
        notices.warn("row-of-totals", f"{message}. If it is a row of totals, remove it.", column=summed[0])


def columns_naming_totals(table: Table, columns: Mapping[str, Column]) -> list[str]:
    """The text columns that hold a label such as Total, even in a row that the model leaves out."""
    text = (name for name, column in columns.items() if column.kind == "text" and not column.ordered)
    return [name for name in text if _matching(table.column(name).names or [], _SUMMARY).any()]


def refuse_named_totals(table: Table, name: str, column: Column, rows: Array) -> None:
    """Refuse a label such as Total or "north Total" that just one row has, or that stands among numbers."""
    assert column.names is not None
    suspect = _matching(column.names, _SUMMARY) | _matching(column.names, _COMPANION)
    others = list(compress(column.names, ~suspect))
    among_numbers = len(others) >= _FEWEST_TERMS and all(map(is_number, others))
    found = {}
    for code in np.flatnonzero(suspect).tolist():
        holding = rows[column.data[rows] == code]
        if len(holding) and (among_numbers or table.record(holding[0]) == table.record(holding[-1])):
            found[column.names[code]] = int(holding[0])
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


def _sum(values: Array) -> float:
    total = values.sum()
    return float(np.nansum(values) if np.isnan(total) else total)  # np.nansum copies the column
