"""One column of a table, and the labels that it can be read as."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.escaping import as_meant

Kind = Literal["number", "date", "text"]
_ODD_SPACES = str.maketrans("\u00a0\u2007\u2009\u202f", "    ")


@dataclass(frozen=True)
class Labels:
    """A categorical variable: `codes` index `names`, which are in level order; -1 is missing."""

    codes: Array
    names: list[str]

    def take(self, rows: Array | slice) -> Labels:
        return Labels(self.codes[rows], self.names)

    def present(self) -> list[str]:
        seen = np.bincount(self.codes.ravel() + 1, minlength=len(self.names) + 1)[1:]
        return [self.names[code] for code in np.flatnonzero(seen)]

    def text(self) -> Array:
        return np.array([*self.names, None], dtype=object)[self.codes]

    @staticmethod
    def of_numbers(values: Array, kind: Kind = "number") -> Labels:
        if values.ndim == 1 and len(values) > 1 and (values[1:] >= values[:-1]).all():  # as ids mostly are
            is_new = np.append(True, values[1:] != values[:-1])
            return Labels(np.cumsum(is_new) - 1, spell(values[is_new], kind))
        known = ~np.isnan(values)
        distinct, inverse = np.unique(values[known], return_inverse=True)
        codes = np.full(values.shape, -1)
        codes[known] = inverse
        return Labels(codes, spell(distinct, kind))


@dataclass(frozen=True)
class Column:
    """Numbers (NaN is missing), or codes into `names` (-1 is missing).

    Text from a file keeps its spelling in `names` even once it is known to be numeric, since an id
    such as 007 is a label. Dates are days since 1970.
    """

    data: Array
    names: list[str] | None = None
    numbers: Array | None = None  # what each name stands for; until `kind` is known, only cells typed as numbers
    kind: Kind | None = None  # None until `typing.settle` has looked at the text
    ordered: bool = False  # the file or the spec declares the order of `names`
    nominal: bool = False  # that order picks the reference level, but is no ranking
    doubt: str | None = None  # a warning about that order, unless the spec gives `levels`
    is_rounded: bool = False  # some whole numbers are too long for the type in which the file stores them
    in_steps: bool = False  # text whose levels the spec lists, so that a lag counts places in that list

    def take(self, rows: Array | slice) -> Column:
        return replace(self, data=self.data[rows])

    def missing(self) -> Array:
        return np.isnan(self.data) if self.names is None else self.data < 0

    def values(self) -> Array:
        """The numbers, for a column that has them."""
        if self.names is None:
            return self.data
        assert self.numbers is not None
        return np.append(self.numbers, np.nan)[self.data]

    def labels(self) -> Labels:
        if self.names is None:
            return Labels.of_numbers(self.data, self.kind or "number")
        return Labels(self.data, self.names)

    def as_text(self) -> Column:
        labels = self.labels()
        return Column(labels.codes, labels.names, kind="text", ordered=self.ordered, nominal=self.nominal)

    def keep_names(self, kept: Array) -> Column:
        """The column with only these names, in this order; rows that hold another become missing."""
        assert self.names is not None
        recode = np.full(len(self.names) + 1, -1, np.int32)
        recode[kept] = np.arange(len(kept))
        names = [self.names[code] for code in kept.tolist()]
        return replace(
            self, data=recode[self.data], names=names, numbers=None if self.numbers is None else self.numbers[kept]
        )


def tidy(text: str) -> str:
    """A cell or name without padding or invisible marks, in one Unicode form and with ordinary spaces."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.strip("\ufeff\u200b").strip()).translate(_ODD_SPACES)


def spell(values: Array, kind: Kind = "number") -> list[str]:
    """The one spelling of each number or date: 2, not 2.0."""
    if kind == "date":
        moments = np.round(values * 86400).astype("datetime64[s]")
        return [text.removesuffix("T00:00:00") for text in np.datetime_as_string(moments).tolist()]
    whole = (values == np.round(values)) & (np.abs(values) < 2**63)
    if whole.all():
        return list(map(str, values.astype(np.int64).tolist()))
    return [str(int(v)) if is_whole else repr(v) for v, is_whole in zip(values.tolist(), whole, strict=True)]


def as_number(text: str) -> float | None:
    """The finite number that plain `text` spells, if any."""
    try:
        number = float(text)
    except ValueError:
        return None
    return number if np.isfinite(number) and "_" not in text else None


def level_order(names: list[str]) -> list[int]:
    """The default order of levels: numbers by value, text by code point."""
    try:
        keys: list[tuple[float, str]] = [(float(name), name) for name in names]
    except ValueError:
        keys = [(0.0, name) for name in names]
    return sorted(range(len(names)), key=keys.__getitem__)


def match_levels(names: list[str], levels: list[str]) -> Array:
    """Each name's place among `levels`, or -1. A number matches its other spellings, if just one does."""
    place = {level: index for index, level in enumerate(levels)}
    found = np.array([place.get(name, -1) for name in names], int)
    if (found < 0).any():
        keys = [_meaning(level) for level in levels]
        by_meaning = {key: index for index, key in enumerate(keys)}
        taken = set(found.tolist())
        if len(by_meaning) == len(levels):
            for index in np.flatnonzero(found < 0):
                match = by_meaning.get(_meaning(names[index]), -1)
                found[index] = -1 if match in taken else match
    return found


def _meaning(name: str) -> float | str:
    name = as_meant(name)  # a spec or a saved fit may spell a level as its CSV file does
    number = as_number(name) if len(name) < 16 else None
    return {"true": 1.0, "false": 0.0}.get(name.lower(), tidy(name)) if number is None else number
