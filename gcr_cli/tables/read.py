"""The one way in for data: chooses a reader for the file's format."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from gcr_cli.errors import InputError
from gcr_cli.tables.convert import frame_table
from gcr_cli.tables.formats import find_format
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.source import Source
from gcr_cli.tables.table import Table

Data: TypeAlias = Path | bytes | pd.DataFrame  # bytes are what standard input held

# The `read` keys that only some formats heed.
_FORMATS_OF_KEY = {
    "encoding": {"text", "jsonl", "dta", "sav", "sas7bdat", "xpt"},
    "separator": {"text"},
    "quotes": {"text"},
    "row_names": {"text"},
    "skip": {"text", "xlsx"},
    "skip_below": {"text", "xlsx"},
    "sheet": {"xlsx"},
}


def read_table(data: Data, options: ReadOptions) -> Table:
    if isinstance(data, pd.DataFrame):
        table = frame_table(data, "the data frame", options)
        table.details["format"] = "data frame"
        return table
    title = "standard input" if isinstance(data, bytes) else str(data)
    path = data if isinstance(data, Path) else None
    if path and not path.exists():
        raise InputError(f"The data file {title} does not exist.", "Check the name and the folder.")
    if path and not path.is_dir() and not path.is_file():  # a named pipe can be read only once
        data, path = path.read_bytes(), None
    source = Source(title, data.resolve() if isinstance(data, Path) else data)
    kind = "parquet" if path and path.is_dir() else find_format(source)
    if kind == "text":
        with ThreadPoolExecutor(1) as pool:  # finding the encoding also reads the whole file
            digest = pool.submit(source.sha256)
            table = _read(source, options, kind)
        table.sha256 = digest.result()
    else:
        table = _read(source, options, kind)
    table.details["format"] = kind
    table.path = str(path.resolve()) if path else None
    table.sha256 = table.sha256 or source.sha256()
    check_options(table)
    return table


def check_options(table: Table) -> None:
    """Refuse a `read` key that this kind of file would ignore."""
    given, kind = asdict(table.options), table.details["format"]
    for key, formats in _FORMATS_OF_KEY.items():
        if given[key] is not None and kind not in formats:
            raise InputError(f"`read: {{{key}}}` does not apply to {table.title}, a {kind} file.", "Remove it.")


def _read(source: Source, options: ReadOptions, kind: str) -> Table:
    """Only the reader in use is imported, since imports are most of a small fit's time."""
    match kind:
        case "text":
            from gcr_cli.tables.readers.delimited import read_delimited

            return read_delimited(source, options)
        case "parquet" | "feather":
            from gcr_cli.tables.readers.columnar import read_feather, read_parquet

            return read_parquet(source, options) if kind == "parquet" else read_feather(source, options)
        case "xlsx":
            from gcr_cli.tables.readers.excel import read_excel

            return read_excel(source, options)
        case "jsonl":
            from gcr_cli.tables.readers.json_lines import read_json_lines

            return read_json_lines(source, options)
        case "json":
            from gcr_cli.tables.readers.json_lines import read_result

            return read_result(source, options)
        case _:
            from gcr_cli.tables.readers.statistical import read_statistical

            return read_statistical(source, options, kind)
