"""The Poisson and negative binomial distributions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gcr_cli.families.counts import FEW_TERMS, PlainCounts, log_factorial
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.rising import log_gap, log_rising, log_rising_derivatives

TAU_STEP = 0.01  # in log τ


@dataclass(frozen=True)
class Poisson(PlainCounts):
    """Coordinate: log rate."""

    rate: Array

    def moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def log_probability(self, y: Array) -> Array:
        return y * np.log(self.rate) - self.rate - log_factorial(y)

    def jet(self, y: Array) -> Jet:
        return Jet.of(self.log_probability(y), [y - self.rate], [-self.rate])

    def mean_coordinate(self) -> tuple[Array, Array]:
        return 1 / self.rate, -1 / self.rate**2

    def tail_probability(self, y: Array, upper: bool) -> Array:
        return (special.gammainc if upper else special.gammaincc)(y + 1, self.rate)

    def log_survival_derivative(self, y: Array) -> Jet:
        return self.jet(y) + Jet.of(np.log(self.rate), [1.0], [0.0])

    def log_squared_modulus(self, sines: Array) -> Array:
        return -4 * self.rate * sines


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Variance rate + τ rate². Coordinates: log rate and log τ."""

    tau: Array | float

    def moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate * (1 + self.tau * self.rate)

    def reach(self) -> Array:
        return super().reach() + 25 * self.tau * self.rate

    def log_probability(self, y: Array) -> Array:
        if self._has_short_table(y):
            rising = self._running(np.log1p(self._steps(y)), y)
        else:
            rising = log_rising(y, np.asarray(self.tau))
        log_variance_ratio = np.log1p(self.tau * self.rate)
        return rising - log_factorial(y) + y * np.log(self.rate) - (y + 1 / self.tau) * log_variance_ratio

    def jet(self, y: Array) -> Jet:
        if not self._has_short_table(y):
            rising_first, rising_second = log_rising_derivatives(*np.broadcast_arrays(y, self.tau))
        else:
            steps = self._steps(y)
            rising_first, rising_second = (
                self._running(steps / (1 + steps), y),
                self._running(steps / (1 + steps) ** 2, y),
            )
        excess = self.tau * self.rate
        shrink, gap = 1 / (1 + excess), log_gap(excess) / self.tau
        residual = (y - self.rate) * shrink
        return Jet.of(
            self.log_probability(y),
            [residual, rising_first + gap - y * excess * shrink],
            [
                -self.rate * (1 + self.tau * y) * shrink**2,
                -residual * excess * shrink,
                rising_second - gap - residual * excess * shrink,
            ],
        )

    def tail_probability(self, y: Array, upper: bool) -> Array:
        """By the incomplete beta function, in whichever form has its argument far from 1 and so keeps its digits."""
        count, size, excess = np.broadcast_arrays(y + 1, 1 / self.tau, self.tau * self.rate)
        result, mild = np.empty(count.shape), excess < 1e-3
        above, below = special.betainc, special.betaincc
        result[mild] = (above if upper else below)(count[mild], size[mild], excess[mild] / (1 + excess[mild]))
        count, size, excess = count[~mild], size[~mild], excess[~mild]
        result[~mild] = above(count, size, excess / (1 + excess)) if upper else above(size, count, 1 / (1 + excess))
        return result

    def log_survival_derivative(self, y: Array) -> Jet:
        """P(y) × rate × (1 + τy)/(1 + τ rate). Only its gradient is complete."""
        tau_y, excess = self.tau * y, self.tau * self.rate
        value = np.log(self.rate) + np.log1p(tau_y) - np.log1p(excess)
        return self.jet(y) + Jet.of(value, [1 / (1 + excess), tau_y / (1 + tau_y) - excess / (1 + excess)], [0.0] * 3)

    def log_squared_modulus(self, sines: Array) -> Array:
        return -np.log1p(4 * self.tau * self.moments()[1] * sines) / self.tau

    def _prefers_closed_form(self, y: Array) -> Array:
        return y > FEW_TERMS

    def _fill_further_derivatives(self, tail: Jet, y: Array, is_upper: Array) -> None:
        """The derivatives in log τ have no closed form. Five-point differences give them to about 1e-9."""
        neighbours = (replace(self, tau=self.tau * np.exp(steps * TAU_STEP)) for steps in (-2, -1, 1, 2))
        differences = np.array([shifted._log_tail_probability(y, is_upper) - tail.value for shifted in neighbours])
        tail.gradient[1] = np.array([1, -8, 8, -1]) @ differences / (12 * TAU_STEP)
        tail.hessian[1, 1] = np.array([-1, 16, 16, -1]) @ differences / (12 * TAU_STEP**2)

    def _has_short_table(self, y: Array) -> bool:
        return np.ndim(self.tau) == 0 and y.max(initial=0) < 1000 + 4 * y.size

    def _steps(self, y: Array) -> Array:
        return np.arange(int(y.max(initial=0))) * self.tau

    @staticmethod
    def _running(terms: Array, y: Array) -> Array:
        """Σ_{i<y} terms[i]. Unlike a difference of log-gammas, it stays accurate as τ nears 0."""
        return np.concatenate([[0.0], terms.cumsum()])[y.astype(np.intp)]
