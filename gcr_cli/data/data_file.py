"""Data as shards, before any model has read them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

from gcr_cli.design.rows.frame import Frame
from gcr_cli.execution.parts import LocalParts, Parts
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.table import Table


class DataFile(ABC):
    """A table in this process, which is a single shard, or a Parquet data set that Dask workers read."""

    title: str
    names: list[str]

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    @property
    @abstractmethod
    def sha256(self) -> str | None: ...

    @abstractmethod
    def outline(self, options: ReadOptions) -> Table:
        """A table with the file's columns. It need have no rows; the columns that it loads are those to be read."""

    @abstractmethod
    def tables(self, outline: Table, keys: Sequence[str]) -> Parts[Table]:
        """The columns that `outline` has loaded, in shards whose rows keep their order.

        Rows that agree in the `keys` columns are in one shard. Without keys, the shards follow one another.
        """

    @abstractmethod
    def carry(self, names: Iterable[str], options: ReadOptions) -> None:
        """Have the shards hold those of these columns that can be read, although no model uses them."""

    @abstractmethod
    def row_reader(self, options: ReadOptions) -> Callable[[Array], Frame]:
        """A function that gives a few rows, named by `row_ids`, with all columns. It may run on a worker."""

    @abstractmethod
    def here(self, options: ReadOptions) -> LocalFile:
        """All the rows, in this process."""


class LocalFile(DataFile):
    """The table has been read with the spec's options already."""

    def __init__(self, table: Table) -> None:
        self.table, self.title, self.names = table, table.title, table.names

    @property
    def n_rows(self) -> int:
        return len(self.table)

    @property
    def sha256(self) -> str | None:
        return self.table.sha256

    def outline(self, options: ReadOptions) -> Table:
        return self.table

    def tables(self, outline: Table, keys: Sequence[str]) -> Parts[Table]:
        return LocalParts([self.table])

    def carry(self, names: Iterable[str], options: ReadOptions) -> None:
        """The table reads any column once it is asked for."""

    def row_reader(self, options: ReadOptions) -> Callable[[Array], Frame]:
        return lambda rows: Frame(self.table, rows, {})

    def here(self, options: ReadOptions) -> LocalFile:
        return self
