"""The cumulative-link distribution of an ordered response."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gcr_cli.families.distribution import Discrete
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.narrow_intervals import NODES, is_narrow, log_quadrature
from gcr_cli.numerics.normal import FAR, log_density, log_interval, quantile_of_tail, unit_quadrature


@dataclass(frozen=True)
class Ordinal(Discrete):
    """Levels are scored 1 to C, and P(Y ≤ c) is the inverse link of threshold_c − predictor."""

    predictor: Array
    thresholds: Array  # (1, C − 1); two axes, since `take` indexes whatever has one
    link: str

    def window(self) -> tuple[Array, Array]:
        ones = np.ones_like(self.predictor)
        return ones, ones * (self.thresholds.size + 1)

    def moments(self) -> tuple[Array, Array]:
        scores = np.arange(1.0, self.thresholds.size + 2)
        probabilities = np.exp(self.take((slice(None), None)).log_probability(scores[None]))
        mean = probabilities @ scores
        return mean, (probabilities * (scores - mean[:, None]) ** 2).sum(1)

    def log_probability(self, y: Array) -> Array:
        lower, upper = self.cut(y - 1).value, self.cut(y).value
        result = log_interval(lower, upper)
        y, predictor = np.broadcast_arrays(y, self.predictor)
        if (narrow := is_narrow(lower, upper)).any():
            result[narrow] = replace(self, predictor=predictor.ravel()[narrow]).narrow_jet(y.ravel()[narrow]).value
        return result.reshape(y.shape)

    def narrow_jet(self, y: Array) -> Jet:
        """log P(Y = y) where the level's thresholds nearly meet.

        The coordinates are the lower threshold − predictor, and the gap between the two thresholds.
        """
        nodes, weights = unit_quadrature(NODES)
        below = y.astype(np.intp) - 2
        start, gap = self.thresholds[0, below] - self.predictor, np.diff(self.thresholds[0])[below]
        value, first, second = _log_link_density((start[:, None] + gap[:, None] * nodes).ravel(), self.link)
        along = np.tile(nodes, len(y))
        average = log_quadrature(
            Jet.of(value, [first, first * along], [second, second * along, second * along**2]), weights
        )
        return average + Jet.of(np.log(gap), [0.0, 1 / gap], [0.0, 0.0, -1 / gap**2])

    def cut(self, y: Array) -> Jet:
        """Φ⁻¹ P(Y ≤ y), flattened, in the coordinate threshold_y − predictor."""
        edges = np.concatenate([[-np.inf], self.thresholds[0], [np.inf]])
        x = (edges[y.astype(np.intp)] - self.predictor).ravel()
        inner = np.isfinite(x)
        result = Jet.constant(np.sign(x) * FAR, 1)
        result[inner] = _latent(x[inner], self.link)
        return result


def _latent(x: Array, link: str) -> Jet:
    if link == "probit":
        return Jet.of(x, [1.0], [0.0])
    if link == "logit":
        rest = special.expit(np.abs(x))
        tail = Jet.of(special.log_expit(-np.abs(x)), [np.where(x > 0, -rest, rest)], [-rest * (1 - rest)])
        return quantile_of_tail(tail, x > 0)
    hazard = np.exp(np.clip(x, -700, 20))
    return quantile_of_tail(Jet.of(-hazard, [-hazard], [-hazard]), np.ones(len(x), bool))


def _log_link_density(x: Array, link: str) -> tuple[Array, Array, Array]:
    """The log of the inverse link's derivative at `x` (n,), and the first two derivatives of that log."""
    if link == "probit":
        return log_density(x), -x, -np.ones_like(x)
    if link == "logit":
        value = special.log_expit(x) + special.log_expit(-x)
        return value, -np.tanh(x / 2), -2 * np.exp(value)
    hazard = np.exp(np.minimum(x, 700))
    return x - hazard, 1 - hazard, -hazard
