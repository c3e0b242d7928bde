"""Matrices that are linear in α, on a grid of visits that all clusters share."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gcr_cli.covariance.grid import GridLayout
from gcr_cli.covariance.layout import PatternMatrices
from gcr_cli.covariance.matrices import AppliedDerivatives, LayoutMatrices
from gcr_cli.design.design import Design
from gcr_cli.numerics.arrays import Array


class GridMatrices(LayoutMatrices):
    """R = I + Σ α_q W_q at each cluster's visits. No method builds a pattern's own derivatives."""

    layout: GridLayout

    def __init__(self, batch: Design, layout: GridLayout, alpha: Array) -> None:
        self.pairs, self.layout, self.count, self.curvature = batch.pairs, layout, len(alpha), None
        self.value = layout.combine(alpha, 1.0)

    @property
    def gradient(self) -> PatternMatrices:  # type: ignore[override]
        return self.layout.covariates

    @cached_property
    def precision(self) -> Array:
        """R⁻¹ (u, G, G), with 0 at the visits missed."""
        return self._inverse.main * self.layout.attended

    def derivatives_times(self, vector: Array) -> Array:
        return self.derivatives_times_columns(vector[:, None])[:, 0]

    def derivatives_times_columns(self, values: Array) -> Array:
        return _each_times(self.layout, self.layout.full_matrices(), self.layout.scatter(values))

    def derivatives_on(self, values: Array) -> AppliedDerivatives:
        return GridDerivatives(self, values)

    def derivative_forms(self, values: Array, starts: Array) -> Array:
        coordinates = self.layout.scatter(values)
        return self.layout.traces(coordinates @ coordinates.mT)

    def derivative_products(self, values: Array, weights: Array, starts: Array) -> Array:
        return self.layout.trace_products(self.layout.outer(values, weights).main, self.precision)

    def information(self, weights: Array) -> Array:
        return self._half_traces(self.precision, weights)

    def gradient_gram(self, weights: Array) -> Array:
        layout = self.layout
        counts = (layout.real.T * layout.pattern_weights(weights)) @ layout.real
        return layout.by_term @ (layout.by_pair.toarray() * counts[layout.ends][:, None])

    def product_moments(self, weights: Array) -> tuple[Array, Array]:
        value = self.value.main * self.layout.attended
        return self._half_traces(value, weights), self.layout.pattern_weights(weights) @ self.layout.traces(
            value @ value
        )

    def entries(self, first: Array, second: Array) -> tuple[Array, Array]:
        visits = self.layout.slot % self.layout.width
        by_visits = np.ascontiguousarray(self.layout.full_matrices().transpose(1, 2, 0))
        return self.values(first, second), by_visits[visits[first], visits[second]]

    def _traces_with(self, stored: PatternMatrices) -> Array:
        return self.layout.traces(stored.main * self.layout.attended)

    def _half_traces(self, matrices: Array, weights: Array) -> Array:
        """½ Σ tr(B R_q B R_r) for the patterns' B (u, G, G): (q, q)."""
        return self.layout.trace_products(self.layout.pattern_weights(weights)[:, None, None] * matrices, matrices) / 2


class GridDerivatives(AppliedDerivatives):
    """Sums over clusters are taken for each pair of visits, and only then passed to the parameters."""

    matrices: GridMatrices

    @cached_property
    def _coordinates(self) -> Array:
        return self.matrices.layout.scatter(self.values)  # (k, G, c)

    def along(self, directions: Array) -> Array:
        layout = self.matrices.layout
        return _each_times(layout, layout.full_matrices(directions), self._coordinates)

    def forms(self, left: Array) -> Array:
        layout = self.matrices.layout
        return layout.traces(np.tensordot(layout.scatter(left), self._coordinates, ((0, 2), (0, 2))).transpose(1, 0, 2))

    def scaling_terms(self, others: Array, scales: Array, weights: Array) -> tuple[Array, Array]:
        """The columns enter only through each cluster's outer products, so they are summed out first."""
        layout = self.matrices.layout
        precision, scales = layout.per_cluster(self.matrices.precision), layout.scatter(scales)
        weighted = layout.scatter(others * weights[:, None])
        squares, products = weighted @ layout.scatter(others).mT, weighted @ self._coordinates.mT
        sums = np.zeros((scales.shape[2], layout.width, layout.width))
        for visit in range(layout.width):
            terms = np.flatnonzero(scales[:, visit].any(0))  # few, where each visit has its own variance
            scaled = scales[:, visit, terms, None] * precision[:, None, visit]
            sums[terms] += np.tensordot(scaled, products[:, visit], (0, 0))
        return np.tensordot(scales, (precision * squares) @ scales, ((0, 1), (0, 1))), layout.traces(sums)

    def grams(self, weights: Array) -> Array:
        layout, count = self.matrices.layout, self.values.shape[1]
        weighted, (a, b) = layout.scatter(self.values * weights[:, None]), layout.ends
        half = np.zeros((layout.count, count * count))
        for visit in np.unique(a):  # one at a time, so that the memory stays that of the result
            pairs = np.flatnonzero(a == visit)
            products = self._coordinates[:, b[pairs]].reshape(layout.n_clusters, -1).T @ weighted[:, visit]
            covariates = layout.by_pair[pairs]
            terms = np.unique(covariates.indices)
            half[terms] += covariates[:, terms].T @ products.reshape(len(pairs), -1)
        half = half.reshape(-1, count, count)
        return half + half.mT

    def squares(self, directions: Array) -> Array:
        layout, width = self.matrices.layout, self.matrices.layout.width
        full, precision = layout.full_matrices(directions), self.matrices.precision.reshape(layout.n_patterns, -1)
        middle = np.empty((layout.n_patterns, width, width))  # Σ_d R_d R⁻¹ R_d
        for visit in range(width):
            middle[:, visit] = precision @ (full[:, visit].T @ full.reshape(len(full), width**2)).reshape(-1, width)
        return np.tensordot(self._coordinates, layout.per_cluster(middle) @ self._coordinates, ((0, 1), (0, 1)))


def _each_times(layout: GridLayout, matrices: Array, coordinates: Array) -> Array:
    """Each of the grid's `matrices` (d, G, G) times the clusters' columns (k, G, c): (n, c, d)."""
    clusters, width, count = coordinates.shape
    products = coordinates.mT.reshape(-1, width) @ matrices.transpose(1, 2, 0).reshape(width, -1)
    return layout.gather(products.reshape(clusters, count, width, len(matrices)).transpose(0, 2, 1, 3))
