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
_FACTORS, _DERIVATIVES = ("\0a", "\0b"), ("\0a derivatives", "\0b derivatives")


def regroup(
    rows: Parts[ResidualRows], sensitivity: Parts[Sensitivity], column: str
) -> tuple[Parts[ResidualRows], Parts[Sensitivity]]:
    """Redistribute the rows so that each group of `column` lies on one shard. Local rows are returned unchanged.

    A cluster may then be split between shards. Its influence on the estimates (P,) is divided among the pieces in
    proportion to their numbers of rows.
    """
    if not isinstance(rows, RemoteParts):
        return rows, sensitivity
    heading = rows.take([0]).collect(lambda shard: shard.frame.table.heading)[0]
    both = rows.map(lambda *pair: pair, sensitivity)
    shuffled = shuffle_parts(both, partial(_pack, column, len(rows)), len(rows), partial(_unpack, heading))
    moved = shuffled.where(lambda part: part is not None)
    return moved.map(lambda part: part[0]), moved.map(lambda part: part[1])


def _pack(column: str, count: int, part: Regrouped) -> Parcels:
    """Serialise a shard's rows, with their residuals and derivatives, into one parcel for each of `count` shards."""
    rows, sensitivity = part
    table = rows.frame.table
    assert isinstance(table, ShardTable)
    numbers = {
        "\0cluster": rows.per_row(row_ids(table, rows.frame.rows[rows.starts[:-1]])),
        "\0key": rows.per_row(rows.keys),
        "\0weight": rows.per_row(rows.weights),
        "\0pearson": rows.pearson,
        "\0influence": rows.per_row(sensitivity.influence / rows.sizes[:, None]),
        **dict(zip(_FACTORS, rows.factors, strict=False)),
        **dict(zip(_DERIVATIVES, sensitivity.derivatives, strict=False)),
    }
    if rows.relative_weights is not None:
        numbers["\0relative"] = rows.relative_weights
    arrow = table.arrow.take(rows.frame.rows)
    for name, values in numbers.items():
        is_matrix = values.ndim == 2
        array = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1]) if is_matrix else pa.array(values)
        arrow = arrow.append_column(name, array)
    return to_parcels(arrow, shard_of_rows(arrow, [table.in_file(column)], count), count)


def _unpack(heading: Heading, parcels: list[bytes]) -> Regrouped | None:
    """Rebuild a shard from the parcels sent to it, or return None if they hold no row.

    The rows that a cluster sends here are adjacent, in one parcel.
    """
    arrow = from_parcels(parcels)
    if not len(arrow):
        return None

    def numbers(name: str) -> Array:
        array = arrow[name].combine_chunks()
        return (
            array.flatten().to_numpy().reshape(len(array), -1) if pa.types.is_nested(array.type) else array.to_numpy()
        )

    cluster, names = numbers("\0cluster"), arrow.schema.names
    starts = starts_of(np.bincount(np.cumsum(np.diff(cluster, prepend=cluster[0]) != 0)))
    factors, derivatives = (tuple(numbers(name) for name in keys if name in names) for keys in (_FACTORS, _DERIVATIVES))
    frame = Frame(ShardTable(heading, arrow), np.arange(len(arrow)), {})
    influence = run_sums(starts, numbers("\0influence"))
    relative = numbers("\0relative") if "\0relative" in names else None
    rows = ResidualRows(
        frame,
        starts,
        numbers("\0key")[starts[:-1]],
        numbers("\0weight")[starts[:-1]],
        numbers("\0pearson"),
        factors,
        relative,
    )
    return rows, Sensitivity(influence, derivatives, np.zeros(influence.shape[1], bool))
