"""The spec's `time` as visits, for describing who was seen when. The model itself may have no use for it."""

from __future__ import annotations

import numpy as np

from gcr_cli import notices
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.column import Column
from gcr_cli.tables.table import Table

MOST_VISITS = 60  # more distinct times than this are no schedule


def time_column(spec: Spec, table: Table, rows: Array) -> Column | None:
    """The whole column, typed by these rows; None if there is no `time`, or it cannot be read."""
    if not spec.time:
        return None
    try:
        with notices.collecting():
            return Frame(table, rows, {}).including([(spec.time, False)], spec).columns[spec.time]
    except InputError:
        return None


def sort_keys(column: Column) -> Array:
    """(n,) numbers in the order of the times, none of which may be missing."""
    has_numbers = not column.in_steps and (column.names is None or column.numbers is not None)
    return column.values() if has_numbers else column.data


def clusters_never_seen(spec: Spec, frame: Frame) -> int:
    """How many clusters pass `where`, but have no row that can be used."""
    if not len(frame.incomplete):
        return 0
    with notices.listening(None):
        ids = [frame.table.column(name) for name in spec.cluster]
    named = ~np.any([column.missing()[frame.incomplete] for column in ids], axis=0)
    rows = np.concatenate([frame.rows, frame.incomplete[named]])
    first, _ = group_codes(*(column.data[rows] for column in ids))
    return int((first >= len(frame)).sum())
