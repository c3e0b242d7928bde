"""One column as a function of others."""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gcr_cli.errors import InputError, joined
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import Evaluator
from gcr_cli.tables.column import Column, Kind, match_levels

ColumnSource = Callable[[str], Column]


class UnseenTieError(InputError):
    """A tied column has no known value, because no fitted row has these values of its keys."""


@dataclass(frozen=True)
class Combinations:
    """The C combinations of some columns' values that occur. Without columns there is one, which every row has."""

    values: dict[str, list[str] | Array]  # each column's labels, or its numbers in increasing order
    numbers: Array  # (C,) increasing: the combinations' places in the full crossing of those values

    def find(self, source: ColumnSource, size: int) -> Array:
        """Each row's combination (size,), or -1 for one that does not occur."""
        number, is_known = np.zeros(size, np.int64), np.ones(size, bool)
        for name, values in self.values.items():
            if isinstance(values, list):
                labels = source(name).labels()
                places = np.append(match_levels(labels.names, values), -1)[labels.codes]
            else:
                places = _places(values, source(name).values())
            number, is_known = number * len(values) + places, is_known & (places >= 0)
        return np.where(is_known, _places(self.numbers, number), -1)


def _places(increasing: Array, wanted: Array) -> Array:
    places = np.searchsorted(increasing, wanted).clip(max=len(increasing) - 1)
    return np.where(increasing[places] == wanted, places, -1)


@dataclass(frozen=True)
class Tie(ABC):
    is_smooth: ClassVar[bool]  # it has a derivative in its numeric keys
    name: str
    keys: tuple[str, ...]
    term: str  # how to write it in a formula; empty if that is not known

    @abstractmethod
    def column(self, source: ColumnSource, size: int) -> Column:
        """Its values in `size` rows, whose keys come from `source`."""

    @property
    def remedy(self) -> str:
        keys = " and ".join(f"'{key}'" for key in self.keys)
        return f"In the formula, write {self.term or f'the function of {keys}'} in place of '{self.name}'."

    def unseen(self, source: ColumnSource, row: int) -> UnseenTieError:
        at = " and ".join(f"{key} = {source(key).take(np.array([row])).labels().text()[0]}" for key in self.keys)
        return UnseenTieError(
            f"'{self.name}' follows from {joined(map(repr, self.keys))}, and no fitted row shows its value at {at}.",
            f"{self.remedy} Or set '{self.name}' too, with --at.",
        )


@dataclass(frozen=True)
class TableTie(Tie):
    """A value for each combination of the keys that was seen."""

    is_smooth = False
    combinations: Combinations
    table: Column  # (C,)
    is_step: bool = False  # a step function of one number, which keeps its value between two that share it

    def column(self, source: ColumnSource, size: int) -> Column:
        places = self.combinations.find(source, size)
        if self.is_step and (places < 0).any():
            seen = self.combinations.values[self.keys[0]]
            above = np.searchsorted(seen, source(self.keys[0]).values())
            below, above = (above - 1).clip(0), above.clip(max=len(seen) - 1)
            places = np.where((places < 0) & (self.table.data[below] == self.table.data[above]), below, places)
        if (places < 0).any():
            raise self.unseen(source, int(places.argmin()))
        return self.table.take(places)


@dataclass(frozen=True)
class FormulaTie(Tie):
    """A sum of terms in the numeric keys, whose coefficients may differ by the levels of a factor."""

    is_smooth = True
    groups: Combinations
    terms: tuple[ast.expr, ...]
    coefficients: Array  # (C, terms)
    kind: Kind | None

    def column(self, source: ColumnSource, size: int) -> Column:
        rows = Evaluator(source, size, {})
        column = Column(self.combine([rows.numbers(term) for term in self.terms], source, size))
        return replace(column, kind=self.kind)

    def combine(self, values: list[Array], source: ColumnSource, size: int) -> Array:
        """The sum (size,), given each term's values or derivatives."""
        places = self.groups.find(source, size)
        if (places < 0).any():
            raise self.unseen(source, int(places.argmin()))
        return np.sum([self.coefficients[places, at] * value for at, value in enumerate(values)], axis=0)


@dataclass(frozen=True)
class Doubt:
    """A column that seems to follow from others, though the data do not show how, or not beyond chance."""

    name: str
    keys: tuple[str, ...]
    is_function: bool = True  # false if the keys only rule some of its values out

    @property
    def text(self) -> str:
        return (
            f"'{self.name}' seems to follow from {joined(map(repr, self.keys))}, but does not move with "
            f"{'it' if len(self.keys) == 1 else 'them'}. That is right if you mean to adjust for one or the other. "
            "If it is just a term that was computed beforehand, write that term in the formula."
        )
