"""What a check is given."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gcr_cli import notices
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.design.rows.repeats import readable_columns
from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column
from gcr_cli.tables.convert import arrow_table
from gcr_cli.tables.readers.columnar import parquet_dataset
from gcr_cli.tables.shard import ShardTable
from gcr_cli.tables.table import Table


@dataclass(frozen=True)
class CheckedFit:
    """Functions that run on batches must not hold a `CheckedFit`, since its clusters cannot go to a worker."""

    model: Model
    clusters: Clusters  # in the model's own coordinates
    theta: Array
    converged: bool
    table: Table  # on shards it has the file's names, and no rows
    design: Design | None  # all the clusters as one, unless they are on shards

    @property
    def on_shards(self) -> bool:
        return self.design is None

    @property
    def predictor(self) -> Predictor:
        return self.model.predictor(self.theta)

    def offers(self, name: str) -> bool:
        """Whether `column_of` can give this column for every batch."""
        if self.on_shards:
            return self.clusters.reduce(
                lambda batch: isinstance(batch.table, ShardTable) and batch.table.holds(name), all
            )
        with notices.listening(None):  # read it once, before threads ask for it
            return name in readable_columns(self.table, [name], slice(0))

    def cells(self, names: list[str], rows: Array, records: Array) -> dict[str, Column]:
        """Any columns of the data, for a few rows given by their places in their batches' tables and in the file."""
        if not self.on_shards:
            return readable_columns(self.table, names, rows)
        dataset = parquet_dataset(Path(str(self.table.path)), self.table.title)
        in_file = [dataset.schema.names[self.table.position(name)] for name in names]
        found = {}
        for name, own in zip(names, in_file, strict=True):
            with notices.collecting(), suppress(InputError):
                taken = dataset.take(own, records - 1)
                found[name] = arrow_table(taken.schema, taken.column, self.table.title, self.table.options).column_at(0)
        return found


def column_of(batch: Design, name: str) -> Column:
    """The batch's rows of a column, as the file has it."""
    with notices.listening(None):
        return batch.table.column(name).take(batch.rows)
