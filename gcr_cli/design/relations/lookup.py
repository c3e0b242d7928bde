"""The input of a pair function that looks its values up by id."""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import function_name
from gcr_cli.tables.column import Column
from gcr_cli.tables.ids import Ids


class Lookup(ABC):
    """A value for each pair of the people in use, who are numbered as in `ids`."""

    ids: Ids

    @abstractmethod
    def between(self, low: Array, high: Array) -> Column:
        """For the pairs of people `low` ≤ `high` (m,). They are equal for two rows of one person."""

    def why_missing(self, low: int, high: int) -> tuple[str, str]:
        """Why a pair has no value, and a remedy."""
        raise NotImplementedError


@dataclass(frozen=True)
class Linked(Column):
    """Each row's person, by number. It carries its lookup along to batches, resamples and workers.

    Pairs of rows with equal numbers have equal values in any cluster, as they do for every other input.
    """

    lookup: Lookup | None = None

    @staticmethod
    def of(lookup: Lookup, people: Array, rows: Array) -> Linked:
        """From the person (N,) of every row of a table. All but the `rows` in use are missing."""
        numbers = np.full(len(people), np.nan)
        numbers[rows] = np.where(people[rows] < 0, np.nan, people[rows])
        return Linked(numbers, lookup=lookup)

    def between(self, first: Array, second: Array) -> Column:
        """The values for pairs of its numbers."""
        assert self.lookup is not None
        low, high = np.minimum(first, second), np.maximum(first, second)
        known = ~np.isnan(low)
        if known.all():
            return self.lookup.between(low.astype(np.int64), high.astype(np.int64))
        found = self.lookup.between(low[known].astype(np.int64), high[known].astype(np.int64))
        data = np.full(len(low), np.nan if found.names is None else -1)
        data[known] = found.data
        return replace(found, data=data)

    def why_missing(self, first: float, second: float) -> tuple[str, str]:
        assert self.lookup is not None
        return self.lookup.why_missing(int(min(first, second)), int(max(first, second)))


def id_arguments(call: ast.Call) -> list[ast.expr]:
    """The columns of a lookup that identify a row's person, with any family first."""
    return [*call.args[3:], call.args[0]] if function_name(call) == "relatedness" else call.args


def column_names(arguments: list[ast.expr]) -> list[str]:
    return [argument.id for argument in arguments if isinstance(argument, ast.Name)]


def find(keys: Array, wanted: Array) -> Array:
    """The place of each wanted key among the sorted `keys`, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)
