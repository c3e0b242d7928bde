"""What all results share. A result is a dict of plain values, in which a long table may be a DataFrame."""

import math
from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict, TypeVar

import numpy as np

FORMAT_VERSION = 1
Document = Mapping[str, Any]  # any result, for code that treats all alike
Value = TypeVar("Value")


class Header(TypedDict):
    format: str
    format_version: int


class BaseResult(Header):
    warnings: NotRequired[list[str]]  # added once the verb has ended
    warning_codes: NotRequired[list[str]]  # one for each of the warnings


class Poolable(TypedDict):
    n_imputations: NotRequired[int]  # under `imputation`; counts of rows are then those of one


def imputations_field(count: int) -> Poolable:
    return {"n_imputations": count} if count else {}


class Summary(TypedDict):
    """An estimate with its test and interval."""

    estimate: float | None
    std_error: float | None
    statistic: float | None
    p_value: float | None
    conf_low: float | None
    conf_high: float | None


class RowCounts(TypedDict):
    n_obs: int
    n_dropped: int
    n_filtered: int
    dropped: dict[str, int]
    n_clusters: int
    n_pairs: int


class ClusterSizes(TypedDict):
    min: int
    median: float
    max: int


def header(verb: str) -> Header:
    return {"format": f"gcr-{verb}", "format_version": FORMAT_VERSION}


def plain(value: Value) -> Value:
    """The value in Python's own types, with None for any number that is not finite."""
    return _plain(value)


def _plain(value: Any) -> Any:
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def records(columns: Mapping[str, Any]) -> list[Any]:
    """Columns of equal length as a list of rows."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
