"""A Parquet data set that the Dask workers read. The client reads only its schema."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gcr_cli.data.data_file import DataFile, LocalFile
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.execution.parts import RemoteParts
from gcr_cli.execution.scheduler import Connection
from gcr_cli.execution.shuffle import Parcels, shuffle_made
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.convert import arrow_table
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.read import check_options, read_table
from gcr_cli.tables.readers.columnar import ParquetDataset, ParquetPart, folder_sha256, parquet_dataset
from gcr_cli.tables.shard import Heading, ShardTable, from_parcels, numbered, shard_of_rows, to_parcels
from gcr_cli.tables.table import ColumnError, Table

SHARD_ROWS = 1_000_000  # at most
ROOM_PER_ROW = 3_000  # bytes of a worker thread's memory for each row of a shard, so that several fit with their work


@dataclass(frozen=True)
class Piece:
    """Row groups that follow one another, and are read together."""

    groups: list[tuple[ParquetPart, int]]
    first: int  # the place of its first row in the data set

    def read(self, schema: Any) -> Any:
        tables = [part.read(schema, group) for part, group in self.groups]
        return numbered(pa.concat_tables(tables or [schema.empty_table()]), self.first)


class ShardedFile(DataFile):
    def __init__(self, path: Path, title: str, connection: Connection) -> None:
        self.path, self.title, self.connection = path.resolve(), title, connection
        self.dataset = parquet_dataset(self.path, title)
        self.names = self.outline(ReadOptions()).names
        self.further: set[str] = set()  # columns that all shards hold, besides those that a spec needs
        self._unreadable: dict[str, tuple[str, str]] = {}
        self._exchanged: dict[tuple[Any, ...], tuple[set[str], RemoteParts[Table]]] = {}

    @cached_property
    def n_rows(self) -> int:
        return sum(sum(part.group_rows) for part in self.dataset.parts)

    @cached_property
    def sha256(self) -> str:
        sources = [part.source for part in self.dataset.parts]
        digests = RemoteParts.made_by(self.connection, [source.sha256 for source in sources]).collect(str)
        if not self.path.is_dir():
            return digests[0]
        return folder_sha256(
            self.path, {str(source.origin): digest for source, digest in zip(sources, digests, strict=True)}
        )

    @cached_property
    def n_shards(self) -> int:
        """The same number for every thread of the cluster."""
        workers = self.connection.look()["workers"].values()
        threads = max(sum(count for count, _ in workers), 1)
        room = min((memory / count for count, memory in workers if memory), default=math.inf)
        return threads * max(math.ceil(self.n_rows / min(SHARD_ROWS, room / ROOM_PER_ROW) / threads), 1)

    def outline(self, options: ReadOptions) -> Table:
        schema = self.dataset.schema
        table = arrow_table(schema, lambda name: self.dataset.select([name]).empty_table()[name], self.title, options)
        table.details["format"], table.path = "parquet", str(self.path)
        check_options(table)
        return table

    def carry(self, names: Iterable[str], options: ReadOptions) -> None:
        outline = self.outline(options)
        for name in names:
            try:
                outline.load([name])
            except ColumnError as error:
                self._unreadable[self.in_file(outline, [name])[0]] = error.problem, error.remedy
                continue
            except InputError:  # it has no such column, which is reported where the name is used
                continue
            self.further.update(self.in_file(outline, [name]))

    def row_reader(self, options: ReadOptions) -> Callable[[Array], Frame]:
        return partial(_rows_of, self.dataset, self.title, options)

    def here(self, options: ReadOptions) -> LocalFile:
        return LocalFile(read_table(self.path, options))

    def in_file(self, outline: Table, names: Iterable[str]) -> list[str]:
        return sorted({self.dataset.schema.names[outline.position(name)] for name in names})

    def tables(self, outline: Table, keys: Sequence[str]) -> RemoteParts[Table]:
        wanted = self.further | {self.dataset.schema.names[position] for position in outline.loaded}
        keys = self.in_file(outline, keys)
        in_shards, tables = self._exchanged.get((outline.options, *keys), (set(), None))
        if tables is None or not wanted <= in_shards:
            tables = self._read(
                Heading(self.dataset.schema, self.title, outline.options, self._unreadable), sorted(wanted), keys
            )
            self._exchanged[(outline.options, *keys)] = wanted, tables
        return tables

    def _read(self, heading: Heading, names: list[str], keys: list[str]) -> RemoteParts[Table]:
        schema, count = self.dataset.select(names), self.n_shards
        if not keys:
            readers = [partial(_table, heading, partial(piece.read, schema)) for piece in self._pieces()]
            return RemoteParts.made_by(self.connection, readers)
        senders = [partial(_split, piece, schema, keys, count) for piece in self._pieces()]
        return shuffle_made(self.connection, senders, count, lambda parcels: ShardTable(heading, from_parcels(parcels)))

    def _pieces(self) -> list[Piece]:
        """Each about as large as a shard, unless one row group is larger."""
        pieces, done = [Piece([], 0)], 0
        for part in self.dataset.parts:
            for group, rows in enumerate(part.group_rows):
                if pieces[-1].groups and done + rows - pieces[-1].first > self.n_rows / self.n_shards:
                    pieces.append(Piece([], done))
                pieces[-1].groups.append((part, group))
                done += rows
        return pieces


def _rows_of(dataset: ParquetDataset, title: str, options: ReadOptions, rows: Array) -> Frame:
    table = arrow_table(dataset.schema, lambda name: dataset.take(name, rows)[name], title, options)
    table.records = rows
    return Frame(table, np.arange(len(rows)), {})


def _table(heading: Heading, read: Callable[[], Any]) -> Table:
    return ShardTable(heading, read().unify_dictionaries().combine_chunks())


def _split(piece: Piece, schema: Any, keys: list[str], count: int) -> Parcels:
    rows = piece.read(schema).unify_dictionaries()
    return to_parcels(rows, shard_of_rows(rows, keys, count), count)
