"""The binomial and beta-binomial distributions."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gcr_cli.families.counts import PlainCounts, log_factorial
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.rising import log_rising


@dataclass(frozen=True)
class Binomial(PlainCounts):
    """Coordinate: the logit of the probability of success."""

    probability: Array
    trials: Array

    def moments(self) -> tuple[Array, Array]:
        return self.trials * self.probability, self.trials * self.probability * (1 - self.probability)

    def ceiling(self) -> Array:
        return self.trials

    def log_probability(self, y: Array) -> Array:
        failures = np.maximum(self.trials - y, 0)
        ways = special.gammaln(self.trials + 1) - log_factorial(y) - log_factorial(failures)
        return np.where(y <= self.trials, ways + self._log_kernel(y, failures), -np.inf)

    def _log_kernel(self, y: Array, failures: Array) -> Array:
        return y * np.log(self.probability) + failures * np.log1p(-self.probability)

    def jet(self, y: Array) -> Jet:
        mean, variance = self.moments()
        return Jet.of(self.log_probability(y), [y - mean], [-variance])

    def mean_coordinate(self) -> tuple[Array, Array]:
        first = 1 / (self.probability * (1 - self.probability))
        return first, (2 * self.probability - 1) * first**2

    def tail_probability(self, y: Array, upper: bool) -> Array:
        failures = np.maximum(self.trials - y, 1e-300)
        if upper:
            return np.where(y < self.trials, special.betainc(y + 1, failures, self.probability), 0.0)
        return special.betainc(failures, y + 1, 1 - self.probability)

    def log_survival_derivative(self, y: Array) -> Jet:
        return self.jet(y) + Jet.of(np.log((self.trials - y) * self.probability), [1 - self.probability], [0.0])

    def log_squared_modulus(self, sines: Array) -> Array:
        return self.trials * np.log1p(-4 * self.probability * (1 - self.probability) * sines)


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """An overdispersed binomial, for predictions and simulation only."""

    correlation: Array  # between two trials

    def moments(self) -> tuple[Array, Array]:
        mean, variance = super().moments()
        return mean, variance * (1 + (self.trials - 1) * self.correlation)

    def window(self) -> tuple[Array, Array]:
        return np.zeros_like(self.trials), self.trials

    def wide(self, widths: Array) -> Array:
        return np.zeros(len(widths), bool)  # it has no closed tail

    def _log_kernel(self, y: Array, failures: Array) -> Array:
        """The log probability without the binomial coefficient.

        It is the binomial's, plus rising factorials that vanish with the correlation. The usual difference of log-betas
        loses its digits there.
        """
        tau = self.correlation / (1 - self.correlation)
        rising = log_rising(y, tau / self.probability) + log_rising(failures, tau / (1 - self.probability))
        return super()._log_kernel(y, failures) + (rising - log_rising(self.trials, tau))
