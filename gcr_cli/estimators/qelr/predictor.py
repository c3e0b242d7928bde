"""Predictions from qelr."""

from __future__ import annotations

import numpy as np
from scipy import special

from gcr_cli import limits, notices
from gcr_cli.covariance.layout import PairFunction
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.estimators.predictor import Prediction, Predictor, Sampler
from gcr_cli.estimators.qelr import joint
from gcr_cli.estimators.qelr.equations import conditional_design
from gcr_cli.families.binomial import Binomial
from gcr_cli.families.distribution import Distribution
from gcr_cli.numerics.arrays import Array, diagonal, starts_of


class QelrPredictor(Predictor):
    def review(self, clusters: Clusters) -> None:
        if self.model.spec.method == "firth":
            notices.warn(
                "firth-separation",
                "Firth's estimates are finite under separation, but a separated term's sandwich standard error is too "
                "small, since its residuals are all near 0. Read that term for its direction only.",
            )

    def _moments(self, design: Design, with_gradient: bool = False) -> tuple[Array, Array, Array]:
        """Each row's mean and gradient, and every pair's E[y_j y_k] in the design's order."""
        means, gradients, products = [], [], []
        for stack in joint.stacks(design, self.theta):
            second, gradient = joint.moments(stack, with_gradient)
            means.append(diagonal(second).ravel())
            gradients.append(gradient.reshape(-1, len(self.theta)))
            products.append(second[:, *np.tril_indices(stack.size, -1)].ravel())
        return (np.clip(np.concatenate(means), 1e-15, 1 - 1e-15), np.concatenate(gradients), np.concatenate(products))

    def mean(self, design: Design) -> tuple[Array, Array]:
        if not self.model.parameters.indices("correlation"):
            return super().mean(design)
        return self._moments(design, with_gradient=True)[:2]

    def difference_step(self, design: Design) -> float:
        """A long step where the means are sampled, since they move in jumps that would swamp a short difference."""
        is_sampled = self.model.parameters.size("correlation") and design.sizes[-1] > limits.EXACT_CLUSTER
        return 0.1 if is_sampled else super().difference_step(design)

    def marginal(self, design: Design) -> Distribution:
        means = self._moments if self.model.parameters.indices("correlation") else self.mean
        return Binomial(means(design)[0], design.trials)

    def _conditional_probabilities(self, design: Design) -> Array:
        predictors = [
            conditional_design(self.model, batch)(self.theta) for batch in self.model.structure.batches(design)
        ]
        return np.clip(special.expit(np.concatenate(predictors)), 1e-15, 1 - 1e-15)

    def conditional(self, design: Design) -> Distribution:
        return Binomial(self._conditional_probabilities(design), design.trials)

    def prediction(self, design: Design) -> Prediction:
        probabilities, batches = self._conditional_probabilities(design), self.model.structure.batches(design)
        matrix = np.concatenate([conditional_design(self.model, batch).matrix for batch in batches])
        gradients = (probabilities * (1 - probabilities))[:, None] * matrix
        return Prediction(Binomial(probabilities, design.trials), gradients)

    def correlations(self, batch: Design) -> PairFunction:
        mean, _, products = self._moments(batch)
        sd, position = np.sqrt(mean * (1 - mean)), np.arange(batch.n_rows) - batch.per_row(batch.starts[:-1])
        before = starts_of(position)  # the pairs whose later row comes before this one

        def correlation(first: Array, second: Array) -> Array:
            return (products[before[second] + position[first]] - mean[first] * mean[second]) / (sd[first] * sd[second])

        return correlation

    def residual_factors(self, design: Design) -> tuple[Array, Array]:
        return design.response - self._conditional_probabilities(design), design.response

    def sampler(self, design: Design) -> Sampler:
        stacks = list(joint.stacks(design, self.theta))
        return lambda generator: np.concatenate([joint.draw(stack, generator) for stack in stacks])
