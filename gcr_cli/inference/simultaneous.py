"""The largest of several correlated t statistics, for Dunnett's, Tukey's and any other simultaneous intervals.

Write the statistics as r L u, where LL' is their correlation of rank d, u is a direction in d dimensions, and r²/d has
an F distribution. Given u, their maximum passes c exactly when r does c/max(Lu). So one set of directions serves every
threshold and every number of degrees of freedom. SciPy's multivariate t would integrate afresh for each, which takes
seconds for a trial's table.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from gcr_cli.inference import wald
from gcr_cli.numerics.arrays import Array, spans

MOST_DIRECTIONS, LEAST_DIRECTIONS, BUDGET = 1 << 17, 1 << 14, 4_000_000  # the last of directions times statistics
BINS = 1000  # over the range from −1 to 1 of a projection
DEPENDENT = 1e-9  # the variance that a statistic must have beyond the earlier ones, to add a dimension


class MaximumT:
    def __init__(self, correlation: Array) -> None:
        self.count, root = len(correlation), _root(correlation)
        self.rank = root.shape[1]
        size = int(np.clip(BUDGET // self.count, LEAST_DIRECTIONS, MOST_DIRECTIONS))
        # Histograms of the projections: of each alone, of their largest size, and of their largest value.
        sums = np.zeros((3, 2, BINS))
        for span in spans(size, 1 << 13):
            projections = root @ _directions(span, self.rank).T
            highest, lowest = projections.max(0), projections.min(0)
            sums[0] += _histogram(np.abs(projections))
            sums[1] += _histogram(np.maximum(highest, -lowest))
            sums[2] += _histogram(highest) + _histogram(-lowest)
        self._single, self._largest_size, self._largest = (
            (totals[counts > 0] / counts[counts > 0], counts[counts > 0] / counts.sum()) for counts, totals in sums
        )

    def p_values(self, statistics: Array, df: Array, is_two_sided: bool) -> Array:
        """(n,): the probability that the largest statistic, or the largest in size, exceeds each of these."""
        size = np.abs(statistics)
        single = wald.two_sided(size, df)
        beyond = self._beyond(
            self._largest_size if is_two_sided else self._largest, size if is_two_sided else statistics, df
        )
        # The same directions give the known tail of one statistic, and their error there corrects the maximum's.
        found = self._beyond(self._single, size, df)
        corrected = np.where(found > 0, beyond * single / np.maximum(found, 1e-300), self.count * single)
        if is_two_sided:
            return np.clip(corrected, single, np.minimum(self.count * single, 1.0))
        single = np.where(statistics > 0, single / 2, 1 - single / 2)
        return np.clip(np.where(statistics > 0, corrected, beyond), single, np.minimum(self.count * single, 1.0))

    def critical_values(self, df: Array, level: float) -> Array:
        """(n,): the multiple of each standard error for two-sided intervals that all cover at this level."""
        distinct, places = np.unique(df, return_inverse=True)
        low, high = (wald.critical_value(distinct, own) for own in (level, 1 - (1 - level) / self.count))
        for _ in range(24):
            middle = (low + high) / 2
            is_short = self.p_values(middle, distinct, is_two_sided=True) > 1 - level
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.asarray((low + high) / 2)[places]

    def _beyond(self, histogram: tuple[Array, Array], thresholds: Array, df: Array) -> Array:
        """(n,): the probability that r times a projection with this histogram exceeds each threshold."""
        projections, shares = histogram
        squares, df = (thresholds[:, None] / projections) ** 2, df[:, None]
        is_normal = np.broadcast_to(np.isinf(df), squares.shape)
        tail = np.empty_like(squares)
        tail[is_normal] = special.chdtrc(self.rank, squares[is_normal])
        tail[~is_normal] = special.fdtrc(
            self.rank, np.broadcast_to(df, squares.shape)[~is_normal], squares[~is_normal] / self.rank
        )
        is_positive = projections > 0
        return np.asarray(np.where(thresholds[:, None] >= 0, tail * is_positive, 1 - tail * ~is_positive) @ shares)


def _root(correlation: Array) -> Array:
    """L (n, d), by Cholesky's method with the dependent statistics passed over. Unlike eigenvectors, it is unique."""
    rest, columns = correlation.copy(), []
    for at in range(len(rest)):
        if rest[at, at] > DEPENDENT:
            columns.append(rest[:, at] / np.sqrt(rest[at, at]))
            rest -= np.outer(columns[-1], columns[-1])
    return np.column_stack(columns)


def _directions(span: slice, dimensions: int) -> Array:
    """These points (n, dimensions) of a fixed sequence that covers the sphere evenly, from the roots of the primes."""
    numbers = np.arange(2, 10 * dimensions + 10)
    primes = numbers[(numbers[:, None] % numbers[:64] == 0).sum(1) == (numbers < 66)][:dimensions]
    uniform = (np.arange(span.start, span.stop)[:, None] + 0.5) * np.sqrt(primes) % 1
    normal = special.ndtri(np.abs(2 * uniform - 1).clip(1e-12, 1 - 1e-12))
    return np.asarray(normal / np.linalg.norm(normal, axis=1, keepdims=True))


def _histogram(values: Array) -> Array:
    """(2, BINS): the count and the sum of the values in each bin."""
    bins = ((values.ravel() + 1) * (BINS / 2)).astype(int).clip(0, BINS - 1)
    return np.array([np.bincount(bins, minlength=BINS), np.bincount(bins, values.ravel(), BINS)])
