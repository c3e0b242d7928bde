"""The one way in for data: chooses a reader from the file's first bytes."""

from dataclasses import asdict
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from gcr_cli.errors import InputError
from gcr_cli.tables import binary
from gcr_cli.tables.convert import frame_table
from gcr_cli.tables.delimited import read_delimited
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.source import Source
from gcr_cli.tables.table import Table

Data: TypeAlias = Path | bytes | pd.DataFrame  # bytes are what standard input held

_SAS_MAGIC = bytes(12) + b"\xc2\xea\x81\x60"
_IGNORED_KEYS = {
    "text": {"sheet"},
    "xlsx": {"encoding", "separator"},
    "parquet": {"encoding", "separator", "skip", "sheet"},
}


def read_table(data: Data, options: ReadOptions) -> Table:
    if isinstance(data, pd.DataFrame):
        table = frame_table(data, "the data frame", options)
        table.details["format"] = "data frame"
        return table
    title = "standard input" if isinstance(data, bytes) else str(data)
    path = data if isinstance(data, Path) else None
    if path and not path.exists():
        raise InputError(f"The data file {title} does not exist. Check the name and the folder.")
    if path and not path.is_dir() and not path.is_file():  # a named pipe can be read only once
        data, path = path.read_bytes(), None
    source = Source(title, data.resolve() if isinstance(data, Path) else data)
    table = _read(source, options)
    table.path = str(path.resolve()) if path else None
    table.sha256 = table.sha256 or source.sha256()
    check_options(table)
    return table


def check_options(table: Table) -> None:
    """Refuse a `read` key that this kind of file would ignore."""
    given, kind = ({key for key, value in asdict(table.options).items() if value is not None}, table.details["format"])
    for key in sorted(given & _IGNORED_KEYS.get(kind, {"separator", "skip", "sheet"})):
        raise InputError(f"`read: {{{key}}}` does not apply to {table.title}, a {kind} file. Remove it.")


def _read(source: Source, options: ReadOptions) -> Table:
    if isinstance(source.origin, Path) and source.origin.is_dir():
        return binary.read_parquet(source, options)
    head = source.read(32)
    if not head:
        raise InputError(f"{source.title} is empty.")
    if head.startswith(b"PAR1"):
        return binary.read_parquet(source, options)
    if head.startswith(b"PK\x03\x04"):
        return binary.read_excel(source, options)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source.title} is an old (.xls) or protected Excel file. Save it as .xlsx or CSV.")
    if head.startswith(b"<stata_dta>") or (102 <= head[0] <= 115 and head[1:3] in (b"\1\1", b"\2\1")):
        return binary.read_statistical(source, options, "dta")
    if head.startswith((b"$FL2", b"$FL3")):
        return binary.read_statistical(source, options, "sav")
    if head.startswith(_SAS_MAGIC):
        return binary.read_statistical(source, options, "sas7bdat")
    return read_delimited(source, options)
