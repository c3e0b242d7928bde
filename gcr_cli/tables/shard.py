"""Some rows and columns of a Parquet data set, in a form that can move between workers and to their disks."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gcr_cli.numerics.arrays import Array, starts_of
from gcr_cli.tables.convert import arrow_column, arrow_table, without_views
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.shared_values import SharedValues
from gcr_cli.tables.table import ColumnError, Table

ROW = "\0row"  # the column of each row's place in the data set, from 0
MOST_LEVELS = 10_000  # a longer dictionary holds ids, of which a parcel takes only its own


@dataclass(frozen=True)
class Heading:
    """What all shards of a data set share."""

    schema: Any  # of every column of the file, in the types that say what is a factor
    title: str
    options: ReadOptions
    unreadable: dict[str, tuple[str, str]]  # the problem and the remedy of each column that could not be read
    # By the position of a column of text: its values in the rows in use, and in all rows, which `where` sees.
    in_use: Mapping[int, SharedValues] = field(default_factory=dict)
    in_all_rows: Mapping[int, SharedValues] = field(default_factory=dict)


class ShardTable(Table):
    """It has the names of all the file's columns, and can load those that `arrow` holds."""

    def __init__(self, heading: Heading, arrow: Any) -> None:
        self.heading, self.arrow = heading, arrow
        plain = arrow_table(heading.schema, functools.partial(_column, heading, arrow), heading.title, heading.options)
        super().__init__(plain.title, plain.names, plain.loader, plain.options, records=arrow[ROW].to_numpy())

    def __reduce__(self) -> tuple[Any, ...]:
        return ShardTable, (self.heading, self.arrow)

    def __len__(self) -> int:
        return len(self.arrow)

    def holds(self, name: str) -> bool:
        return self.has(name) and self.in_file(name) in self.arrow.schema.names

    def text_columns(self) -> list[str]:
        """Those that it holds."""
        kinds = (pa.types.is_dictionary, pa.types.is_string, pa.types.is_large_string, pa.types.is_binary)
        held = {field.name for field in self.arrow.schema if any(is_kind(field.type) for is_kind in kinds)}
        names = [name for name, stored in zip(self.names, self.heading.schema.names, strict=True) if stored in held]
        return [name for name in names if name and self.names.count(name) == 1]

    def under(self, heading: Heading) -> ShardTable:
        """The same rows, with the columns that are loaded already."""
        table = ShardTable(heading, self.arrow)
        table.loaded = dict(self.loaded)
        return table

    def shared_values(self, name: str) -> SharedValues | None:
        return self.heading.in_use.get(self.position(name))

    def before_where(self) -> ShardTable:
        return self.under(replace(self.heading, in_use=self.heading.in_all_rows))

    def in_file(self, name: str) -> str:
        return self.heading.schema.names[self.position(name)]

    def only(self, names: Iterable[str], rows: Array | None = None) -> ShardTable:
        """Those of these columns that it holds; and these rows, by default all."""
        arrow = self.arrow.select([*sorted({self.in_file(name) for name in names if self.holds(name)}), ROW])
        return ShardTable(self.heading, arrow if rows is None else _take(arrow, rows))

    @staticmethod
    def joined(tables: Sequence[ShardTable]) -> ShardTable:
        return ShardTable(tables[0].heading, _joined([table.arrow for table in tables]))


def _column(heading: Heading, arrow: Any, name: str) -> Any:
    if name not in arrow.schema.names:
        raise ColumnError(*heading.unreadable.get(name, (f"Column '{name}' was not read by the Dask workers.", "")))
    return arrow[name]


def row_ids(table: Table, rows: Array) -> Array:
    """Numbers for these rows of the table, which no other row of the data has."""
    return table.record(rows) - 1 if isinstance(table, ShardTable) else rows


def numbered(rows: Any, first: int) -> Any:
    """The rows with their places, and in types that every function of pyarrow takes."""
    columns = {name: _plain(rows[name]) for name in rows.schema.names}
    return pa.table({**columns, ROW: np.arange(first, first + len(rows))})


def _plain(column: Any) -> Any:
    if not pa.types.is_dictionary(column.type):
        return without_views(column)
    chunks = [
        pa.DictionaryArray.from_arrays(chunk.indices.cast(pa.int32()), without_views(chunk.dictionary))
        for chunk in column.chunks or [pa.array([], column.type)]
    ]
    return pa.chunked_array(chunks)


def shard_of_rows(rows: Any, keys: Sequence[str], count: int) -> Array:
    """(n,) one of `count` shards, the same for rows that agree in the `keys` columns."""
    hashes = np.zeros(len(rows), np.uint64)
    for key in keys:
        column = arrow_column(rows[key], key)
        if column.kind == "number":  # much quicker than spelling them; adding 0 makes one number of 0 and -0
            key_hashes = pd.util.hash_array(column.values() + 0.0)
        else:
            labels = column.labels()
            key_hashes = pd.util.hash_array(_folded([*labels.names, ""]))[labels.codes]
        hashes = hashes * np.uint64(31) + key_hashes
    return (hashes % np.uint64(count)).astype(np.int64)


def _folded(labels: list[str]) -> Array:
    """Labels that differ only in case, spacing or leading zeros go to one shard, which can then warn of them."""
    lower = pc.utf8_lower(pa.array(labels, pa.large_string()))
    return pc.replace_substring_regex(lower, r"^\+?0*|\s|\.0*$", "").to_numpy(zero_copy_only=False)


def to_parcels(rows: Any, shards: Array, count: int) -> dict[int, bytes]:
    """Each shard's rows as Arrow bytes. One with no rows still gets the levels, so that all order them alike."""
    rows = rows.combine_chunks().take(np.argsort(shards, kind="stable"))
    starts, parcels = starts_of(np.bincount(shards, minlength=count)).tolist(), {}
    whole = pa.record_batch([column.combine_chunks() for column in rows.columns], names=rows.schema.names)
    for at in range(count):
        batch = whole.slice(starts[at], starts[at + 1] - starts[at])
        batch = pa.record_batch(list(map(_without_others_ids, batch.columns)), names=batch.schema.names)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        parcels[at] = sink.getvalue().to_pybytes()
    return parcels


def from_parcels(parcels: list[bytes]) -> Any:
    return _joined([pa.ipc.open_stream(parcel).read_all() for parcel in parcels])


def _joined(tables: list[Any]) -> Any:
    return pa.concat_tables(tables, promote_options="permissive").unify_dictionaries().combine_chunks()


def _take(rows: Any, positions: Array) -> Any:
    taken = rows.take(positions)
    columns = [_without_others_ids(column.combine_chunks()) for column in taken.columns]
    return pa.table(columns, names=taken.schema.names)


def _without_others_ids(array: Any) -> Any:
    if not pa.types.is_dictionary(array.type) or len(array.dictionary) <= MOST_LEVELS:
        return array
    used = pc.unique(array.indices).drop_null().sort()
    return pa.DictionaryArray.from_arrays(pc.index_in(array.indices, used), array.dictionary.take(used))
