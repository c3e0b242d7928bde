"""Rising factorials and log-gammas that keep their digits as a dispersion τ nears 0.

The negative binomial, beta-binomial and gamma distributions have log Γ(1/τ) in their log probabilities, where it
cancels against terms of its own size. For a small τ, Stirling's series cancels those terms analytically.
"""

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array

SMALL_TAU = 0.1
STIRLING = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680, 9: 1 / 1188, 11: -691 / 360360}  # by power of 1/z


def log_gap(x: Array) -> Array:
    """log(1 + x) − x/(1 + x), by its series where the two nearly cancel."""
    return np.where(x < 1e-4, x * x * (0.5 - x * (2 / 3 - 0.75 * x)), np.log1p(x) - x / (1 + x))


def log_rising(y: Array, tau: Array) -> Array:
    """Σ_{i<y} log(1 + iτ) = log Γ(1/τ + y) − log Γ(1/τ) + y log τ, for τ > 0. The arguments broadcast."""
    y, tau = np.broadcast_arrays(y, tau)
    result, small = np.empty(y.shape), tau < SMALL_TAU
    count, size = y[~small], 1 / tau[~small]
    result[~small] = special.gammaln(size + count) - special.gammaln(size) - count * np.log(size)
    count, tau = y[small], tau[small]
    x = count * tau
    series = (count - 0.5) * np.log1p(x) - count * x / (1 + x) + log_gap(x) / tau
    result[small] = series + _correction(tau / (1 + x)) - _correction(tau)
    return result


def _correction(inverse: Array) -> Array:
    """log Γ(z) less Stirling's formula, given 1/z."""
    return inverse * np.polynomial.polynomial.polyval(inverse * inverse, list(STIRLING.values()))


def log_rising_derivatives(y: Array, tau: Array) -> tuple[Array, Array]:
    """The first two derivatives of `log_rising` in log τ; all are (n,)."""
    (first, second), small = np.empty((2, len(y))), tau < SMALL_TAU
    count, size = y[~small], 1 / tau[~small]
    harmonic = size * (special.digamma(size + count) - special.digamma(size))
    first[~small] = count - harmonic
    second[~small] = harmonic - size * size * (special.zeta(2, size) - special.zeta(2, size + count))

    count, tau = y[small], tau[small]
    x = count * tau
    shrink, gap = 1 / (1 + x), log_gap(x) / tau
    series_first, series_second = (count - 0.5) * x * shrink - gap, gap - 0.5 * x * shrink**2
    near, far = tau, tau * shrink**2  # τ^m, and τ^m/(1 + x)^(m + 1)
    for power, coefficient in STIRLING.items():
        series_first += power * coefficient * (far - near)
        series_second += power * coefficient * (power * (far - near) - (power + 1) * x * shrink * far)
        near, far = near * tau * tau, far * (tau * shrink) ** 2
    first[small], second[small] = series_first, series_second
    return first, second


def log_gamma_gap(z: Array | float) -> Array:
    """z log z − z − log Γ(z), which grows only as ½ log z."""
    large = 0.5 * np.log(z / (2 * np.pi)) - _correction(np.minimum(1 / z, SMALL_TAU))
    return np.where(z > 1 / SMALL_TAU, large, z * np.log(z) - z - special.gammaln(z))


def log_gamma_gap_derivatives(z: Array) -> tuple[Array, Array]:
    """The first two derivatives of `log_gamma_gap`, log z − ψ(z) and 1/z − ψ'(z); all are (n,)."""
    (first, second), large = np.empty((2, len(z))), z > 1 / SMALL_TAU
    small, inverse = z[~large], 1 / z[large]
    first[~large], second[~large] = np.log(small) - special.digamma(small), 1 / small - special.zeta(2, small)
    powers, coefficients = np.array(list(STIRLING.items())).T
    square, series = inverse * inverse, np.polynomial.polynomial.polyval
    first[large] = inverse / 2 + square * series(square, powers * coefficients)
    second[large] = -square * (0.5 + inverse * series(square, powers * (powers + 1) * coefficients))
    return first, second
