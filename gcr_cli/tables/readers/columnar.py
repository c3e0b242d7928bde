"""Parquet files and folders, and Feather files."""

import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from gcr_cli import notices
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.convert import arrow_table
from gcr_cli.tables.formats import PARQUET_START
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.precision import doubles
from gcr_cli.tables.source import Source, unreadable
from gcr_cli.tables.table import ColumnError, Table


@dataclass(frozen=True)
class ParquetPart:
    """One file of a data set. It is small, so that it can be sent to a worker."""

    source: Source
    keys: dict[str, str | None]  # from the folders above it that are named column=value
    schema: Any
    group_rows: list[int]

    def read(self, schema: Any, group: int | None = None) -> Any:
        """The columns of `schema`, in its types: all rows, or one row group."""
        stored = [name for name in schema.names if name in self.schema.names]
        with _open_parquet(self.source) as file:
            rows = file.read(stored) if group is None else file.read_row_group(group, stored)
            rows.validate(full=True)  # so that damage shows here, where the file can be named
            count = sum(self.group_rows) if group is None else self.group_rows[group]
            arrays = []
            for field in schema:
                if field.name in stored:
                    arrays.append(_in_type(rows[field.name], field.type))
                else:
                    arrays.append(_in_type(pa.repeat(pa.scalar(self.keys.get(field.name)), count), field.type))
        return pa.table(arrays, schema=schema)


@dataclass(frozen=True)
class ParquetDataset:
    title: str
    parts: list[ParquetPart]
    schema: Any  # of all parts together
    clashes: dict[str, str]  # for each column whose types cannot be joined, why

    def select(self, names: list[str]) -> Any:
        """The schema of these columns. A clash matters only in a column that is used."""
        for name in names:
            if any(len(part.schema.get_all_field_indices(name)) > 1 for part in self.parts):
                raise InputError(f"{self.title} has duplicate column names ('{name}').", "Rename all but one.")
            if name in self.clashes:
                raise ColumnError(
                    f"{self.title}: column '{name}' {self.clashes[name]}.", "Write every file with the same type."
                )
        return pa.schema([self.schema.field(name) for name in names], self.schema.metadata)

    def take(self, name: str, rows: Array) -> Any:
        """A table of some rows of one column, for which only the row groups that hold them are read."""
        schema, order = self.select([name]), np.argsort(rows)
        wanted, pieces, start = rows[order], [], 0
        for part in self.parts:
            for group, count in enumerate(part.group_rows):
                inside = wanted[(start <= wanted) & (wanted < start + count)]
                if len(inside):
                    pieces.append(part.read(schema, group).take(inside - start))
                start += count
        return pa.concat_tables(pieces).take(np.argsort(order)) if pieces else schema.empty_table()

    def read_array(self, name: str) -> Any:
        schema = self.select([name])
        return pa.concat_tables([part.read(schema) for part in self.parts])[name]


def parquet_dataset(origin: Path | bytes, title: str) -> ParquetDataset:
    """A Parquet file, or a folder of them whose subfolders may be named column=value."""
    if isinstance(origin, bytes) or not origin.is_dir():
        part = _part(Source(title, origin), {})
        return ParquetDataset(title, [part], part.schema, {})
    files = _data_files(origin, title)
    parts = [_part(Source(str(Path(title, file)), origin / file), _keys(file)) for file in files]
    if not parts:
        raise InputError(f"The folder {title} holds no Parquet files.", "Name a data file instead.")
    fields, clashes = [], {}
    stored = [set(part.schema.names) for part in parts]
    for name in dict.fromkeys(name for part in parts for name in (*part.schema.names, *part.keys)):
        holders = [part for part, names in zip(parts, stored, strict=True) if name in names]
        joined = _joined_type(holders, name)
        if joined is None:  # writers guess the type of a column that is empty in one file
            holders = [part for part in holders if _has_values(part, name)]
            joined = _joined_type(holders, name)
        if joined is None:
            examples = {str(_type_in(part, name)): part.source.title for part in holders}
            clashes[name] = "is " + ", but ".join(f"{kind} in {file}" for kind, file in examples.items())
        fields.append(pa.field(name, pa.null() if joined is None else joined))
    return ParquetDataset(title, parts, pa.schema(fields, parts[0].schema.metadata), clashes)


def is_parquet(source: Source) -> bool:
    """Whether it is a Parquet file as it lies, without unpacking."""
    with source.open(decompress=False) as stream:
        return bool(re.match(PARQUET_START, stream.read(5)))


def folder_sha256(folder: Path, digests: dict[str, str]) -> str:
    """One hash for a folder, from its files' hashes and their places in it."""
    lines = sorted(f"{Path(file).relative_to(folder).as_posix()} {digest}\n" for file, digest in digests.items())
    return hashlib.sha256("".join(lines).encode()).hexdigest()


def read_parquet(source: Source, options: ReadOptions) -> Table:
    folder = source.origin if isinstance(source.origin, Path) and source.origin.is_dir() else None
    dataset = parquet_dataset(folder or source.unpacked(), source.title)
    table = arrow_table(dataset.schema, dataset.read_array, source.title, options)
    if folder:
        table.sha256 = folder_sha256(folder, {str(part.source.origin): part.source.sha256() for part in dataset.parts})
    return table


def read_feather(source: Source, options: ReadOptions) -> Table:
    from pyarrow import feather, ipc

    content = source.read()
    if content.startswith(b"ARROW1") and not content.endswith(b"ARROW1"):
        raise InputError(f"{source.title} is truncated: it lacks the ending of a Feather file.", "Copy it again.")
    try:
        if content.startswith(b"FEA1"):
            rows = feather.read_table(pa.BufferReader(content))
        else:
            rows = (ipc.open_file if content.startswith(b"ARROW1") else ipc.open_stream)(content).read_all()
        rows.validate(full=True)  # these readers trust the file's offsets
    except (pa.ArrowException, OSError, TypeError) as error:  # pandas raises the last for types of its own
        raise unreadable(source.title, "Feather", error) from None
    return arrow_table(rows.schema, rows.column, source.title, options)


@contextmanager
def _open_parquet(source: Source) -> Iterator[Any]:
    from pyarrow import parquet

    origin = source.origin
    try:
        with parquet.ParquetFile(origin if isinstance(origin, Path) else pa.BufferReader(origin)) as file:
            yield file
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if not is_parquet(source):
            raise InputError(
                f"{source.title} is not a Parquet file.", "Move it out of the folder, or name a single file."
            ) from None
        with source.open(decompress=False) as stream:
            stream.seek(-4, io.SEEK_END)
            if stream.read(4) != b"PAR1":
                raise InputError(
                    f"{source.title} is truncated: it lacks the ending of a Parquet file.", "Copy it again."
                ) from None
        raise unreadable(source.title, "Parquet", error) from None


def _part(source: Source, keys: dict[str, str | None]) -> ParquetPart:
    with _open_parquet(source) as file:
        schema, facts = file.schema_arrow, file.metadata
        if "nanoparquet" in (facts.created_by or ""):  # R's other writer, which leaves out R's usual mark
            schema = schema.with_metadata({b"r": b""})
        return ParquetPart(source, keys, schema, [facts.row_group(at).num_rows for at in range(facts.num_row_groups)])


def _data_files(folder: Path, title: str) -> list[Path]:
    """Without the logs and marks that Spark and others keep beside the data."""
    from pyarrow import fs

    if (folder / "_delta_log").is_dir():
        notices.warn(
            "delta-table",
            f"{title} is a Delta table. All its files are read, even those of rows that were deleted or changed. "
            "If any were, export the table to plain Parquet.",
            file=title,
        )
    try:
        found = fs.LocalFileSystem().get_file_info(fs.FileSelector(str(folder), recursive=True))
    except OSError as error:
        raise InputError(f"Cannot read the folder {title}: {error}.") from None
    files = (Path(entry.path).relative_to(folder) for entry in found if entry.is_file)
    return sorted((file for file in files if not any(part.startswith((".", "_")) for part in file.parts)), key=str)


def _keys(file: Path) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in file.parts[:-1] if "=" in part)
    return {unquote(name): None if text == "__HIVE_DEFAULT_PARTITION__" else unquote(text) for name, text in pairs}


def _type_in(part: ParquetPart, name: str) -> Any:
    return part.schema.field(part.schema.get_all_field_indices(name)[0]).type


def _joined_type(parts: list[ParquetPart], name: str) -> Any:
    """A type that holds the column's values in all of these parts; None if there is none."""
    kinds = list(dict.fromkeys(_type_in(part, name) for part in parts))
    if len(kinds) < 2:
        return kinds[0] if kinds else pa.string()
    if not all(map(pa.types.is_dictionary, kinds)):
        kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    kinds = [pa.float64() if pa.types.is_floating(kind) else kind for kind in kinds]
    try:
        return pa.unify_schemas([pa.schema({name: kind}) for kind in kinds], promote_options="permissive")[0].type
    except pa.ArrowException:
        return None


def _has_values(part: ParquetPart, name: str) -> bool:
    with _open_parquet(part.source) as file:
        return any(column.null_count < len(column) for column in file.read([name]).columns)


def _in_type(array: Any, kind: Any) -> Any:
    if array.type == kind:
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), kind)
    if pa.types.is_floating(kind):
        return pa.array(doubles(array))
    return array.cast(kind)
