"""The columns among which ties are sought, and the evidence that a tie between them is no luck."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from gcr_cli.design.study import MOST_VISITS
from gcr_cli.design.ties.tie import Combinations
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column

SAMPLED_ROWS, RARE_ROWS = 600, 40
MOST_COMBINATIONS = 1_000_000


@dataclass(frozen=True)
class Variable:
    """A column without missing values, in the rows of the study."""

    name: str
    column: Column
    is_factor: bool
    clusters: Array  # (n,) each row's cluster, as a number from 0

    @cached_property
    def values(self) -> Array:
        """(n,): its numbers, or the codes of its labels."""
        return self.column.data if self.column.kind == "text" else self.column.values()

    @cached_property
    def _distinct(self) -> tuple[Array, Array] | None:
        if not self.is_factor and len(pd.unique(self.values[:2000])) > MOST_VISITS:
            return None
        codes, distinct = pd.factorize(self.values, sort=True)
        if not self.is_factor and len(distinct) > MOST_VISITS:
            return None
        return codes.astype(np.min_scalar_type(-len(distinct))), distinct

    @property
    def is_discrete(self) -> bool:
        """Whether it is a factor, or a number with few values. Only such a variable has `codes` and a `count`."""
        return self._distinct is not None

    @property
    def codes(self) -> Array:
        assert self._distinct is not None
        return self._distinct[0]

    @property
    def distinct(self) -> Array:
        assert self._distinct is not None
        return self._distinct[1]

    @property
    def count(self) -> int:
        return len(self.distinct)

    @property
    def is_categorical(self) -> bool:
        """Whether it is a factor, or a number with two values."""
        return self.is_factor or (self.is_discrete and self.count == 2)

    def take(self, rows: Array) -> Variable:
        return Variable(self.name, self.column.take(rows), self.is_factor, self.clusters[rows])

    @cached_property
    def varies_in_clusters(self) -> bool:
        return not determines(self.clusters, self.values)


def determines(cells: Array, values: Array) -> bool:
    """Whether the rows of each cell, numbered from 0, all have one value."""
    of_cell = np.empty(int(cells.max()) + 1, values.dtype)
    of_cell[cells] = values
    return bool((of_cell[cells] == values).all())


def cells_of(keys: Sequence[Variable], rows: Array | slice = slice(None)) -> Array:
    """Each row's place in the full crossing of these discrete variables."""
    return np.ravel_multi_index([key.codes[rows] for key in keys], [key.count for key in keys])


def combinations_of(keys: Sequence[Variable]) -> tuple[Combinations, Array]:
    """The combinations of these discrete variables that occur, and a row (C,) with each."""
    if not keys:
        return Combinations({}, np.zeros(1, int)), np.zeros(1, int)
    cells = cells_of(keys)
    row = np.full(cells.max() + 1, -1)
    row[cells] = np.arange(len(cells))
    values: dict[str, list[str] | Array] = {}
    for key in keys:
        names = key.column.names or []
        values[key.name] = [names[code] for code in key.distinct] if key.column.kind == "text" else key.distinct
    return Combinations(values, np.flatnonzero(row >= 0)), row[row >= 0]


def units_by_cell(cells: Array, clusters: Array) -> Array:
    """The number of clusters with a row in each cell. Rows of one cluster are no independent evidence."""
    size = int(cells.max()) + 1
    return np.bincount(pd.unique(clusters.astype(np.int64) * size + cells) % size, minlength=size)


def luck(keys: Sequence[Variable], target: Variable, copies: int) -> float:
    """At most the probability that the keys would determine the target, were its values dealt out at random.

    Each cluster stands in the rows `copies` times, once for each imputation.
    """
    cells, rows = cells_of(keys), combinations_of(keys)[1]
    units = np.maximum(units_by_cell(cells, target.clusters)[cells[rows]] / copies, 1.0)
    value = pd.factorize(target.values[rows])[0]
    return float(np.exp(log_arrangements(np.bincount(value)) - log_arrangements(np.bincount(value, units))))


def log_arrangements(counts: Array) -> float:
    """The log of the multinomial coefficient."""
    return float(special.gammaln(counts.sum() + 1) - special.gammaln(counts + 1).sum())


def sample_of(variables: Sequence[Variable]) -> Array:
    """Rows on which to rule out most ties quickly: a random sample, and then some with each variable's rare values."""
    size = len(variables[0].values)
    if size <= SAMPLED_ROWS:
        return np.random.default_rng(0).permutation(size)
    rows = np.random.default_rng(0).choice(size, SAMPLED_ROWS, replace=False)
    found = [rows]
    for variable in variables:
        values, counts = np.unique(variable.values[rows], return_counts=True)
        if counts.max() > SAMPLED_ROWS - RARE_ROWS:
            rare = np.flatnonzero(variable.values != values[counts.argmax()])
            found.append(rare[:: len(rare) // RARE_ROWS + 1])
    return pd.unique(np.concatenate(found))
