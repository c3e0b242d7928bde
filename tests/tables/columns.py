"""Shortcuts for reading one column as a fit would."""

import numpy as np
import pandas as pd

from gcr_cli import notices
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.read import read_table
from gcr_cli.tables.typing import settle, warn_of_lookalikes


def read(data, name="x", beside=(), as_label=False, **keys):
    """The typed column, and the warnings. `data` is text, bytes, a path or a frame; `beside` are also in use."""
    with notices.collecting() as warnings:
        table = read_table(data.encode() if isinstance(data, str) else data, ReadOptions(**keys))
        table.load([name, *beside], [name] if as_label else [])
        column = settle(table, name, np.arange(len(table)), as_labels=as_label)
        warn_of_lookalikes(name, column, as_label)
    return column, " ".join(notice.text for notice in warnings)


def values(data, name="x", **keys):
    """Numbers for a column of numbers, and otherwise labels; None is missing."""
    column, _ = read(data, name, **keys)
    if column.kind == "number" and not keys.get("as_label"):
        return [None if pd.isna(own) else own for own in column.values().tolist()]
    return column.labels().text().tolist()
