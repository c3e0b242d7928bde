"""Continuous distributions that are given by a mean and a variance, for the moment methods' draws and scores."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from gcr_cli.families.distribution import Distribution
from gcr_cli.numerics.arrays import Array

LARGEST_BETA_PHI = 0.99  # at 1 a share is always 0 or 1, and no share varies more


@dataclass(frozen=True)
class Matched(Distribution):
    """A distribution with a given mean and variance (n,), whose standardised shape may differ from row to row."""

    mean: Array
    variance: Array

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.variance

    def log_probability(self, y: Array) -> Array:
        raise NotImplementedError("This distribution serves only for draws, and gives the data no probability.")

    def shapes(self) -> Array:
        """(n, d): on a log scale, the numbers that fix each row's distribution up to its unit."""
        return np.log(self.variance / self.mean**2)[:, None]

    def of_shapes(self, shapes: Array) -> Self:
        return replace(self, mean=np.ones(len(shapes)), variance=np.exp(shapes[:, 0]))

    @abstractmethod
    def from_latent(self, z: Array) -> Array: ...


@dataclass(frozen=True)
class InverseGaussian(Matched):
    def log_probability(self, y: Array) -> Array:
        phi = self.variance / self.mean**3
        return -0.5 * (np.log(2 * np.pi * phi * y**3) + (y / self.mean - 1) ** 2 / (phi * y))

    def from_latent(self, z: Array) -> Array:
        """By bisection on log(y/mean), since SciPy's quantile fails far out and where the variance is small."""
        cv = np.sqrt(self.variance) / self.mean
        reach = 2 * np.arcsinh(cv * (np.abs(z) + 4) / 2)
        low, high, log_tail = -reach, reach, special.log_ndtr(-np.abs(z))
        for _ in range(45):
            middle = (low + high) / 2
            centred = 2 * np.sinh(middle / 2) / cv
            # Either tail is exp(−centred²/2) times a sum that cannot overflow.
            reflected = special.erfcx(np.sqrt(2) * np.cosh(middle / 2) / cv)
            inner = np.where(z < 0, -centred, centred) / np.sqrt(2)
            tail = special.erfcx(np.maximum(inner, -25)) + np.where(z < 0, reflected, -reflected)
            is_more = np.log(np.maximum(tail, 1e-300) / 2) - np.minimum(inner**2, 625) > log_tail
            is_above = is_more == (z < 0)
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return self.mean * np.exp((low + high) / 2)


@dataclass(frozen=True)
class GammaWithZeros(Matched):
    """A gamma mixed with a mass at 0, which is that of a Tweedie distribution if 1 < `power` < 2, and else none."""

    power: float

    def from_latent(self, z: Array) -> Array:
        squared_cv = self.variance / self.mean**2
        positive = -np.expm1(-1 / (squared_cv * (2 - self.power))) if 1 < self.power < 2 else 1.0
        shape = 1 / ((1 + squared_cv) * positive - 1)
        above = np.minimum(special.ndtr(-z) / positive, 1.0)
        return special.gammainccinv(shape, above) * self.mean / (positive * shape)


@dataclass(frozen=True)
class Beta(Matched):
    def _phi(self) -> Array:
        return np.minimum(self.variance / (self.mean * (1 - self.mean)), LARGEST_BETA_PHI)

    def shapes(self) -> Array:
        return np.column_stack([special.logit(self.mean), special.logit(self._phi())])

    def of_shapes(self, shapes: Array) -> Self:
        mean, phi = special.expit(shapes.T)
        return replace(self, mean=mean, variance=phi * mean * (1 - mean))

    def from_latent(self, z: Array) -> Array:
        size = 1 / self._phi() - 1
        return special.betaincinv(size * self.mean, size * (1 - self.mean), special.ndtr(z))


@dataclass(frozen=True)
class Empirical(Distribution):
    """Each row's mean, plus its standard deviation times one of the standardised residuals that were observed."""

    mean: Array
    sd: Array
    residuals: Array  # (1, r) in order, with mean 0 and variance 1

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.sd**2

    def log_probability(self, y: Array) -> Array:
        raise NotImplementedError("This distribution serves only for draws.")

    def from_latent(self, z: Array) -> Array:
        count = self.residuals.shape[1]
        return self.mean + self.sd * np.interp(special.ndtr(z) * count - 0.5, np.arange(count), self.residuals[0])
