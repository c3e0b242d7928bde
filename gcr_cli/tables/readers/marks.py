"""What pandas, polars and R say about their columns in the metadata of an Arrow schema."""

import json
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from gcr_cli.tables.column import tidy
from gcr_cli.tables.factors import Factor

_POLARS_LEVELS = (b"_PL_ENUM_VALUES2", b"_PL_ENUM_VALUES")


@dataclass(frozen=True)
class Marks:
    factors: dict[str, Factor]  # with their orders only where the metadata list the levels
    index: dict[str, range]  # a named RangeIndex of pandas, which has no column


def read_marks(schema: Any, by_r: bool = False) -> Marks:
    """The factors include columns that the file does not store, such as the keys of a partition."""
    metadata = schema.metadata or {}
    marks = _pandas_marks(metadata.get(b"pandas", b"{}"), set(schema.names))
    for field in schema:
        own = field.metadata or {}
        listed = next((_polars_levels(own[key]) for key in _POLARS_LEVELS if key in own), None)
        if listed is not None:
            marks.factors[field.name] = Factor(True, [listed])
        elif not pa.types.is_dictionary(field.type):
            continue
        elif field.type.ordered or own.get(b"POLARS.CATEGORICAL_TYPE") == b"ENUM":
            marks.factors[field.name] = Factor(True)
        elif by_r or b"r" in metadata:
            marks.factors.setdefault(field.name, Factor(False))
        elif field.type.index_type == pa.int8():  # R may leave no mark but its one-byte codes
            marks.factors.setdefault(field.name, Factor(False, is_marked=False))
    return marks


def _pandas_marks(text: bytes, stored: set[str]) -> Marks:
    """As in "Storing pandas DataFrame objects in Apache Parquet format". Notes of any other shape are ignored."""
    try:
        notes = json.loads(text)
        factors = {
            column.get("field_name") or column["name"]: Factor(bool((column.get("metadata") or {}).get("ordered")))
            for column in notes.get("columns", ())
            if column.get("pandas_type") == "categorical"
        }
        index = {
            str(own["name"]): range(own["start"], own["stop"], own["step"])
            for own in notes.get("index_columns", ())
            if isinstance(own, dict) and own["kind"] == "range" and own["name"] is not None
        }
        for numbers in index.values():
            pa.array([numbers.start, numbers.stop, len(numbers)], pa.int64())
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        return Marks({}, {})
    return Marks(factors, {name: numbers for name, numbers in index.items() if name not in stored})


def _polars_levels(text: bytes) -> list[str] | None:
    """Each level follows its length in bytes and a semicolon, as in 3;low4;high. None if they do not."""
    levels, start = [], 0
    while start < len(text):
        mark = text.find(b";", start, start + 12)
        if mark < 0 or not text[start:mark].isdigit():
            return None
        start = mark + 1 + int(text[start:mark])
        levels.append(tidy(text[mark + 1 : start].decode(errors="replace")))
    return levels


def with_intervals_as_text(rows: Any) -> Any:
    """The table with the levels that pandas.cut makes spelt as pandas spells them: (2, 10]."""
    for at, field in enumerate(rows.schema):
        if not pa.types.is_dictionary(field.type) or not (closed := _closed_side(field)):
            continue
        chunks = []
        for chunk in rows.column(at).chunks:
            left, right = chunk.dictionary.flatten()
            levels = pd.IntervalIndex.from_arrays(left.to_pandas(), right.to_pandas(), closed).astype(str)
            chunks.append(pa.DictionaryArray.from_arrays(chunk.indices, pa.array(list(levels), pa.string())))
        rows = rows.set_column(
            at, field.name, pa.chunked_array(chunks, pa.dictionary(field.type.index_type, pa.string()))
        )
    return rows


def _closed_side(field: Any) -> str | None:
    """Of a field of pandas' intervals."""
    own = field.metadata or {}
    found = re.search(rb'"closed": ?"(left|right|both|neither)"', own.get(b"ARROW:extension:metadata", b""))
    return found[1].decode() if found and own.get(b"ARROW:extension:name") == b"pandas.interval" else None
