"""The correlation matrices that odds ratios give. They depend on the means, so no two clusters share one."""

from __future__ import annotations

import numpy as np

from gcr_cli.covariance.layout import Layout, PatternMatrices
from gcr_cli.covariance.matrices import LayoutMatrices
from gcr_cli.design.design import Design
from gcr_cli.numerics.arrays import Array, diagonal, summing_matrix
from gcr_cli.numerics.two_by_two import TwoByTwo


def pair_covariates(batch: Design, first: Array, second: Array) -> Array:
    """(pairs, q), also where there are no pairs or no terms."""
    count = len(batch.pair_columns.names)
    return batch.pair_covariates(first, second) if len(first) and count else np.zeros((len(first), count))


class Pairs:
    """The pairs of a batch, with their covariates and layout, none of which depend on θ."""

    def __init__(self, batch: Design) -> None:
        self.cluster, self.first, self.second = batch.pairs.all()
        self.covariates = pair_covariates(batch, self.first, self.second)
        self.by_cluster = summing_matrix(self.cluster, batch.n_clusters)
        self.by_first, self.by_second = (summing_matrix(rows, batch.n_rows) for rows in (self.first, self.second))
        # A covariate that differs between all clusters gives each a matrix of its own.
        self.layout = Layout(batch, lambda first, _: first[:, None] + 1.0, 1, [])
        self._above = self.layout.locate(self.first, self.second)[0][0]
        self._below = self.layout.locate(self.second, self.first)[0][0]

    @staticmethod
    def of(batch: Design) -> Pairs:
        if "odds ratio pairs" not in batch.cache:
            batch.cache["odds ratio pairs"] = Pairs(batch)
        return batch.cache["odds ratio pairs"]

    def tables(self, mean: Array, alpha: Array) -> TwoByTwo:
        return TwoByTwo.of(mean[self.first], mean[self.second], np.dot(self.covariates, alpha))

    def to_matrices(self, above: Array, below: Array, on_diagonal: float) -> PatternMatrices:
        """Matrices with these entries (pairs,) at (first, second) and at (second, first)."""
        main = np.zeros((self.layout.n_patterns, self.layout.width, self.layout.width))
        main.ravel()[self._above], main.ravel()[self._below] = above, below
        diagonal(main)[...] = on_diagonal
        return PatternMatrices(main, self.layout.multiplicity)

    def to_rows(self, of_first: Array, of_second: Array) -> Array:
        """(n, q): each row's sum of its pairs' covariates, with the weights (pairs,) for its side of each pair."""
        first, second = (weights[:, None] * self.covariates for weights in (of_first, of_second))
        return self.by_first @ first + self.by_second @ second


class OddsRatioMatrices(LayoutMatrices):
    """R, with the pairs' tables. It holds no gradient: derivatives come from the tables."""

    def __init__(self, batch: Design, mean: Array, alpha: Array) -> None:
        self.of_pairs = pairs = Pairs.of(batch)
        self.alpha, self.tables = alpha, pairs.tables(mean, alpha)
        value = pairs.to_matrices(self.tables.correlation, self.tables.correlation, 1.0)
        no_gradient = PatternMatrices(value.main[:, None][:, :0], value.scalars[:, None][:, :0])
        super().__init__(batch, pairs.layout, value, no_gradient)
