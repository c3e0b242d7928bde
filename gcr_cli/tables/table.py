"""A table whose columns are found by name and read only when they are needed."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from gcr_cli import notices
from gcr_cli.errors import InputError, listing, suggest
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column
from gcr_cli.tables.options import ReadOptions

# Takes the columns' positions, and those among them whose exact spelling matters.
Loader = Callable[[list[int], Collection[int]], list[Column]]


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
    decimal_marks: set[str] = field(default_factory=set)  # those that the file's other numbers reveal
    doubts_points: bool = False  # the file may come from a country where 1.234 is a thousand and more
    loaded: dict[int, Column] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Workers get typed columns from their frame; here they need only names for messages."""
        return {**self.__dict__, "loader": None, "loaded": {}}

    def __len__(self) -> int:
        return len(self.column_at(next(iter(self.loaded), 0)).data)

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def position(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            hint = " If that is several columns, set `read: {separator: ...}`." if len(self.names) == 1 else ""
            raise InputError(f"{self.title} has no column '{name}'. {suggest(name, filter(None, self.names))}{hint}")
        if len(matches) > 1:
            raise InputError(
                f"{self.title} has duplicate column names: '{name}' could be column "
                f"{' or '.join(str(match + 1) for match in matches[:5])} "
                f"({listing(self.names[match] for match in matches)}). Rename or remove all but one."
            )
        if self.names[matches[0]] != name:
            notices.note(f"Reading '{name}' from the column '{self.names[matches[0]]}'.")
        return matches[0]

    def load(self, names: Iterable[str], as_labels: Iterable[str] = ()) -> None:
        """Read these columns in one pass over the file."""
        self._load({self.position(name) for name in names}, {self.position(name) for name in as_labels})

    def column(self, name: str) -> Column:
        return self.column_at(self.position(name))

    def column_at(self, position: int) -> Column:
        self._load({position}, {position})
        return self.loaded[position]

    def record(self, rows: Any) -> Any:
        """The numbers of these rows in the file, counted from 1 below the header."""
        return (rows if self.records is None else self.records[rows]) + 1

    def row_name(self, row: int) -> str:
        record = self.record(row)
        return f"row {record}" + ("" if self.lines is None else f" (line {self.lines[record - 1]})")

    def place(self, row: int) -> str:
        return f"{self.title}, {self.row_name(row)}"

    def _load(self, positions: set[int], as_labels: set[int]) -> None:
        if wanted := sorted(positions - set(self.loaded)):
            assert self.loader is not None
            self.loaded.update(zip(wanted, self.loader(wanted, as_labels), strict=True))

    def _matches(self, name: str) -> list[int]:
        for key in (str, str.casefold, _plain):
            target = key(name)
            if matches := [index for index, own in enumerate(self.names) if own and key(own) == target]:
                return matches
        return []


def _plain(name: str) -> str:
    """A name without its case, accents, spaces, dots, hyphens and underscores."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    return re.sub(r"(?<!\d)[\s._-]+|[\s._-]+(?!\d)", "", letters)


def tidy(text: str) -> str:
    """A cell or name without padding or invisible marks, in one Unicode form."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.strip("\ufeff\u200b").strip())
