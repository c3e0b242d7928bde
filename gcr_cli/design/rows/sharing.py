"""Learns what the columns of text hold on all shards, before any shard types them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from gcr_cli import notices
from gcr_cli.design.rows.unused_columns import readable_columns
from gcr_cli.design.rows.visit_numbers import visit_numbers
from gcr_cli.execution.parts import Parts
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.shard import ShardTable
from gcr_cli.tables.shared_values import SharedValues
from gcr_cli.tables.table import Table

Shared = dict[int, SharedValues]  # by the column's position


def share_values(tables: Parts[Table], rows_of: Callable[[Table], Array], only: Collection[str] = ()) -> Shared:
    """The values in the rows that `rows_of` picks from each shard, for every column of text or `only` for some."""

    def look(table: Table) -> Shared:
        assert isinstance(table, ShardTable)
        wanted = {table.position(name) for name in only}
        names = [name for name in table.text_columns() if not wanted or table.position(name) in wanted]
        if not names:
            return {}
        with notices.collecting():  # which come again when the rows are selected
            rows = rows_of(table)
        # A copy, so that the shard does not keep columns that no model may need.
        table = ShardTable(table.heading, table.arrow)
        return {
            table.position(name): SharedValues.of(column, rows, table.record(rows), visit_numbers(table, name, rows))
            for name, column in readable_columns(table, names, slice(None)).items()
            if column.names is not None
        }

    return tables.reduce(look, _merged)


def shared(table: Table, in_all_rows: Shared, in_use: Shared | None = None) -> Table:
    """The shard, knowing the values in all rows of all shards, and in those that the model uses."""
    assert isinstance(table, ShardTable)
    return table.under(replace(table.heading, in_all_rows=in_all_rows, in_use=in_use or {}))


def every_row(table: Table) -> Array:
    return np.arange(len(table))


def _merged(parts: Collection[Shared]) -> Shared:
    positions = {at for part in parts for at in part}
    return {at: SharedValues.merged([part[at] for part in parts if at in part]) for at in positions}
