"""A table whose columns are found by name and read only when they are needed."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gcr_cli import notices
from gcr_cli.errors import InputError, listing, suggest
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.shared_values import SharedValues

Error = TypeVar("Error", bound=InputError)
# Takes the columns' positions, and those among them whose exact spelling matters.
Loader = Callable[[list[int], Collection[int]], list[Column]]


class ColumnError(InputError):
    """One column cannot be read, though the rest of the table can."""


@dataclass
class Table:
    title: str  # what messages call it
    names: list[str]
    loader: Loader | None
    options: ReadOptions = field(default_factory=ReadOptions)
    details: dict[str, Any] = field(default_factory=dict)  # how it was read, for `gcr check`
    path: str | None = None
    sha256: str | None = None
    lines: Array | range | None = None  # each row's line in the file
    records: Array | None = None  # each row's row in the file, where the table was reshaped
    separator: str | None = None  # of a text file, which hints at its decimal mark
    loaded: dict[int, Column] = field(default_factory=dict)
    spelt: set[int] = field(default_factory=set)  # the columns that were loaded as labels
    constant: int | None = None  # the position of a column that `with_constant` added, which the file lacks

    def __getstate__(self) -> dict[str, Any]:
        """Workers get typed columns from their frame; here they need only names for messages."""
        return {**self.__dict__, "loader": None, "loaded": {}, "_positions": {}}

    def __len__(self) -> int:
        if not self.loaded:
            self.load_at({0}, {0})
        return len(next(iter(self.loaded.values())).data)

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def position(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            hint = (
                " If that is several columns, set `read: {separator: ...}`."
                if len(self.names[: self.constant]) == 1
                else ""
            )
            raise InputError(
                f"{self.title} has no column '{name}'.",
                f"{suggest(name, filter(None, self.names[: self.constant]))}{hint}",
            )
        if len(matches) > 1:
            raise InputError(
                f"{self.title} has duplicate column names: '{name}' could be column "
                f"{' or '.join(str(match + 1) for match in matches[:5])} "
                f"({listing(self.names[match] for match in matches)}).",
                "Rename or remove all but one.",
            )
        if self.names[matches[0]] != name:
            notices.note(f"Reading '{name}' from the column '{self.names[matches[0]]}'.")
        return matches[0]

    def load(self, names: Iterable[str], as_labels: Iterable[str] = ()) -> None:
        """Read these columns in one pass over the file."""
        self.load_at({self.position(name) for name in names}, {self.position(name) for name in as_labels})

    def load_readable(self, positions: Collection[int]) -> list[int]:
        """Read as many of these columns as can be, in one pass if all can, and warn of the others."""
        try:
            self.load_at(set(positions), set(positions) - set(self.loaded))
        except ColumnError:
            for position in positions:
                try:
                    self.column_at(position)
                except ColumnError as error:
                    notices.warn(
                        "unreadable-column",
                        f"Left out the column '{self.names[position]}'. {error}",
                        column=self.names[position],
                    )
        return [position for position in positions if position in self.loaded]

    def column(self, name: str) -> Column:
        return self.column_at(self.position(name))

    def column_at(self, position: int) -> Column:
        if position not in self.loaded:
            self.load_at({position}, {position})
        return self.loaded[position]

    def with_constant(self, name: str) -> "Table":
        """The table with a further column, in which every row holds its name."""
        position, column = len(self.names), Column(np.zeros(len(self), np.int32), [name], kind="text")

        def load(positions: list[int], as_labels: Collection[int]) -> list[Column]:
            self.load_at(set(positions) - {position}, set(as_labels) - {position})
            return [column if at == position else self.loaded[at] for at in positions]

        return replace(
            self, names=[*self.names, name], loader=load, loaded={position: column}, spelt={position}, constant=position
        )

    def record(self, rows: Any) -> Any:
        """The numbers of these rows in the file, counted from 1 below the header."""
        return (rows if self.records is None else self.records[rows]) + 1

    def row_name(self, row: int) -> str:
        record = self.record(row)
        return f"row {record}" + ("" if self.lines is None else f" (line {self.lines[record - 1]})")

    def place(self, row: int) -> str:
        return f"{self.title}, {self.row_name(row)}"

    def blame(self, row: int, error: Error) -> Error:
        """The error, with the place of the row put before its problem."""
        error.rank = (int(self.record(row)),)
        return error.within(self.place(row))

    def shared_values(self, name: str) -> SharedValues | None:
        """What all shards hold in a column of text, if the table is one of several shards."""
        return None

    def before_where(self) -> "Table":
        """The table, with columns that are typed by all rows of the data, and not only by those in use."""
        return self

    def load_at(self, positions: set[int], as_labels: set[int]) -> None:
        wanted = positions - set(self.loaded)
        if self.separator:  # text that was read as mere numbers has lost the difference between 7 and 007
            wanted |= as_labels - self.spelt
        if wanted:
            assert self.loader is not None
            self.loaded.update(zip(sorted(wanted), self.loader(sorted(wanted), as_labels), strict=True))
            self.spelt = self.spelt | as_labels

    @cached_property
    def _positions(self) -> dict[Callable[[str], str], dict[str, list[int]]]:
        """Of the columns with each name, for each way of matching names that has been tried."""
        return {}

    def _matches(self, name: str) -> list[int]:
        for key in (str, str.casefold, _plain):
            if key not in self._positions:
                positions = self._positions.setdefault(key, {})
                for index, header in enumerate(self.names):
                    if header:
                        positions.setdefault(key(header), []).append(index)
            if matches := self._positions[key].get(key(name)):
                return matches
        return []


def _plain(name: str) -> str:
    """A name without its case, accents, spaces, dots, hyphens and underscores."""
    name = name.removeprefix("# ")  # NumPy writes its header as a comment
    letters = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    return re.sub(r"(?<!\d)[\s._-]+|[\s._-]+(?!\d)", "", letters)
