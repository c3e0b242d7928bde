"""A quick proof that the mean's terms do not separate the responses, once the clusters are counted anew.

Estimating equations with a working correlation can have a finite root although the data are separated, so finding a
root proves nothing. By Stiemke's lemma, there is no separation if some residuals with the signs of y − μ are orthogonal
to the design. Such residuals are u − |u| x'Δ, where u = y − μ and Δ is the weighted regression that makes them
orthogonal, provided that |x'Δ| < 1 in every row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gcr_cli.design.clusters import LocalClusters
from gcr_cli.design.design import Design
from gcr_cli.families.links import Link
from gcr_cli.numerics.arrays import Array

LARGEST_SHIFT = 0.9  # of x'Δ. Separation by one level gives exactly 1, which rounding must not pass


@dataclass(frozen=True)
class Overlap:
    """For k clusters and p terms of the mean."""

    clusters: LocalClusters
    sums: Array  # (k, p): Σ u x
    grams: Array  # (k, p × p): Σ |u| x x'

    @staticmethod
    def of(clusters: LocalClusters, link: Link, beta: Array) -> Overlap:
        """Any β serves, and one near the estimate proves most."""

        def by_cluster(batch: Design) -> tuple[Array, Array]:
            matrix = batch.mean.matrix
            residuals = batch.row_weights * (batch.response - batch.trials * link.inverse(batch.mean(beta))[0])
            grams = [batch.cluster_sums(matrix, np.abs(residuals) * column) for column in matrix.T]
            return batch.cluster_sums(matrix, residuals), np.hstack(grams)

        return Overlap(clusters, *map(np.vstack, zip(*clusters.map(by_cluster), strict=True)))

    def is_certain(self, frequencies: Array) -> bool:
        """True only if the clusters, counted so many times (k,), are not separated."""
        sums = frequencies @ self.sums
        shift = np.linalg.solve((frequencies @ self.grams).reshape(len(sums), len(sums)), sums)
        return all(np.abs(batch.mean.matrix @ shift).max() < LARGEST_SHIFT for batch in self.clusters.batches)
