"""Results are documents: dicts of plain values, in which a long table may be a DataFrame."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Document = dict[str, Any]
FORMAT_VERSION = 1


def document(kind: str, **fields: Any) -> Document:
    return {"format": f"gcr-{kind}", "format_version": FORMAT_VERSION, **plain(fields)}


def plain(value: Any) -> Any:
    """The value in Python's own types, with None for any number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def records(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Columns of equal length as a list of rows."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
