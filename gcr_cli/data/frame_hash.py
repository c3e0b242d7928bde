"""The SHA-256 hash of a DataFrame, which is the same under every version of pandas.

pandas 2 gives text the type `object` and counts times in nanoseconds; pandas 3 has `str` and microseconds.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from gcr_cli.numerics.arrays import Array


def frame_sha256(frame: pd.DataFrame, text_type: str | None = "object", time_unit: str | None = "ns") -> str:
    """Of all that gcr can read there: names, types, values, the order of categories, and a named index.

    Text and times are hashed as if they had these types; with None, as they are.
    """
    columns = [column for _, column in frame.items()]
    columns += [
        pd.Series(frame.index.get_level_values(at)) for at, name in enumerate(frame.index.names) if name is not None
    ]
    digest = hashlib.sha256()
    for column in columns:
        if time_unit and column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
            with suppress(pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
                column = column.dt.as_unit(time_unit)
        type_name = str(column.dtype)
        if text_type and type_name != text_type and type_name in ("object", "str") and _is_text(column):
            type_name = text_type
        digest.update(repr((str(column.name), type_name, len(column))).encode())
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(repr((column.cat.ordered, column.cat.categories.tolist())).encode())
        digest.update(np.ascontiguousarray(_as_numbers(column)).data)
    return digest.hexdigest()


def earlier_hashes(frame: pd.DataFrame) -> Iterator[str]:
    """Those that version 0.2 saved for this frame, under this pandas and under pandas 3. pandas 2 gave today's."""
    yield frame_sha256(frame, None, None)
    if not any(column.dtype.kind == "M" and (column.dt.nanosecond > 0).any() for _, column in frame.items()):
        yield frame_sha256(frame, "str", "us")


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "empty")


def _as_numbers(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    except (TypeError, ValueError):  # lists, and other cells that have no hash
        return pd.util.hash_pandas_object(column.map(ascii), index=False).to_numpy()
