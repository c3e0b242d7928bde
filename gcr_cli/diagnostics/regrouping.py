"""Moves residuals between shards, so that each holds whole groups of some column in place of whole clusters."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa

from gcr_cli.design.rows.frame import Frame
from gcr_cli.diagnostics.residuals import ResidualRows, Sensitivity
from gcr_cli.execution.parts import Parts, RemoteParts
from gcr_cli.execution.shuffle import Parcels, shuffle_parts
from gcr_cli.numerics.arrays import Array, run_sums, starts_of
from gcr_cli.tables.shard import Heading, ShardTable, from_parcels, row_ids, shard_of_rows, to_parcels

Regrouped = tuple[ResidualRows, Sensitivity]
_FACTORS, _SLOPES = ("\0a", "\0b"), ("\0a slopes", "\0b slopes")


def regroup(
    rows: Parts[ResidualRows], sensitivity: Parts[Sensitivity], column: str
) -> tuple[Parts[ResidualRows], Parts[Sensitivity]]:
    """A cluster that is torn apart shares its shift among its pieces, by their rows."""
    if not isinstance(rows, RemoteParts):
        return rows, sensitivity
    heading = rows.take([0]).collect(lambda own: own.frame.table.heading)[0]
    both = rows.map(lambda *own: own, sensitivity)
    shuffled = shuffle_parts(both, partial(_pack, column, len(rows)), len(rows), partial(_unpack, heading))
    moved = shuffled.where(lambda own: own is not None)
    return moved.map(lambda own: own[0]), moved.map(lambda own: own[1])


def _pack(column: str, count: int, part: Regrouped) -> Parcels:
    rows, sensitivity = part
    table = rows.frame.table
    assert isinstance(table, ShardTable)
    numbers = {
        "\0cluster": rows.per_row(row_ids(table, rows.frame.rows[rows.starts[:-1]])),
        "\0weight": rows.per_row(rows.weights),
        "\0pearson": rows.pearson,
        "\0shifts": rows.per_row(sensitivity.shifts / rows.sizes[:, None]),
        **dict(zip(_FACTORS, rows.factors, strict=False)),
        **dict(zip(_SLOPES, sensitivity.slopes, strict=False)),
    }
    if rows.relative_weights is not None:
        numbers["\0relative"] = rows.relative_weights
    arrow = table.arrow.take(rows.frame.rows)
    for name, values in numbers.items():
        is_matrix = values.ndim == 2
        own = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1]) if is_matrix else pa.array(values)
        arrow = arrow.append_column(name, own)
    return to_parcels(arrow, shard_of_rows(arrow, [table.in_file(column)], count), count)


def _unpack(heading: Heading, parcels: list[bytes]) -> Regrouped | None:
    """None if no row came. A cluster's rows all came in one parcel, side by side."""
    arrow = from_parcels(parcels)
    if not len(arrow):
        return None

    def numbers(name: str) -> Array:
        own = arrow[name].combine_chunks()
        return own.flatten().to_numpy().reshape(len(own), -1) if pa.types.is_nested(own.type) else own.to_numpy()

    cluster, names = numbers("\0cluster"), arrow.schema.names
    starts = starts_of(np.bincount(np.cumsum(np.diff(cluster, prepend=cluster[0]) != 0)))
    factors, slopes = (tuple(numbers(name) for name in own if name in names) for own in (_FACTORS, _SLOPES))
    frame = Frame(ShardTable(heading, arrow), np.arange(len(arrow)), {})
    shifts = run_sums(starts, numbers("\0shifts"))
    relative = numbers("\0relative") if "\0relative" in names else None
    rows = ResidualRows(frame, starts, numbers("\0weight")[starts[:-1]], numbers("\0pearson"), factors, relative)
    return rows, Sensitivity(shifts, slopes, np.zeros(shifts.shape[1], bool))
