"""The structure that one way of grouping the rows shows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.verbs.init.profile import Profile

SAMPLE_ROWS = 20_000
SAMPLE_GROUPS = 40
LEAST_SURPRISAL = 5.0  # a pattern counts if its probability in shuffled rows is below exp(-LEAST_SURPRISAL)


def sample_groups(codes: Array) -> Array:
    """The rows of some whole groups, in order, and thinned if even a few groups are large. -1 is no group."""
    rows = np.flatnonzero(codes >= 0)
    if len(rows) <= SAMPLE_ROWS:
        return rows
    random, sizes = np.random.default_rng(0), np.bincount(codes[rows])
    order = random.permutation(np.flatnonzero(sizes))
    enough = max(SAMPLE_GROUPS, int(np.searchsorted(np.cumsum(sizes[order]), SAMPLE_ROWS)))
    rows = rows[np.isin(codes[rows], order[:enough])]
    return rows if len(rows) <= SAMPLE_ROWS else np.sort(random.choice(rows, SAMPLE_ROWS, replace=False))


class Grouping:
    """The groups of rows that agree in all of `columns`."""

    def __init__(self, *columns: Profile) -> None:
        self.columns = columns
        self.codes = columns[0].codes
        if len(columns) > 1:
            known = np.logical_and.reduce([column.known for column in columns])
            self.codes = np.full(len(known), -1)
            self.codes[known] = group_codes(*(column.codes[known] for column in columns))[1]
        self.sizes = np.bincount(self.codes[self.codes >= 0])
        self.count, self.n_rows = len(self.sizes), int(self.sizes.sum())

    @property
    def title(self) -> str:
        return " with ".join(column.title for column in self.columns)

    @cached_property
    def rows(self) -> Array:
        return sample_groups(self.codes)

    @cached_property
    def in_runs(self) -> float:
        """1 if each group's rows are together, and 0 if neighbours agree no more often than by chance."""
        codes = self.codes[self.codes >= 0]
        expected = float(self.sizes @ (self.sizes - 1)) / max(self.n_rows, 1)
        most = self.n_rows - self.count
        return (
            max(0.0, float((codes[1:] == codes[:-1]).sum() - expected) / (most - expected)) if most > expected else 0.0
        )

    @cached_property
    def evenness(self) -> float:
        """1 if the groups have one size, and near 0 if one of them has most rows."""
        return self.n_rows**2 / (self.count * float(self.sizes @ self.sizes))

    @property
    def is_histogram(self) -> bool:
        """Whether neighbouring values are about as common as each other, as those of a measurement are."""
        if self.count < 12 or self.evenness > 0.9:
            return False
        centred = self.sizes - self.sizes.mean()
        return bool(centred[1:] @ centred[:-1] > 0.5 * (centred @ centred))

    def is_constant(self, other: Profile) -> bool:
        groups, codes = self._beside(other)
        return _combinations(groups, codes) == len(np.unique(groups))

    def is_unique(self, other: Profile) -> bool:
        groups, codes = self._beside(other)
        return _combinations(groups, codes) == len(groups)

    def has_groups_of(self, other: "Grouping") -> bool:
        return self.count == other.count and all(map(self.is_constant, other.columns))

    def is_balanced(self, other: Profile) -> bool:
        """Whether every group has each value equally often, as only a plan arranges."""
        groups, codes = self._beside(other)
        counts = np.unique(groups.astype(np.int64) << 32 | codes, return_counts=True)[1]
        return len(counts) == len(np.unique(groups)) * other.distinct and len(np.unique(counts)) == 1

    def constants(self, others: Sequence[Profile]) -> list[Profile]:
        """The columns that describe whole groups: constant in each, which chance would not explain."""
        found = []
        for other in others:
            groups, codes = self._beside(other)
            repeats = len(groups) - len(np.unique(groups))
            if other not in self.columns and repeats * -np.log(_agreement(codes)) > LEAST_SURPRISAL:
                found += [other] if self.is_constant(other) else []
        return found

    def indexes(self, others: Sequence[Profile]) -> list[Profile]:
        """The columns that tell a group's rows apart, as a visit does, where chance would repeat their values."""
        found = []
        for other in others:
            groups, codes = self._beside(other)
            sizes = np.bincount(groups)
            if float(sizes @ (sizes - 1)) / 2 * _agreement(codes) > LEAST_SURPRISAL and self.is_unique(other):
                found.append(other)
        return found

    def rises(self, other: Profile) -> bool:
        """Whether the column rises down the rows of nearly every group."""
        steps = self.steps(other.codes, other.known)
        return len(steps) > 7 and bool((steps > 0).mean() > 0.98)

    def changes(self, other: Profile) -> float:
        """The share of a group's rows in which the column differs from the row before."""
        steps = self.steps(other.codes, other.known)
        return float((steps != 0).mean()) if len(steps) else 0.0

    def steps(self, values: Array, known: Array) -> Array:
        """The differences between successive rows of a group, among the sampled rows that are `known`."""
        rows = self.rows[known[self.rows]]
        rows = rows[np.argsort(self.codes[rows], kind="stable")]
        return np.diff(values[rows])[np.diff(self.codes[rows]) == 0]

    def share_within(self, other: Profile) -> float:
        """The share of the variance of the column's ranks that lies within groups."""
        groups, codes = self._beside(other)
        means = np.bincount(groups, codes) / np.maximum(np.bincount(groups), 1)
        return float(np.var(codes - means[groups]) / np.var(codes)) if len(codes) and np.ptp(codes) else 0.0

    def _beside(self, other: Profile) -> tuple[Array, Array]:
        """The group and the other column's code, for the sampled rows that have both."""
        rows = self.rows[other.known[self.rows]]
        return self.codes[rows], other.codes[rows]


def _combinations(first: Array, second: Array) -> int:
    return len(np.unique(first.astype(np.int64) << 32 | second))


def _agreement(codes: Array) -> float:
    """The probability that two rows have the same value; never 0."""
    counts = np.unique(codes, return_counts=True)[1]
    return max(float(counts @ (counts - 1)), 0.5) / max(len(codes) * (len(codes) - 1), 1)
