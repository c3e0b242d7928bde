"""Distributions of counts."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gcr_cli.families.distribution import GRID_CELLS, SMALL_TAIL, Discrete, Smooth
from gcr_cli.numerics.arrays import Array, ragged_range, spans, spans_by_cost, starts_of
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.rising import log_gap, log_rising, log_rising_slopes

WIDE = 400  # values in a window, from which closed forms beat a sum over them
FEW_TERMS = 24  # a sum of so many probabilities costs what a negative binomial's closed form does
TINY_TAIL = 1e-280  # a closed form nears underflow here, and sums in logs take over
TAU_STEP = 0.01  # in log τ


def _log_factorial(y: Array) -> Array:
    largest = int(y.max(initial=0))
    if largest < y.size and y.min() >= 0:
        return special.gammaln(np.arange(1, largest + 2))[y.astype(np.intp)]
    return special.gammaln(y + 1)


@dataclass(frozen=True)
class Counts(Discrete, Smooth):
    """Tails come from incomplete beta and gamma functions, whose cost does not grow with the count."""

    @abstractmethod
    def side(self, y: Array, upper: bool) -> Array:
        """P(Y > y) or P(Y ≤ y), which is smooth in y from 0 to below the ceiling."""

    @abstractmethod
    def closed_tail(self, y: Array) -> tuple[Jet, Array]:
        """`tail`, from `side`."""

    def survival(self, y: Array) -> Array:
        return self.side(y, upper=True)

    def wide(self, widths: Array) -> Array:
        return widths > WIDE

    def reach(self) -> Array:
        """How far past the mean, or past any value beyond it, the probability stays noticeable."""
        return 8 * np.sqrt(self.moments()[1]) + 14

    def ceiling(self) -> Array | float:
        return np.inf

    def window(self) -> tuple[Array, Array]:
        mean = self.moments()[0]
        return self._floor(mean), np.minimum(np.ceil(mean + self.reach()), self.ceiling())

    def support(self) -> tuple[Array | float, Array | float]:
        return 0.0, self.ceiling()

    def _floor(self, below: Array) -> Array:
        return np.maximum(np.floor(below - 9 * np.sqrt(self.moments()[1]) - 14), 0)

    def tail(self, y: Array) -> tuple[Jet, Array]:
        result, is_upper = self._impossible(len(y)), y >= self.ceiling()
        left = (y >= 0) & ~is_upper
        closed = np.flatnonzero(left & self._prefers_closed_form(y))
        if len(closed):
            result[closed], is_upper[closed] = self.take(closed).closed_tail(y[closed])
            left[closed] = result.value[closed] < np.log(TINY_TAIL)
        if left.any():
            result[left], is_upper[left] = self.take(left)._summed_tail(y[left])
        return result, is_upper

    def _prefers_closed_form(self, y: Array) -> Array | bool:
        return True

    def _impossible(self, size: int) -> Jet:
        return Jet.constant(np.full(size, -np.inf), len(self.take(slice(1)).jet(np.zeros(1)).gradient))

    def _summed_tail(self, y: Array) -> tuple[Jet, Array]:
        result = self._log_sum(self._floor(np.minimum(y, self.moments()[0])), y)
        is_upper = result.value > np.log1p(-SMALL_TAIL)
        if is_upper.any():
            far, first = self.take(is_upper), y[is_upper] + 1
            last = np.minimum(first + np.minimum(np.ceil(far.reach()), GRID_CELLS), far.ceiling())
            result[is_upper] = far._log_sum(first, last)
        return result, is_upper

    def _log_sum(self, first: Array, last: Array) -> Jet:
        """log P(first ≤ Y ≤ last)."""
        result = self._impossible(len(first))
        filled = np.flatnonzero(last >= first)
        lengths = (last - first + 1)[filled].astype(np.int64)
        for span in spans_by_cost(lengths, GRID_CELLS // 8):
            owner, step = ragged_range(lengths[span])
            rows = filled[span][owner]
            terms = self.take(rows).jet(first[rows] + step)
            result[filled[span]] = terms.log_sums(starts_of(lengths[span])[:-1], owner)
        return result


@dataclass(frozen=True)
class PlainCounts(Counts):
    """An exponential family in its first coordinate."""

    @abstractmethod
    def log_flow(self, y: Array) -> Jet:
        """The log of the derivative of P(Y > y) in the first coordinate."""

    @abstractmethod
    def log_squared_modulus(self, sines: Array) -> Array:
        """log |E exp(itY)|², given sin²(t/2)."""

    def squares(self) -> Array:
        """By Parseval's identity, with tan(t/2) = e^s. The trapezoidal rule in s is accurate to 1e-9."""
        sd = np.sqrt(self.moments()[1])
        steps = np.arange(-21 - np.log(sd.max()), 21, 0.25)
        sines, weights = special.expit(2 * steps), 0.25 / np.pi / np.cosh(steps)
        chunks = (self.take((span, None)) for span in spans(len(sd), GRID_CELLS // len(steps)))
        return np.concatenate([np.exp(own.log_squared_modulus(sines)) @ weights for own in chunks])

    def closed_tail(self, y: Array) -> tuple[Jet, Array]:
        """The derivatives in the first coordinate, and the mixed ones, follow from `log_flow`."""
        is_upper = y + 0.5 > self.moments()[0]
        value, flow = self._log_side(y, is_upper), self.log_flow(y)
        result = Jet.constant(value, len(flow.gradient))
        result.gradient[0] = np.where(is_upper, 1.0, -1.0) * np.exp(flow.value - value)
        self._fill_further_slopes(result, y, is_upper)
        result.hessian[0] = result.hessian[:, 0] = result.gradient[0] * (flow.gradient - result.gradient)
        return result, is_upper

    def _fill_further_slopes(self, tail: Jet, y: Array, is_upper: Array) -> None:
        """The derivatives that do not involve the first coordinate."""

    def _log_side(self, y: Array, is_upper: Array) -> Array:
        result = np.empty(len(y))
        for rows, upper in ((is_upper, True), (~is_upper, False)):
            result[rows] = self.take(rows).side(y[rows], upper)
        return np.log(np.maximum(result, TINY_TAIL / 2))


@dataclass(frozen=True)
class Poisson(PlainCounts):
    """Coordinate: log rate."""

    rate: Array

    def moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def log_probability(self, y: Array) -> Array:
        return y * np.log(self.rate) - self.rate - _log_factorial(y)

    def jet(self, y: Array) -> Jet:
        return Jet.of(self.log_probability(y), [y - self.rate], [-self.rate])

    def mean_coordinate(self) -> tuple[Array, Array]:
        return 1 / self.rate, -1 / self.rate**2

    def side(self, y: Array, upper: bool) -> Array:
        return (special.gammainc if upper else special.gammaincc)(y + 1, self.rate)

    def log_flow(self, y: Array) -> Jet:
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
        spread = np.log1p(self.tau * self.rate)
        return rising - _log_factorial(y) + y * np.log(self.rate) - (y + 1 / self.tau) * spread

    def jet(self, y: Array) -> Jet:
        if not self._has_short_table(y):
            slope, bend = log_rising_slopes(*np.broadcast_arrays(y, self.tau))
        else:
            steps = self._steps(y)
            slope, bend = self._running(steps / (1 + steps), y), self._running(steps / (1 + steps) ** 2, y)
        excess = self.tau * self.rate
        shrink, gap = 1 / (1 + excess), log_gap(excess) / self.tau
        residual = (y - self.rate) * shrink
        return Jet.of(
            self.log_probability(y),
            [residual, slope + gap - y * excess * shrink],
            [
                -self.rate * (1 + self.tau * y) * shrink**2,
                -residual * excess * shrink,
                bend - gap - residual * excess * shrink,
            ],
        )

    def side(self, y: Array, upper: bool) -> Array:
        """Of the two forms, that whose argument is far from 1 and so keeps its digits."""
        count, size, excess = np.broadcast_arrays(y + 1, 1 / self.tau, self.tau * self.rate)
        result, mild = np.empty(count.shape), excess < 1e-3
        above, below = special.betainc, special.betaincc
        result[mild] = (above if upper else below)(count[mild], size[mild], excess[mild] / (1 + excess[mild]))
        count, size, excess = count[~mild], size[~mild], excess[~mild]
        result[~mild] = above(count, size, excess / (1 + excess)) if upper else above(size, count, 1 / (1 + excess))
        return result

    def log_flow(self, y: Array) -> Jet:
        """P(y) × rate × (1 + τy)/(1 + τ rate). Only its gradient is complete."""
        own, excess = self.tau * y, self.tau * self.rate
        value = np.log(self.rate) + np.log1p(own) - np.log1p(excess)
        return self.jet(y) + Jet.of(value, [1 / (1 + excess), own / (1 + own) - excess / (1 + excess)], [0.0] * 3)

    def log_squared_modulus(self, sines: Array) -> Array:
        return -np.log1p(4 * self.tau * self.moments()[1] * sines) / self.tau

    def _prefers_closed_form(self, y: Array) -> Array:
        return y > FEW_TERMS

    def _fill_further_slopes(self, tail: Jet, y: Array, is_upper: Array) -> None:
        """Those in log τ have no closed form. Five-point differences give them to about 1e-9."""
        moved = (replace(self, tau=self.tau * np.exp(steps * TAU_STEP)) for steps in (-2, -1, 1, 2))
        rises = np.array([own._log_side(y, is_upper) - tail.value for own in moved])
        tail.gradient[1] = np.array([1, -8, 8, -1]) @ rises / (12 * TAU_STEP)
        tail.hessian[1, 1] = np.array([-1, 16, 16, -1]) @ rises / (12 * TAU_STEP**2)

    def _has_short_table(self, y: Array) -> bool:
        return np.ndim(self.tau) == 0 and y.max(initial=0) < 1000 + 4 * y.size

    def _steps(self, y: Array) -> Array:
        return np.arange(int(y.max(initial=0))) * self.tau

    @staticmethod
    def _running(terms: Array, y: Array) -> Array:
        """Σ_{i<y} terms[i]. Unlike a difference of log-gammas, it stays accurate as τ nears 0."""
        return np.concatenate([[0.0], terms.cumsum()])[y.astype(np.intp)]


@dataclass(frozen=True)
class Binomial(PlainCounts):
    """Coordinate: the logit of the chance."""

    chance: Array
    trials: Array

    def moments(self) -> tuple[Array, Array]:
        return self.trials * self.chance, self.trials * self.chance * (1 - self.chance)

    def ceiling(self) -> Array:
        return self.trials

    def log_probability(self, y: Array) -> Array:
        failures = np.maximum(self.trials - y, 0)
        ways = special.gammaln(self.trials + 1) - _log_factorial(y) - _log_factorial(failures)
        return np.where(y <= self.trials, ways + self._log_kernel(y, failures), -np.inf)

    def _log_kernel(self, y: Array, failures: Array) -> Array:
        return y * np.log(self.chance) + failures * np.log1p(-self.chance)

    def jet(self, y: Array) -> Jet:
        mean, variance = self.moments()
        return Jet.of(self.log_probability(y), [y - mean], [-variance])

    def mean_coordinate(self) -> tuple[Array, Array]:
        first = 1 / (self.chance * (1 - self.chance))
        return first, (2 * self.chance - 1) * first**2

    def side(self, y: Array, upper: bool) -> Array:
        failures = np.maximum(self.trials - y, 1e-300)
        if upper:
            return np.where(y < self.trials, special.betainc(y + 1, failures, self.chance), 0.0)
        return special.betainc(failures, y + 1, 1 - self.chance)

    def log_flow(self, y: Array) -> Jet:
        return self.jet(y) + Jet.of(np.log((self.trials - y) * self.chance), [1 - self.chance], [0.0])

    def log_squared_modulus(self, sines: Array) -> Array:
        return self.trials * np.log1p(-4 * self.chance * (1 - self.chance) * sines)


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
        """The binomial's, plus rising factorials that vanish with the correlation. Log-betas would cancel there."""
        tau = self.correlation / (1 - self.correlation)
        rising = log_rising(y, tau / self.chance) + log_rising(failures, tau / (1 - self.chance))
        return super()._log_kernel(y, failures) + (rising - log_rising(self.trials, tau))


@dataclass(frozen=True)
class ZeroInflated(Discrete, Smooth):
    """Coordinates: those of `counts`, then the logit of the extra mass at 0."""

    counts: Counts
    logit: Array

    def moments(self) -> tuple[Array, Array]:
        (mean, variance), extra = self.counts.moments(), special.expit(self.logit)
        return (1 - extra) * mean, (1 - extra) * (variance + extra * mean**2)

    def window(self) -> tuple[Array, Array]:
        return np.zeros_like(self.logit), self.counts.window()[1]

    def support(self) -> tuple[Array | float, Array | float]:
        return self.counts.support()

    def mean_coordinate(self) -> tuple[Array, Array]:
        return self.counts.mean_coordinate()

    def wide(self, widths: Array) -> Array:
        return self.counts.wide(widths)

    def survival(self, y: Array) -> Array:
        return special.expit(-self.logit) * self.counts.survival(y)

    def bulk(self) -> Array:
        return self.counts.bulk()

    def squares(self) -> Array:
        extra, zero = special.expit(self.logit), np.exp(self.counts.log_probability(np.zeros_like(self.logit)))
        return (1 - extra) ** 2 * self.counts.squares() + extra * (extra + 2 * (1 - extra) * zero)

    def log_probability(self, y: Array) -> Array:
        plain = self.counts.log_probability(y) + special.log_expit(-self.logit)
        return np.where(y == 0, np.logaddexp(plain, special.log_expit(self.logit)), plain)

    def jet(self, y: Array) -> Jet:
        return self._mix(self.counts.jet(y), y == 0)

    def tail(self, y: Array) -> tuple[Jet, Array]:
        plain, is_upper = self.counts.tail(y)
        return self._mix(plain, ~is_upper & (y >= 0)), is_upper

    def _mix(self, plain: Jet, holds_zero: Array) -> Jet:
        last, extra = len(plain.gradient), special.expit(self.logit)
        bend = -extra * special.expit(-self.logit)
        rest = Jet.of(special.log_expit(-self.logit), [-extra], [bend])
        zeros = Jet.of(special.log_expit(self.logit), [special.expit(-self.logit)], [bend])
        result = plain.embed(last + 1) + rest.embed(last + 1, last)
        result[holds_zero] = result[holds_zero].log_add(zeros[holds_zero].embed(last + 1, last))
        return result
