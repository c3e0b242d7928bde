"""The cumulative-link distribution of an ordered response."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gcr_cli.families.distribution import Discrete
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.normal import FAR, log_density, log_interval, quantile_of_tail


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
        return log_interval(self.cut(y - 1).value, self.cut(y).value).reshape(np.broadcast(y, self.predictor).shape)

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


def interval_jet(lower: Jet, upper: Jet) -> Jet:
    """log P(lower < Z ≤ upper) for a standard normal Z."""
    value = log_interval(lower.value, upper.value)
    at_lower, at_upper = (np.exp(log_density(end.value) - value) for end in (lower, upper))
    result = upper.apply(value, at_upper, -upper.value * at_upper)
    result += lower.apply(np.zeros_like(value), -at_lower, lower.value * at_lower)
    result.hessian -= result.outer()
    return result
