"""Holds only the cells that have a value, so that a sheet or JSON lines cost what they hold, not what they span."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from gcr_cli.errors import LimitError
from gcr_cli.numerics.arrays import Array

CELLS_PER_VALUE = 50  # a column with more is nearly empty
MOST_CELLS = 20_000_000  # in all the nearly empty columns that are read


class SparseCells:
    """Values by column, each with its line in the file."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.columns: dict[Any, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
        self.lines: list[int] = []
        self._nearly_empty: set[Hashable] = set()  # the columns of that kind that have been read

    def add(self, line: int, cells: Iterable[tuple[Hashable, Any]]) -> None:
        """Add a row of (column, value), below those so far."""
        self.lines.append(line)
        for key, value in cells:
            lines, values = self.columns[key]
            lines.append(line)
            values.append(value)

    def admit(self, keys: Iterable[Hashable]) -> None:
        """Refuse to spread these columns too, if the nearly empty ones in use would then be vast."""
        n_rows = len(self.lines)
        added = {key for key in keys if CELLS_PER_VALUE * len(self.columns[key][0]) < n_rows} - self._nearly_empty
        count = len(self._nearly_empty) + len(added)
        if count * n_rows > MOST_CELLS:
            raise LimitError(
                f"{self.title} has {count:,} nearly empty columns to read, which would take {count * n_rows:,} cells; "
                f"the limit is {MOST_CELLS:,}.",
                "Remove the columns or keys that few rows have.",
            )
        self._nearly_empty |= added

    def spread(self, key: Hashable, lines: Array) -> Array:
        """A column's cell on each of these lines, which are all those from some line on. An empty one is None."""
        own_lines, values = self.columns[key]
        places = np.array(own_lines, int)
        first = np.searchsorted(places, lines[0])
        cells = np.full(len(lines), None, object)
        cells[np.searchsorted(lines, places[first:])] = np.fromiter(values, object, len(values))[first:]
        return cells
