"""What inference on a nonlinear function of θ needs beyond its gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gcr_cli.inference.rubin import PooledUncertainty
from gcr_cli.inference.uncertainty import Uncertainty
from gcr_cli.numerics.arrays import Array

POINTS = 201  # at which a function is looked at, to see whether it is monotone
SOLVED = 1e-7  # standard errors, by which a solution may miss an equation
DEPENDENT = 1e-5  # the singular value below which gradients, in standard errors, count as linearly dependent


def for_nonlinear_functions(pool: PooledUncertainty) -> PooledUncertainty:
    """The pool without its parameters' scales and ranges, which take a function of one parameter to be linear."""
    return PooledUncertainty(
        [
            Uncertainty(
                member.covariance,
                member.df,
                reference=member.reference,
                level=member.level,
                correlation=member.correlation,
            )
            for member in pool.members
        ]
    )


@dataclass(frozen=True)
class Curve:
    """A function of one variable, and the estimate of that variable."""

    at: Callable[[Array], tuple[Array, Array]]  # values and derivatives
    estimate: float

    @property
    def value(self) -> float:
        return float(self.at(np.array([self.estimate]))[0][0])

    @property
    def derivative(self) -> float:
        return float(self.at(np.array([self.estimate]))[1][0])

    def image(self, low: float, high: float) -> tuple[float, float] | None:
        """The function's least and greatest values on the interval, or None unless it is monotone there."""
        if not np.isfinite([low, high]).all() or not (self._is_monotone_to(low) and self._is_monotone_to(high)):
            return None
        ends = self.at(np.array([low, high]))[0][:: int(np.sign(self.derivative))]
        if np.isnan(ends).any():
            return None
        least, greatest = np.where(np.isinf(ends), [-np.inf, np.inf], ends)  # at a pole, the sign of 0 is arbitrary
        return float(least), float(greatest)

    def root(self, unit: float) -> float | None:
        """Where the function is 0, if it gets there monotonically. `unit` is the variable's standard error."""
        if self.value == 0:
            return self.estimate
        if self.at(np.zeros(1))[0][0] == 0 and self._is_monotone_to(0.0):
            return 0.0
        direction = -np.sign(self.value) * np.sign(self.derivative)
        points = self.estimate + direction * unit * np.append(0.0, 2.0 ** np.arange(-10, 200, 0.25))
        for _ in range(POINTS):  # narrows down the first place where it changes sign or stops being monotone
            values, is_monotone = self._along(points)
            stops = ~is_monotone | (np.sign(values) == -np.sign(self.value))
            if not stops.any():
                return None
            first = int(stops.argmax())
            before, after = points[first - 1], points[first]
            if is_monotone[first]:
                return self._between(before, after)
            if np.nextafter(before, after) == after:
                return None
            points = np.linspace(before, after, POINTS)
        return None

    def _between(self, one: float, other: float) -> float:
        from scipy import optimize

        return float(optimize.brentq(lambda point: self.at(np.array([point]))[0][0], one, other, xtol=1e-300))

    def _along(self, points: Array) -> tuple[Array, Array]:
        """The values at a sequence of points, and at which of them the function still runs as at the estimate."""
        (values, derivatives), sign = self.at(points), np.sign(self.derivative)
        with np.errstate(invalid="ignore"):
            steps = np.diff(values, prepend=values[0]) * sign * np.sign(points[-1] - points[0])
        return values, np.isfinite(values) & (np.sign(derivatives) == sign) & (steps >= -1e-12 * np.abs(values))

    def _is_monotone_to(self, end: float) -> bool:
        """The end itself may be a pole or the edge of the function's domain."""
        shares = np.append(np.linspace(0, 1, POINTS)[:-1], 1 - 0.1 ** np.arange(3, 10))
        return bool(self._along(self.estimate + shares * (end - self.estimate))[1].all())


def independent_equations(
    equations: Callable[[Array], tuple[Array, Array]], theta: Array, units: Array
) -> list[int] | None:
    """Those of q equations that the earlier ones do not imply; None if no regular solution of them all is found.

    `equations` gives the values (q,) and gradients (q, P) at θ, and `units` (P,) are the standard errors. The
    gradients are compared at a solution, since those of a/b = 1 and a = b are parallel nowhere else.
    """
    from scipy import optimize

    sizes = np.linalg.norm(equations(theta)[1] * units, axis=1)

    def standardised(step: Array) -> tuple[Array, Array]:
        values, gradients = equations(theta + units * step)
        is_smooth = np.isfinite(gradients).all(1)
        return np.where(is_smooth, values / sizes, np.nan), gradients * units / sizes[:, None]

    with np.errstate(all="ignore"):
        found = optimize.least_squares(
            lambda step: standardised(step)[0],
            np.zeros(len(theta)),
            lambda step: standardised(step)[1],
            ftol=1e-14,
            xtol=1e-14,
            gtol=1e-14,
            max_nfev=300,
        )
    values, gradients = standardised(found.x)
    lengths = np.linalg.norm(gradients, axis=1)
    if np.abs(values).max() > SOLVED or lengths.min() < DEPENDENT or lengths.max() > 1 / DEPENDENT:
        return None
    directions = gradients / lengths[:, None]
    ranks = [0, *(np.linalg.matrix_rank(directions[: at + 1], DEPENDENT) for at in range(len(values)))]
    return np.flatnonzero(np.diff(ranks)).tolist()
