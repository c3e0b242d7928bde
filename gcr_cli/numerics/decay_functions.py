"""The correlation at u = distance/range under each decay, with its derivatives in the log of the range."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, lgamma, log

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array

# Beyond this exponent a correlation is taken as 0. Still smaller numbers would only slow the matrix products down.
VANISHING = 60.0
Curve = tuple[Array, Array]  # the values, and their first derivatives


@dataclass(frozen=True)
class DecayFunction:
    curve: Callable[[Array], Curve]
    second_derivative: Callable[[Array, Array, Array], Array]  # from u and the `curve` there
    resolution: float  # maxima of a likelihood can be as close as this ratio of ranges

    def scaled_distance(self, correlation: float) -> float:
        """The u at which the function has fallen to this value."""
        low, high = -60.0, 6.0
        for _ in range(50):  # a bisection of log u
            middle = (low + high) / 2
            low, high = (middle, high) if self.curve(np.exp([middle]))[0][0] > correlation else (low, middle)
        return float(np.exp(low))


def decay_function(shape: str, smoothness: float | None = None) -> DecayFunction:
    if shape == "gaussian":
        return DecayFunction(_gaussian, lambda u, _, first: 2 * first * (u * u - 1), 1.5)
    if shape == "spherical":
        return DecayFunction(_spherical, lambda u, _, first: np.where(u < 1, 3 * u * u * u - first, 0.0), 1.1)
    nu = smoothness or 0.5
    return DecayFunction(
        lambda u: _matern(u, nu), lambda u, value, first: u * u * value - 2 * nu * first, 2.1 if nu < 2 else 1.5
    )


def _falling(exponent: Array) -> Array:
    if exponent.max(initial=0.0) < VANISHING:
        return np.exp(-exponent)
    return np.exp(-exponent, out=np.zeros_like(exponent), where=exponent < VANISHING)


def _gaussian(u: Array) -> Curve:
    value = _falling(u * u)
    return value, 2 * u * u * value


def _spherical(u: Array) -> Curve:
    u = np.minimum(u, 1.0)
    return (1 - u) ** 2 * (1 + u / 2), 1.5 * u * (1 - u * u)


def _matern(u: Array, nu: float) -> Curve:
    """By the Bessel functions' recurrence from a smoothness of at most 1, which neither overflows nor cancels."""
    steps = ceil(nu) - 1
    order = nu - steps
    if order == 0.5:
        value = _falling(u)
        first = u * value
    else:
        is_inside = (u > 0) & (u < VANISHING + 2 * nu)
        value, first, inside = (u == 0) * 1.0, np.zeros_like(u), u[is_inside]
        factor = np.exp((1 - order) * log(2) - lgamma(order)) * inside**order
        if order == 1:
            upper, lower = special.k1(inside), special.k0(inside)
        else:
            upper, lower = special.kv(order, inside), special.kv(order - 1, inside)
        value[is_inside], first[is_inside] = factor * upper, factor * inside * lower
    for step in range(steps):
        value, first = value + first / (2 * (order + step)), u * u * value / (2 * (order + step))
    return value, first
