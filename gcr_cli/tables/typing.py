"""Decides whether a column of text holds numbers, dates or levels, and refuses to guess."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from gcr_cli import notices
from gcr_cli.errors import InputError, listing, shorten
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column, Kind, level_order, spell
from gcr_cli.tables.spellings import DATE_ORDERS, decimal_evidence, parse_date, parse_number
from gcr_cli.tables.table import Table

_LOGICAL = {"true": 1.0, "false": 0.0}
_MEASUREMENT = re.compile(r"-?([$€£¥]?) ?-?[0-9][0-9.,]*( ?[%$€£¥]| [^\s0-9]{1,8}|)")
MOST_DOSES = 8  # up to this many values such as "10 mg" pass for the levels of a factor
_PADDED = re.compile(r"-?0\d")


def settle(table: Table, name: str, rows: Array, wanted: Kind | None = None, as_labels: bool = False) -> Column:
    """The whole column, typed from what `rows` hold, with its levels in order.

    `wanted` is the kind that a saved fit knows. With `as_labels` the column is only ever used as
    labels, so that a mix of numbers and words is no mistake.
    """
    column = table.column(name)
    if column.names is None or column.kind is not None:
        return column
    counts = np.bincount(column.data[rows] + 1, minlength=len(column.names) + 1)[1:]
    used = np.flatnonzero(counts)
    names, counts = [column.names[code] for code in used], counts[used]
    recode = np.full(len(column.names) + 1, -1, np.int32)
    recode[used] = np.arange(len(used))
    column = Column(recode[column.data], names)
    if wanted == "text":
        return _in_order(replace(column, kind="text"))

    def refuse(bad: Array, problem: str) -> InputError:
        row = int(rows[np.flatnonzero(np.append(bad, False)[column.data[rows]])[0]])
        text = shorten(names[column.data[row]])
        return InputError(f"{table.place(row)}: column '{name}' holds '{text}', {problem}")

    readers: list[tuple[Kind, str, str]] = [
        ("number", "decimal", "`read: {decimal: ','}` or `read: {decimal: '.'}`"),
        ("date", "dates", "`read: {dates: day-first}` or `read: {dates: month-first}`"),
    ]
    for kind, key, remedy in readers:
        readings = _number_readings(table, names) if kind == "number" else _date_readings(table, names)
        numbers = readings[0]
        parsed = ~np.isnan(numbers)
        if parsed.all():
            unclear = readings[-1] != numbers
            if unclear.any() and as_labels:
                break
            if unclear.any():
                raise refuse(unclear, f"which can be read in two ways. Settle it with {remedy} in the spec.")
            return _in_order(_respelled(replace(column, numbers=numbers, kind=kind)))
        mostly = parsed.sum() > 1 and (counts[parsed].sum() > counts.sum() / 2 or parsed.mean() > 0.5)
        if wanted == kind or (mostly and not as_labels):
            raise refuse(
                ~parsed,
                f"which is not a {kind} like its other values. Correct it, or list it under "
                f"`read: {{na: [...]}}` if it means missing; `read: {{{key}: ...}}` sets how {kind}s are "
                "read. If the column is categorical, give its `levels`.",
            )
    if not as_labels and len(names) > MOST_DOSES and _are_measurements(names):
        problem = (
            "a number with a unit or sign. Remove that from the column; or if it is categorical, give its `levels`."
        )
        raise refuse(np.ones(len(names), bool), problem)
    return _in_order(replace(column, kind="text"))


def _are_measurements(names: list[str]) -> bool:
    found = [_MEASUREMENT.fullmatch(name) for name in names[:200]]
    return all(found) and len({own.groups() for own in found if own}) == 1


def warn_of_lookalikes(name: str, column: Column, as_label: bool) -> None:
    """Of labels that are probably meant to be one."""
    if column.names is None or not (as_label or column.kind == "text"):
        return
    numeric = column.numbers is not None and column.kind != "text" and max(map(len, column.names), default=0) < 16
    keys = column.numbers if numeric else (" ".join(level.casefold().split()) for level in column.names)
    seen: dict[object, str] = {}
    for key, level in zip(() if keys is None else keys, column.names, strict=True):
        twin = seen.setdefault(key, level)
        if twin != level:
            notices.warn(
                f"Column '{name}' has values that differ only in "
                f"{'spelling' if numeric else 'case or spacing'} ({listing([twin, level])}). "
                "They count as different; correct the data if they are the same."
            )
            return


def _number_readings(table: Table, names: list[str]) -> list[Array]:
    """The names as numbers (NaN where they are none), under each decimal mark that could be meant."""
    if names and all(name.lower() in _LOGICAL for name in names):
        return [np.array([_LOGICAL[name.lower()] for name in names])]
    declared = table.options.decimal
    if declared == "." or (declared is None and not table.doubts_points):
        try:
            return [pa.array(names, pa.string()).cast(pa.float64()).to_numpy()]
        except pa.ArrowInvalid:
            pass
    marks = {declared} if declared else decimal_evidence(names[:5000]) or table.decimal_marks
    readings = [np.array([parse_number(name, mark) for name in names], float) for mark in sorted(marks or ".,")]
    return _most_complete(readings)


def _date_readings(table: Table, names: list[str]) -> list[Array]:
    orders = [table.options.dates] if table.options.dates else DATE_ORDERS
    if not any(parse_date(name, order) is not None for name in names[:50] for order in orders):
        return [np.full(len(names), np.nan)]
    return _most_complete([np.array([parse_date(name, order) for name in names], float) for order in orders])


def _most_complete(readings: list[Array]) -> list[Array]:
    fewest = min(np.isnan(reading).sum() for reading in readings)
    return [reading for reading in readings if np.isnan(reading).sum() == fewest]


def _respelled(column: Column) -> Column:
    """Spell levels as other file formats would, unless that would merge or alter ids."""
    assert column.names is not None and column.numbers is not None and column.kind is not None
    if column.names and column.names[0].lower() in _LOGICAL:
        truths, codes = np.unique(column.numbers, return_inverse=True)
        names = ["TRUE" if truth else "FALSE" for truth in truths]
        return Column(np.append(codes, -1)[column.data], names, truths, "number")
    distinct = len(np.unique(column.numbers)) == len(column.names)
    if column.kind == "date" and not distinct:
        return Column(column.values(), kind="date")
    id_like = np.abs(column.numbers).max(initial=0) >= 1e15 or any(map(_PADDED.match, column.names))
    if column.kind == "number" and (id_like or not distinct):
        return column
    return replace(column, names=spell(column.numbers, column.kind))


def _in_order(column: Column) -> Column:
    if column.names is None:
        return column
    order = np.array(level_order(column.names), int)
    if column.numbers is not None:
        order = order[np.argsort(column.numbers[order], kind="stable")]
    return replace(
        column,
        data=np.append(np.argsort(order), -1).astype(np.int32)[column.data],
        names=[column.names[index] for index in order],
        numbers=None if column.numbers is None else column.numbers[order],
    )
