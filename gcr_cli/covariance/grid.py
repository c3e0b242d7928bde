"""Stores the pair covariates once for all clusters, where these share a small grid of visits.

A visit is one combination of the inputs of the pair covariates. Each cluster's matrix is the grid's, with rows of the
identity at the visits that it missed, and a pattern is a set of visits attended. The covariates are one sparse matrix
over the E pairs of the G visits, so nothing grows as patterns times parameters times pairs.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from gcr_cli.covariance.layout import DENSE_CELLS, Layout, PatternMatrices
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, diagonal, group_codes, inner_products, unique_rows

FEWEST_TERMS = 6  # with fewer, each pattern's own covariates cost little
MOST_VISITS = 64  # sums over two pairs of visits take memory of the fourth power
MOST_PADDING = 4  # the factor by which the visits missed may lengthen a large batch
LOOKUP_COST = 300  # multiplications in a matrix product that take as long as looking up such a sum


def shared_visits(batch: Design) -> Array | None:
    """Each row's visit (n,); None if a cluster repeats one, or if a grid would cost more than it saves."""
    count, inputs = len(batch.pair_columns.names), [column.data for column in batch.pair_inputs.values()]
    if count < FEWEST_TERMS or not inputs or not 1 < batch.sizes[-1] <= MOST_VISITS:
        return None
    first, visits = group_codes(*inputs)
    width = len(first)
    if width > MOST_VISITS or width**4 / 4 > _dense_cost(count, float(batch.sizes[-1])):
        return None
    if batch.n_clusters * width > max(MOST_PADDING * batch.n_rows, DENSE_CELLS / width):
        return None
    return visits if np.bincount(batch.cluster_of_rows() * width + visits).max() == 1 else None


def _dense_cost(count: int, size: float) -> float:
    """The multiplications in tr(A W_q B W_r) for one pattern, by products of full matrices."""
    return count**2 * size**2 + 2 * count * size**3


class GridLayout(Layout):
    """A layout whose classes are the rows, each at the place of its visit. W_q is the grid's matrix of covariate q."""

    def __init__(self, batch: Design, visits: Array) -> None:
        self.merges, self.adders, self.sizes = [], [], [np.ones(batch.n_rows)]
        self.n_clusters, self.cluster = batch.n_clusters, batch.cluster_of_rows()
        self.width = width = int(visits.max()) + 1
        self.slot = self.cluster * width + visits
        self.padded = not np.array_equal(self.slot, np.arange(self.n_clusters * width))
        rows = self.scatter(np.arange(batch.n_rows) + 1.0).astype(np.int64) - 1  # (k, G), −1 where missed
        first, self.pattern = unique_rows(1.0 * (rows >= 0))
        if len(first) == self.n_clusters:
            first = self.pattern = np.arange(self.n_clusters)
        self._set_shapes(1.0 * (rows[first, :, None] >= 0), visits)

        # Each pair of visits that some cluster attended takes its covariates from that cluster's rows.
        rows = rows[first]
        a, b = np.nonzero(np.triu(self.attended.any(0), 1))
        pattern = (self.real[:, a] & self.real[:, b]).argmax(0)
        try:
            values = batch.pair_covariates(rows[pattern, a], rows[pattern, b])
        except InputError:  # which is raised again with all the rows at fault, and not only with these
            for _, earlier, later in batch.pairs.chunks():
                batch.pair_covariates(earlier, later)
            raise
        is_used = values.any(1)
        self.ends = a[is_used], b[is_used]  # the visits (E,) of the pairs with some covariate
        self.by_pair, self.count = sparse.csr_array(values[is_used]), values.shape[1]  # (E, q)
        self.by_term = self.by_pair.T.tocsr()  # (q, E)

    @cached_property
    def attended(self) -> Array:
        """(u, G, G): 1 where a pattern has both visits, and else 0."""
        return 1.0 * (self.real[:, :, None] & self.real[:, None])

    @property
    def covariates(self) -> PatternMatrices:  # type: ignore[override]
        """Every pattern's own matrices in full, which are never kept."""
        main = self.attended[:, None] * self.full_matrices()
        return PatternMatrices(main, np.empty((*main.shape[:3], 0)))

    @property
    def n_stored(self) -> int:
        return self.attended.size + self.by_pair.nnz

    def largest_covariates(self) -> Array:
        return np.abs(self.by_pair.toarray()).max(0, initial=0.0)

    def full_matrices(self, directions: Array | None = None) -> Array:
        """Each W_q (q, G, G); or with `directions` (q, d), each Σ direction_q W_q (d, G, G)."""
        values = self.by_term.toarray() if directions is None else (self.by_pair @ directions).T
        matrices, (a, b) = np.zeros((len(values), self.width, self.width)), self.ends
        matrices[:, a, b] = matrices[:, b, a] = values
        return matrices

    def combine(self, alpha: Array, on_diagonal: Array | float) -> PatternMatrices:
        main = self.attended * self.full_matrices(alpha[:, None])
        diagonal(main)[...] += on_diagonal
        return PatternMatrices(main, self.multiplicity)

    def traces(self, matrices: Array) -> Array:
        """tr(B W_q) for each B of (c, G, G), which must be 0 at the visits missed: (c, q)."""
        a, b = self.ends
        return (self.by_term @ (matrices[:, a, b] + matrices[:, b, a]).T).T

    def trace_products(self, left: Array, right: Array) -> Array:
        """Σ tr(A W_q B W_r) over the symmetric A of `left` and B of `right` (u, G, G), 0 at the visits missed: (q, q).

        It is linear in the sums over patterns of A_ad B_bc, which one matrix product gives for all parameters.
        """
        rows, columns = np.triu_indices(self.width)
        if len(left) * _dense_cost(self.count, self.width) < len(rows) ** 2 * (len(left) + LOOKUP_COST):
            full = self.full_matrices()
            return inner_products(left[:, None] @ full, full @ right[:, None])
        sums = left[:, rows, columns].T @ right[:, rows, columns]
        sums = (sums + sums.T).ravel()
        cell, (a, b) = np.empty((self.width, self.width), np.int64), self.ends
        cell[rows, columns] = cell[columns, rows] = np.arange(len(rows))
        of_a, of_b = cell[a] * len(rows), cell[b]
        of_pairs = sums.take(of_a[:, b] + of_b[:, a]) + sums.take(of_a[:, a] + of_b[:, b])
        return self.by_term @ (self.by_term @ of_pairs).T
