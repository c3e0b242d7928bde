"""How much the CR2 covariance itself varies under the working model, which sets its degrees of freedom.

P_ij is the covariance of the adjusted scores of clusters i and j. For contrasts L and B_ij = L P_ij L', the
variance of the trace of the estimate is Σ tr(B_ij²) + (tr B_ij)². Off the diagonal P_ij = F_i diag(signs) F_j',
so the sum over all pairs comes from Σ F_i ⊗ F_i, less the terms with i = j.

There are two ways to keep this: `ClusterMoments`, whose size follows the clusters, and `SummedMoments`,
whose size is about p⁴/8. The mean is in coordinates in which Σ w D'V⁻¹D = I and
Ω = Σ w² D'V⁻¹D is diagonal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli.numerics.arrays import Array, spans

# Past this, a cluster's F is so large that taking its own term out of a sum would leave only rounding error.
# Leverages add up to p, so about p clusters at most are steep, and they are paired one by one.
STEEP = 30.0
CELLS = 2_000_000  # in one working array


@dataclass(frozen=True)
class ClusterMoments:
    """For k clusters, in each of which the design has rank r at most."""

    rows: Array  # (k, r, p): R, with R'R = D'V⁻¹D
    variances: Array  # (k, r, r): P_ii = w² R' this R
    score_derivatives: Array  # (k, r, r): G_i D_i = w R' this R
    weights: Array  # (k,)
    omega: Array  # (p,)
    weighted_rows: Array | None = None  # (k, r, p): T, in place of w R, where weights vary within clusters

    @staticmethod
    def numbers(clusters: int, rank: int, terms: int, by_row: bool = False) -> int:
        return clusters * ((1 + by_row) * rank * terms + 2 * rank**2 + 1)

    @staticmethod
    def joined(parts: Sequence[ClusterMoments]) -> ClusterMoments:
        names = ("rows", "variances", "score_derivatives", "weights")
        rows, variances, score_derivatives, weights = (
            np.concatenate([getattr(part, name) for part in parts]) for name in names
        )
        weighted = None if parts[0].weighted_rows is None else np.concatenate([part.weighted for part in parts])
        return ClusterMoments(rows, variances, score_derivatives, weights, parts[0].omega, weighted)

    def take(self, clusters: Array | slice) -> ClusterMoments:
        arrays = (self.rows, self.variances, self.score_derivatives, self.weights)
        rows, variances, score_derivatives, weights = (values[clusters] for values in arrays)
        weighted = None if self.weighted_rows is None else self.weighted_rows[clusters]
        return ClusterMoments(rows, variances, score_derivatives, weights, self.omega, weighted)

    @property
    def weighted(self) -> Array:
        """T (k, r, p), with T'R = D'V⁻¹WD."""
        return self.rows * self.weights[:, None, None] if self.weighted_rows is None else self.weighted_rows

    @property
    def steep(self) -> Array:
        """Marks (k,) the clusters with a leverage so near 1 that they must be paired one by one."""
        return np.abs(self.score_derivatives).max((1, 2)) > STEEP

    def expected(self) -> Array:
        """Σ P_ii (p, p)."""
        weighted = self.weighted
        return np.tensordot(weighted, self.variances @ weighted, ((0, 1), (0, 1)))

    def project(self, contrasts: Array, weighted: bool) -> tuple[Array, Array, Array]:
        """For sets of contrasts (n, q, p): B_ii (n, k, q, q), L F_i (n, k, q, x) and the signs (x,).

        Between two clusters stands Ω − w_i − w_j, which is ((Ω − w_i)(Ω − w_j) − w_i w_j)/Ω, and −1 without weights.
        """
        weighted_rows = self.weighted
        along = contrasts[:, None] @ weighted_rows.mT
        same_cluster, factors, ones = (
            along @ self.variances @ along.mT,
            along @ self.score_derivatives @ self.rows,
            np.ones_like(self.omega),
        )
        if not weighted:
            return same_cluster, factors, -ones
        root, weighted_factors = np.sqrt(self.omega), along @ self.score_derivatives @ weighted_rows
        return (
            same_cluster,
            np.concatenate([factors * root - weighted_factors / root, weighted_factors / root], -1),
            np.r_[ones, -ones],
        )

    def variance(self, contrasts: Array) -> Array:
        """(n,), for sets of contrasts (n, q, p)."""
        (count, _, terms), q = self.rows.shape, contrasts.shape[1]
        step = max(1, CELLS // (q * terms * max(count, terms)))
        return np.concatenate([np.empty(0), *(self._variance(contrasts[span]) for span in spans(len(contrasts), step))])

    def _variance(self, contrasts: Array) -> Array:
        weighted = self.weighted_rows is not None or bool((self.weights != 1).any())
        same_cluster, factors, signs = self.project(contrasts, weighted)
        (n, _, q, width), steep = factors.shape, self.steep
        mild, rest = factors[:, ~steep], factors[:, steep]
        total = _traces(same_cluster) - _traces(mild * signs @ mild.mT) + _traces(_between(rest, signs))
        for row in range(q):  # one row of Σ F ⊗ F at a time, which in full has (q x)² entries
            gram, partner = (
                (part[:, :, row].mT @ part.reshape(n, part.shape[1], q * width)).reshape(n, width, q, width)
                for part in (mild, rest)
            )
            partner = gram + 2 * partner
            total += np.einsum("nxby,nxby->n", gram * signs * signs[:, None, None], partner + partner.swapaxes(1, 3))
        return total


@dataclass(frozen=True)
class SummedMoments:
    """The variance as a quadratic form in the upper triangle of L'L."""

    form: Array  # (s, s), with s = p(p + 1)/2

    @staticmethod
    def numbers(terms: int) -> int:
        side = terms * (terms + 1) // 2
        return side * (side + 1) // 2

    def variance(self, contrasts: Array) -> Array:
        """(n,), for sets of contrasts (n, q, p)."""
        first, second = np.triu_indices(contrasts.shape[2])
        result = np.empty(len(contrasts))
        for span in spans(len(contrasts), max(1, CELLS // contrasts.shape[2] ** 2)):
            triangle = (contrasts[span].mT @ contrasts[span])[:, first, second]
            result[span] = np.einsum("ns,ns->n", triangle @ self.form, triangle)
        return result


def moment_sums(clusters: ClusterMoments, weighted: bool) -> dict[str, Array]:
    """The sums over the clusters that are not steep, which `summed_moments` needs. They add up across batches."""
    terms, mild = len(clusters.omega), clusters.take(~clusters.steep)
    squares, gram = np.zeros((terms**2,) * 2), np.zeros((terms**2 * (1 + weighted),) * 2)
    for part in spans(len(mild.weights), max(1, CELLS // terms**2)):
        same_cluster, factors, signs = mild.take(part).project(np.eye(terms)[None], weighted)
        squares += _gram(same_cluster) - _gram(factors * signs @ factors.mT)
        gram += _gram(factors)
    return {"squares": squares, "gram": gram}


def summed_moments(sums: dict[str, Array], steep: ClusterMoments, weighted: bool) -> SummedMoments:
    """The moments of all clusters, from the total of `moment_sums` and the steep clusters themselves."""
    p = len(steep.omega)
    same_cluster, factors, signs = steep.project(np.eye(p)[None], weighted)
    gram, partner = (
        part.reshape(p, len(signs), p, len(signs)) for part in (sums["gram"], sums["gram"] + 2 * _gram(factors))
    )
    # Σ P_ij[a, b] P_ij[c, d], over all i and j
    products = (sums["squares"] + _gram(same_cluster) + _gram(_between(factors, signs))).reshape(p, p, p, p)
    products += np.tensordot(gram * signs * signs[:, None, None], partner, ((1, 3), (1, 3))).transpose(0, 2, 1, 3)
    form = products + products.transpose(1, 2, 3, 0)
    form = form + form.swapaxes(0, 1)
    form = form + form.swapaxes(2, 3)
    first, second = np.triu_indices(p)
    halves = np.where(first == second, 0.5, 1.0)
    triangle = form[first, second][:, first, second] * np.outer(halves, halves)
    return SummedMoments((triangle + triangle.T) / 2)


def _between(factors: Array, signs: Array) -> Array:
    """B_ij (n, k², q, q) of a few clusters, with 0 for i = j."""
    n, count, q, _ = factors.shape
    pairs = (factors * signs)[:, :, None] @ factors.mT[:, None]
    return (pairs * (1 - np.eye(count))[..., None, None]).reshape(n, count**2, q, q)


def _traces(matrices: Array) -> Array:
    """Σ tr(B²) + (tr B)² over the second axis of (n, k, q, q)."""
    return np.einsum("nkab,nkba->n", matrices, matrices) + (np.einsum("nkaa->nk", matrices) ** 2).sum(1)


def _gram(matrices: Array) -> Array:
    """Σ vec vec' over the second axis of (1, k, a, b)."""
    flat = matrices.reshape(matrices.shape[1], matrices.shape[2] * matrices.shape[3])
    return flat.T @ flat
