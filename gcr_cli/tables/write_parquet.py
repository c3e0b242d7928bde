"""Rows as a Parquet file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from gcr_cli.tables.write import writing


def to_arrow(rows: pd.DataFrame) -> Any:
    """A missing value is null, and text has one type whichever pandas made it."""
    table = pa.table([_array(column) for _, column in rows.items()], names=list(map(str, rows.columns)))
    factors = rows[:0].select_dtypes("category")
    if factors.columns.empty or not factors.columns.is_unique:
        return table
    # Only pandas' metadata say that the order of an unordered factor is meant.
    return table.replace_schema_metadata(pa.Schema.from_pandas(factors, preserve_index=False).metadata)


def _array(column: pd.Series) -> Any:
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        array = pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)
    if pa.types.is_null(array.type) or pa.types.is_large_string(array.type):
        return array.cast(pa.string())
    return array.cast(pa.int64()) if pa.types.is_int32(array.type) else array


def write_parquet(target: Path, schema: Any, tables: Iterable[Any]) -> None:
    """Atomically. Only one of the Arrow tables need be in memory at a time."""
    from pyarrow import parquet

    with writing(target) as stream, parquet.ParquetWriter(stream, schema) as writer:
        for table in tables:
            if len(table):
                writer.write_table(table)


def write_frame(target: Path, rows: pd.DataFrame) -> None:
    table = to_arrow(rows)
    write_parquet(target, table.schema, [table])
