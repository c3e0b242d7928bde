"""Sums of the pair covariates over the pairs of each pattern of cluster, and the matrices that are made of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gcr_cli.covariance.grid import GridLayout
from gcr_cli.covariance.layout import Layout
from gcr_cli.design.design import Design
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.numerics.arrays import Array, summing_matrix
from gcr_cli.numerics.lanczos import largest_eigenvalues

MOST_DENSE_TERMS = 40  # up to which a matrix for each pattern is quicker than Lanczos's method


@dataclass(frozen=True)
class PairMoments(ABC):
    """Sums over the pairs in each of u patterns of cluster, for q pair covariates w.

    `factors` (3, u) combine each pattern's `gram`, its `row_gram` and the outer square of its `sums` into one matrix.
    """

    pattern: Array  # (k,)
    sizes: Array  # (u,)

    @staticmethod
    def of(predictor: Predictor, batch: Design) -> PairMoments:
        layout = predictor.model.structure.linearised(batch, predictor.block("correlation"))
        if layout is None:
            sizes, pattern = np.unique(batch.sizes, return_inverse=True)
            return NeighbourMoments(pattern, sizes)
        sizes = (layout.class_sizes * layout.real).sum(1)
        if isinstance(layout, GridLayout) and layout.count > MOST_DENSE_TERMS:
            return GridMoments(layout.pattern, sizes, layout)
        return LayoutMoments(layout.pattern, sizes, layout)

    @property
    @abstractmethod
    def sums(self) -> Array:
        """(u, q): Σ w."""

    @property
    @abstractmethod
    def gram(self) -> Array:
        """(u, q, q): Σ ww'."""

    @property
    @abstractmethod
    def row_gram(self) -> Array:
        """(u, q, q): the Gram matrix of each row's own Σ w."""

    @property
    def means(self) -> Array:
        return self.sums / np.maximum(self.sizes * (self.sizes - 1) / 2, 1)[:, None]

    def totals(self, values: Array) -> Array:
        """(u,) from (k,)."""
        return np.bincount(self.pattern, values, len(self.sizes))

    def summed(self, factors: Array) -> Array:
        """The sum (q, q) of the patterns' matrices."""
        grams = np.tensordot(factors[0], self.gram, 1) + np.tensordot(factors[1], self.row_gram, 1)
        return grams + (self.sums.T * factors[2]) @ self.sums

    def largest_eigenvalues(self, factors: Array, whitener: Array) -> Array:
        """(u,): that of B'MB, for each pattern's positive semidefinite matrix M and the `whitener` B (q, q)."""
        of_pairs, of_rows, of_sums = factors[..., None, None]
        matrices = of_pairs * self.gram + of_rows * self.row_gram + of_sums * self.sums[:, :, None] * self.sums[:, None]
        return np.linalg.eigvalsh(whitener.T @ matrices @ whitener)[:, -1]


class NeighbourMoments(PairMoments):
    """For ar1, which neighbouring rows decide."""

    @property
    def sums(self) -> Array:
        return self.sizes[:, None] - 1.0

    @property
    def gram(self) -> Array:
        return self.sums[..., None]

    @property
    def row_gram(self) -> Array:
        return np.maximum(4 * self.gram - 2, 0)


@dataclass(frozen=True)
class LayoutMoments(PairMoments):
    layout: Layout

    @cached_property
    def _root_sizes(self) -> Array:
        return np.sqrt(self.layout.class_sizes) * self.layout.real

    @cached_property
    def _by_row(self) -> Array:
        return np.einsum("uqab,ub->uqa", self.layout.covariates.main, self._root_sizes)

    @cached_property
    def sums(self) -> Array:
        return np.einsum("uqa,ua->uq", self._by_row, self._root_sizes) / 2

    @cached_property
    def gram(self) -> Array:
        covariates = self.layout.covariates
        main, scalars = covariates.main, covariates.scalars
        shape = (*main.shape[:2], -1)
        gram = main.reshape(shape) @ main.reshape(shape).mT
        if scalars.size:
            gram += (self.layout.multiplicity[:, None] * scalars).reshape(shape) @ scalars.reshape(shape).mT
        return gram / 2

    @cached_property
    def row_gram(self) -> Array:
        return self._by_row @ self._by_row.mT


@dataclass(frozen=True)
class GridMoments(LayoutMoments):
    """For many terms on a shared grid of visits, where `gram` and `row_gram` are too large to build."""

    layout: GridLayout

    @cached_property
    def sums(self) -> Array:
        return self.layout.traces(self.layout.attended) / 2

    def summed(self, factors: Array) -> Array:
        """With D the diagonal matrix of the visits attended, the Gram matrices are ½ tr(DW DW) and tr(DW D11'DW)."""
        attended, (of_pairs, of_rows, _) = self.layout.attended, factors[..., None, None]
        diagonals = attended * np.eye(self.layout.width)
        grams = self.layout.trace_products(diagonals, of_pairs / 2 * diagonals + of_rows * attended)
        return grams + (self.sums.T * factors[2]) @ self.sums

    def largest_eigenvalues(self, factors: Array, whitener: Array) -> Array:
        layout, (a, b) = self.layout, self.layout.ends
        covariates, sums, attended = layout.by_pair @ whitener, self.sums @ whitener, layout.attended[:, a, b]
        incidence = (summing_matrix(a, layout.width) + summing_matrix(b, layout.width)).toarray()  # (G, E)

        def multiply(vectors: Array, chosen: Array) -> Array:
            has_pair, total, (of_pairs, of_rows, of_sums) = attended[chosen], sums[chosen], factors[:, chosen, None]
            by_pair = (vectors @ covariates.T) * has_pair
            by_pair = of_pairs * by_pair + (of_rows * (by_pair @ incidence.T)) @ incidence * has_pair
            return by_pair @ covariates + of_sums * np.einsum("uq,uq->u", total, vectors)[:, None] * total

        return largest_eigenvalues(multiply, len(self.sizes), len(whitener))
