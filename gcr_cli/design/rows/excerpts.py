"""A few rows from each shard, brought together to be typed and ordered as the whole data set is."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gcr_cli.design.rows.frame import Frame
from gcr_cli.numerics.arrays import Array, starts_of
from gcr_cli.tables.shard import ShardTable


def excerpt(frame: Frame, names: Iterable[str], positions: Array | slice = slice(None)) -> Frame:
    """These rows of the frame. Of a shard it keeps only these columns, untyped, so that it is small."""
    if not isinstance(frame.table, ShardTable):
        return frame.take(positions)
    table = frame.table.only(names, frame.rows[positions])
    return Frame(table, np.arange(len(table)), {})


def join(excerpts: Sequence[Frame]) -> Frame:
    """Their rows, one excerpt after another."""
    tables = [frame.table for frame in excerpts if isinstance(frame.table, ShardTable)]
    if not tables:
        (whole,) = excerpts
        return whole
    offsets = starts_of(np.array([len(table) for table in tables]))
    rows = np.concatenate([frame.rows + offset for frame, offset in zip(excerpts, offsets, strict=False)])
    return Frame(ShardTable.joined(tables), rows, {})


def in_file_order(frame: Frame) -> Frame:
    return replace(frame, rows=frame.rows[np.argsort(frame.table.record(frame.rows), kind="stable")])


def one_of_each(frame: Frame, uses: Iterable[tuple[str, bool]]) -> Array:
    """The positions of rows that hold every value of each (column, read as a mere label) that is text or a label."""
    kept = [np.zeros(min(len(frame), 1), int)]
    for name, as_label in uses:
        column = frame.table.column(name)
        if as_label or column.names is not None:
            kept.append(np.unique(column.data[frame.rows], return_index=True)[1])
    return np.unique(np.concatenate(kept))
