"""Predictions from the bivariate Poisson."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gcr_cli import notices
from gcr_cli.covariance.layout import PairFunction
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError
from gcr_cli.estimators.best_linear import BestLinearPredictor, within_range
from gcr_cli.estimators.pairwise import PairwisePredictor
from gcr_cli.estimators.predictor import Associations, Sampler
from gcr_cli.families.distribution import Distribution
from gcr_cli.families.poisson import Poisson
from gcr_cli.numerics.arrays import Array

if TYPE_CHECKING:
    from gcr_cli.estimators.bivariate_poisson.model import BivariatePoisson


@dataclass(frozen=True)
class BivariatePoissonPredictor(PairwisePredictor, BestLinearPredictor):
    model: BivariatePoisson

    def extremes(self, batch: Design) -> Array:
        """Over the batch's pairs, the least of λ/mean, of mean/λ, and of c."""
        mean, covariances = self.mean(batch)[0], self.associations(batch)
        least = np.full(3, np.inf)
        for _, first, second in batch.pairs.chunks():
            covariance = covariances(first, second)[0]
            share = 1 - covariance / np.minimum(mean[first], mean[second])
            least = np.minimum(least, [share.min(), 1 / share.max(), covariance.min()])
        return least

    def review(self, clusters: Clusters) -> None:
        if (
            self.model.parameters.indices("correlation")
            and min(clusters.map(lambda batch: self.extremes(batch)[2])) < 0
        ):
            notices.warn(
                "negative-covariance",
                "The fitted covariance is negative for some pairs. Every observed pair keeps a positive "
                "probability, but no bivariate Poisson distribution has such a covariance.",
            )

    def mean(self, design: Design) -> tuple[Array, Array]:
        mean, gradient = super().mean(design)
        if self.model.component:
            covariance, derivative, _ = self.model.covariance(self.block("correlation"))
            gradient[:, self.model.parameters.slices["correlation"]] = derivative
            mean = mean + covariance
        return mean, gradient

    def marginal(self, design: Design) -> Distribution:
        mean = self.mean(design)[0]
        if not mean.min() > 0:
            raise InputError("The negative covariance makes some means negative.", "Use `parameterization: marginal`.")
        return Poisson(mean)

    def associations(self, batch: Design) -> Associations:
        entries = super().associations(batch)

        def covariances(first: Array, second: Array) -> tuple[Array, Array]:
            gamma, gradient = entries(first, second)
            covariance, derivative, _ = self.model.covariance(gamma)
            return covariance, gradient * derivative[:, None]

        return covariances

    def correlations(self, batch: Design) -> PairFunction:
        covariances, sd = self.associations(batch), np.sqrt(self.mean(batch)[0])
        return lambda first, second: covariances(first, second)[0] / (sd[first] * sd[second])

    def standardised_correlations(self, design: Design) -> PairFunction | None:
        gamma, sd = super().standardised_correlations(design), self.standard_deviations(design)
        if gamma is None:
            return None
        return lambda first, second: self.model.covariance(gamma(first, second))[0] / (sd[first] * sd[second])

    def shifted(self, design: Design, shift: Array, left: Array) -> Distribution:
        mean = self.marginal(design).moments()[0]
        return Poisson(within_range(self.model.family, mean + np.sqrt(mean) * shift, mean))

    def sampler(self, design: Design) -> Sampler:
        """Sums of Poisson shocks: one a cluster, one for each pair's further covariance, and one a row."""
        unshared, common, shocks, done = self.mean(design)[0], [], [], 0
        for batch in self.model.batches(design):
            linked = len(batch.pairs) if self.model.parameters.size("correlation") else 0
            cluster, first, second = batch.pairs.at(np.arange(linked))
            covariance, least = (self.associations(batch)(first, second)[0], np.full(batch.n_clusters, np.inf))
            np.minimum.at(least, cluster, covariance)
            further = covariance - least[cluster]
            shocks.append(np.array([first + done, second + done, further])[:, further > 1e-12])
            common.append(np.where(np.isinf(least), 0.0, least))
            done += batch.n_rows
        shared, (*ends, further) = np.concatenate(common), np.concatenate(shocks, axis=1)
        members, sizes, n = np.concatenate(ends).astype(int), design.sizes, design.n_rows
        unshared = unshared - design.per_row(shared) - np.bincount(members, np.tile(further, 2), n)
        if shared.min() < 0 or unshared.min() < -1e-9:
            cause = (
                "a covariance is negative" if shared.min() < 0 else "a row's covariances add up to more than its mean"
            )
            raise InputError(
                f"This bivariate Poisson model has no joint distribution to draw from: {cause}, and shared Poisson "
                "parts cannot give that.",
                "Simulate from `estimator: copula`, or give other values with --truth.",
            )

        def draw(generator: np.random.Generator) -> Array:
            pairwise = np.bincount(members, np.tile(generator.poisson(further), 2), n)
            return (
                generator.poisson(np.maximum(unshared, 0))
                + np.repeat(generator.poisson(shared), sizes)
                + 1.0 * pairwise
            )

        return draw
