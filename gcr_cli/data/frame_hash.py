"""The SHA-256 hash of a DataFrame, which is the same under every version of pandas.

pandas 2 gives text the type `object` and counts times in nanoseconds; pandas 3 has `str` and microseconds.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gcr_cli.numerics.arrays import Array


def frame_sha256(frame: pd.DataFrame, text_type: str | None = "object", time_unit: str | None = "ns") -> str:
    """Covers all that gcr can read: names, types, values, the order of categories, and a named index.

    Text and times are hashed as if they had these types; with None, as they are.
    """
    digest = hashlib.sha256()
    for column in _columns(frame):
        if time_unit and _is_time(column):
            column = _in_unit(column, time_unit)
        type_name = str(column.dtype)
        if text_type and type_name != text_type and type_name in ("object", "str") and _is_text(column):
            type_name = text_type
        digest.update(repr((str(column.name), type_name, len(column))).encode())
        if isinstance(column.dtype, pd.CategoricalDtype):
            digest.update(repr((column.cat.ordered, column.cat.categories.tolist())).encode())
        digest.update(np.ascontiguousarray(_as_numbers(column)).data)
    return digest.hexdigest()


def earlier_hashes(frame: pd.DataFrame) -> Iterator[str]:
    """The hashes that version 0.2 may have saved for this frame under either pandas. It hashed types as they were."""
    yield frame_sha256(frame, None, None)
    units = ("ns", "us", "s", "ms") if any(map(_is_time, _columns(frame))) else (None,)
    for text_type, time_unit in itertools.product(("object", "str"), units):
        yield frame_sha256(frame, text_type, time_unit)


def _columns(frame: pd.DataFrame) -> list[pd.Series]:
    """The frame's columns, and then the named levels of its index."""
    named = [at for at, name in enumerate(frame.index.names) if name is not None]
    return [*(column for _, column in frame.items()), *(pd.Series(frame.index.get_level_values(at)) for at in named)]


def _is_time(column: pd.Series) -> bool:
    dtype = column.cat.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    return dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype)


def _in_unit(times: pd.Series, unit: str) -> pd.Series:
    """The times in this unit, or unchanged if it cannot hold them exactly."""
    if isinstance(times.dtype, pd.CategoricalDtype):
        return times.cat.rename_categories(pd.Index(_in_unit(pd.Series(times.cat.categories), unit)))
    try:
        converted = times.dt.as_unit(unit)
        return converted if converted.dt.as_unit(times.dt.unit).equals(times) else times
    except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        return times


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "empty")


def _as_numbers(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    except (TypeError, ValueError):  # lists, and other cells that have no hash
        return pd.util.hash_pandas_object(column.map(ascii), index=False).to_numpy()
