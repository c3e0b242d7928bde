"""Parquet files and folders, and Feather files."""

import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from gcr_cli import notices
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.convert import arrow_table, stored_orders
from gcr_cli.tables.factors import Factor, noted
from gcr_cli.tables.formats import PARQUET_START
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.precision import doubles
from gcr_cli.tables.readers.marks import Marks, read_marks, with_intervals_as_text
from gcr_cli.tables.source import Source, unreadable
from gcr_cli.tables.table import ColumnError, Table

MOST_JOINED_LEVELS = 10_000  # a longer dictionary holds ids, whose orders are not compared


@dataclass(frozen=True)
class ParquetPart:
    """One file of a data set. It is small, so that it can be sent to a worker."""

    source: Source
    keys: dict[str, str | None]  # from the folders above it that are named column=value
    schema: Any  # of the columns that it stores, and of any `index`
    group_rows: list[int]
    index: dict[str, range]  # a pandas index that is stored only as its ends and step

    def read(self, schema: Any, group: int | None = None) -> Any:
        """The columns of `schema`, in its types: all rows, or one row group."""
        stored = [name for name in schema.names if name in self.schema.names and name not in self.index]
        with _open_parquet(self.source, _dictionary_names(self.schema, stored)) as file:
            rows = file.read(stored) if group is None else file.read_row_group(group, stored)
            rows.validate(full=True)  # so that damage shows here, where the file can be named
            count = sum(self.group_rows) if group is None else self.group_rows[group]
            arrays = []
            for field in schema:
                if field.name in stored:
                    arrays.append(_in_type(rows[field.name], field.type))
                elif field.name in self.index:
                    first = sum(self.group_rows[: group or 0])
                    arrays.append(_in_type(_range_array(self.index[field.name][first : first + count]), field.type))
                else:
                    arrays.append(_in_type(pa.repeat(pa.scalar(self.keys.get(field.name)), count), field.type))
        return pa.table(arrays, schema=schema)


@dataclass(frozen=True)
class ParquetDataset:
    title: str
    parts: list[ParquetPart]
    schema: Any  # of all parts together
    clashes: dict[str, tuple[str, str]]  # for each column that cannot be put together, why, and the remedy

    def select(self, names: list[str]) -> Any:
        """The schema of these columns. A clash matters only in a column that is used."""
        for name in names:
            if any(len(part.schema.get_all_field_indices(name)) > 1 for part in self.parts):
                raise InputError(f"{self.title} has duplicate column names ('{name}').", "Rename all but one.")
            if name in self.clashes:
                problem, remedy = self.clashes[name]
                raise ColumnError(f"{self.title}: column '{name}' {problem}.", remedy)
        return pa.schema([self.schema.field(name) for name in names])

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
        opened = [_part(Source(title, origin), {})]
    else:
        files = _data_files(origin, title)
        opened = [_part(Source(str(Path(title, file)), origin / file), _keys(file)) for file in files]
    if not opened:
        raise InputError(f"The folder {title} holds no Parquet files.", "Name a data file instead.")
    parts = [part for part, _ in opened]
    fields, clashes = (list(parts[0].schema), {}) if len(parts) == 1 and not parts[0].keys else _joined_fields(parts)
    for part, marks in opened:
        for name in marks.index.keys() - part.index.keys() - part.keys.keys():
            problem = f"was a pandas index, whose values {part.source.title} does not store"
            clashes[name] = problem, "In pandas, call reset_index() before writing the data."
            if all(field.name != name for field in fields):
                fields.append(pa.field(name, pa.null()))
    for at, field in enumerate(fields):
        factors = [marks.factors[field.name] for _, marks in opened if field.name in marks.factors]
        fields[at] = noted(field, Factor.joined(factors) if factors else None)
    return ParquetDataset(title, parts, pa.schema(fields), clashes)


def _joined_fields(parts: list[ParquetPart]) -> tuple[list[Any], dict[str, tuple[str, str]]]:
    """The fields of all parts together, and their clashes."""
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
            problem = "is " + ", but ".join(f"{kind} in {file}" for kind, file in examples.items())
            clashes[name] = problem, "Write every file with the same type."
        fields.append(pa.field(name, pa.null() if joined is None else joined))
    return fields, clashes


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
    marks = read_marks(rows.schema)
    rows = with_intervals_as_text(rows)
    for name, index in marks.index.items():
        if len(index) == len(rows):
            rows = rows.append_column(name, _range_array(index))
    fields = []
    for field, array in zip(rows.schema, rows.columns, strict=True):
        factor = marks.factors.get(field.name)
        if factor and not factor.orders and pa.types.is_dictionary(field.type):
            with suppress(ColumnError):  # it is raised again if the column is used
                factor = replace(factor, orders=stored_orders(array, field.name))
        fields.append(noted(field, factor))
    return arrow_table(pa.schema(fields), rows.column, source.title, options)


def _range_array(index: range) -> Any:
    return pa.array(np.arange(index.start, index.stop, index.step, dtype=np.int64))


@contextmanager
def _open_parquet(source: Source, dictionaries: list[str] | None = None, **settings: Any) -> Iterator[Any]:
    from pyarrow import parquet

    origin = source.origin if isinstance(source.origin, Path) else pa.BufferReader(source.origin)
    try:
        with parquet.ParquetFile(origin, read_dictionary=dictionaries or None, **settings) as file:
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


def _part(source: Source, keys: dict[str, str | None]) -> tuple[ParquetPart, Marks]:
    with _open_parquet(source) as file:
        schema, facts = file.schema_arrow, file.metadata
    group_rows, writer = [facts.row_group(at).num_rows for at in range(facts.num_row_groups)], facts.created_by or ""
    marks = read_marks(schema, by_r="nanoparquet" in writer)  # R's other writer leaves out R's usual mark
    if "fastparquet" in writer:  # it stores a factor's levels in their order too, but no Arrow schema that says so
        for at, field in enumerate(schema):
            if field.name in marks.factors and pa.types.is_string(field.type):
                schema = schema.set(at, field.with_type(pa.dictionary(pa.int32(), field.type)))
    unlisted = [name for name, factor in marks.factors.items() if not factor.orders]
    for name, orders in _group_orders(source, facts, _dictionary_names(schema, unlisted)).items():
        marks.factors[name] = replace(marks.factors[name], orders=orders)
    # Each file of a partitioned data set repeats the range of the whole.
    index = {name: numbers for name, numbers in marks.index.items() if len(numbers) == sum(group_rows)}
    fields = [*schema, *(pa.field(name, pa.int64()) for name in index)]
    return ParquetPart(source, keys, pa.schema(fields), group_rows, index), marks


def _dictionary_names(schema: Any, names: list[str]) -> list[str]:
    wanted = set(names)
    return [field.name for field in schema if field.name in wanted and pa.types.is_dictionary(field.type)]


def _group_orders(source: Source, facts: Any, names: list[str]) -> dict[str, list[list[str]]]:
    """The levels that the row groups store for these columns. Only the first row of each group is read."""
    orders: dict[str, list[list[str]]] = {name: [] for name in names}
    if not names:
        return orders
    with _open_parquet(source, names, metadata=facts, buffer_size=1 << 16, pre_buffer=False) as file:
        for group in range(facts.num_row_groups):
            try:
                first = next(file.iter_batches(1, [group], list(orders), use_threads=False), None)
            except (pa.ArrowException, OSError):  # damage is reported when its column is used
                continue
            for name, array in zip(first.schema.names, first.columns, strict=True) if first else ():
                if name not in orders or not pa.types.is_dictionary(array.type):
                    continue
                if len(array.dictionary) > MOST_JOINED_LEVELS:
                    del orders[name]
                    continue
                with suppress(UnicodeError):
                    (order,) = stored_orders(pa.chunked_array([array]), name)
                    if order not in orders[name][-1:]:
                        orders[name].append(order)
    return orders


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
    return sorted((file for file in files if not _is_hidden(file)), key=str)


def _is_hidden(file: Path) -> bool:
    """A subfolder such as .imp=1 is a partition, whatever its first letter."""
    return any(part.startswith((".", "_")) for part in (file.name, *(own for own in file.parts[:-1] if "=" not in own)))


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
    if not all(map(pa.types.is_dictionary, kinds)) or len({kind.ordered for kind in kinds}) > 1:
        kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    kinds = [pa.float64() if pa.types.is_floating(kind) else kind for kind in kinds]
    try:
        return pa.unify_schemas([pa.schema({name: kind}) for kind in kinds], promote_options="permissive")[0].type
    except pa.ArrowException:
        return None


def _has_values(part: ParquetPart, name: str) -> bool:
    if name in part.index:
        return bool(part.index[name])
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
