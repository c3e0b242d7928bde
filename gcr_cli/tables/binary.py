"""Parquet, Excel, Stata, SPSS and SAS files."""

import hashlib
import io
import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gcr_cli import notices
from gcr_cli.errors import InputError, listing, missing_extra, suggest
from gcr_cli.tables.column import Column
from gcr_cli.tables.convert import arrow_column, cell_text, frame_table, grid_table
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.source import Source
from gcr_cli.tables.table import Table, tidy


def damaged(title: str, kind: str, error: Exception) -> InputError:
    reason = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
    return InputError(f"{title} is not a readable {kind} file; it may be truncated ({reason}). Export it again.")


def parquet_dataset(path: Path, title: str) -> Any:
    """A Parquet file, or a folder of them whose subfolders may be named column=value."""
    from pyarrow import dataset

    try:
        found = dataset.dataset(path, format="parquet", partitioning="hive")
        schemas = [found.schema, *(fragment.physical_schema for fragment in found.get_fragments())]
        found = found.replace_schema(pa.unify_schemas(schemas, promote_options="permissive"))
    except (pa.ArrowException, OSError) as error:
        raise damaged(title, "Parquet", error) from None
    if not found.files:
        raise InputError(f"The folder {title} holds no Parquet files. Name a data file instead.")
    return found


def folder_sha256(folder: Path, digests: dict[str, str]) -> str:
    """One hash for a folder, from its files' hashes and their places in it."""
    lines = sorted(f"{Path(file).relative_to(folder).as_posix()} {digest}\n" for file, digest in digests.items())
    return hashlib.sha256("".join(lines).encode()).hexdigest()


def read_parquet(source: Source, options: ReadOptions) -> Table:
    from pyarrow import parquet

    folder = source.origin if isinstance(source.origin, Path) and source.origin.is_dir() else None
    try:
        if folder:
            dataset = parquet_dataset(folder, source.title)
            names, read = dataset.schema.names, dataset.to_table
        else:
            origin = source.origin if isinstance(source.origin, Path) else pa.BufferReader(source.origin)
            file = parquet.ParquetFile(origin)
            names, read = file.schema_arrow.names, file.read
    except (pa.ArrowException, OSError) as error:
        raise damaged(source.title, "Parquet", error) from None

    def read_column(name: str) -> Column:
        try:
            column = arrow_column(read(columns=[name]).column(0), name, options)
        except (pa.ArrowException, OSError) as error:
            raise damaged(source.title, "Parquet", error) from None
        pa.default_memory_pool().release_unused()
        return column

    def loader(positions: list[int], _: Collection[int]) -> list[Column]:
        return [read_column(names[position]) for position in positions]

    table = Table(source.title, [tidy(name) for name in names], loader, options, {"format": "parquet"})
    if folder:
        table.sha256 = folder_sha256(folder, {file: Source(file, Path(file)).sha256() for file in dataset.files})
    return table


def read_excel(source: Source, options: ReadOptions) -> Table:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra(f"Reading {source.title}", "excel") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, never values
            book = openpyxl.load_workbook(io.BytesIO(source.read()), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some writers record a wrong extent
            name = _choose_sheet(sheets, source.title, options.sheet)
            rows = [[cell_text(cell) for cell in row] for row in sheets[name].iter_rows(values_only=True)]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise damaged(source.title, ".xlsx", error) from None
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    table = grid_table(rows, list(range(1, len(rows) + 1)), source.title, options)
    table.details.update(format="xlsx", sheet=name)
    return table


def _choose_sheet(sheets: dict[str, Any], title: str, wanted: str | None) -> str:
    if wanted is None:
        in_use = [name for name, sheet in sheets.items() if any(map(any, sheet.iter_rows(values_only=True)))]
        if len(in_use) > 1:
            raise InputError(f"{title} has the sheets {listing(in_use)}. Choose with `read: {{sheet: NAME}}`.")
        return (in_use or list(sheets))[0]
    if wanted in sheets:
        return wanted
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return list(sheets)[int(wanted) - 1]
    raise InputError(f"{title} has no sheet '{wanted}'. {suggest(wanted, sheets)}")


def read_statistical(source: Source, options: ReadOptions, ending: str) -> Table:
    """A Stata, SPSS or SAS file. A fully labelled variable is a factor, in the order of its codes."""
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"data.{ending}")
        path.write_bytes(source.read())
        try:
            frame, meta = getattr(pyreadstat, f"read_{ending}")(str(path), encoding=options.encoding)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            raise damaged(source.title, f".{ending}", error) from None
    table = frame_table(frame, source.title, options)
    plain = table.loader
    assert plain is not None

    def labelled(column: Column, name: str) -> Column:
        labels = meta.variable_value_labels.get(name)
        if not labels or column.kind != "number":
            return column
        codes = np.unique(column.data[~column.missing()])
        names = [tidy(str(labels[code])) for code in codes.tolist() if code in labels]
        if len(set(names)) == len(codes):
            return Column(column.labels().codes, names, codes, "text", ordered=True)
        if names:
            notices.warn(
                f"Only some values of '{name}' have labels of their own ({listing(names)}), so it is read as "
                "numbers. If those codes mean missing, list them under `read: {na: [...]}`."
            )
        return column

    def loader(positions: list[int], as_labels: Collection[int]) -> list[Column]:
        return list(map(labelled, plain(positions, as_labels), frame.columns[positions]))

    table.loader = loader
    table.details["format"] = ending
    return table
