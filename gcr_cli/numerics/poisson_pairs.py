"""The bivariate Poisson log probability, with derivatives."""

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.jets import Jet


def log_probability(first: Array, second: Array, rates: Array, covariance: Array) -> Jet:
    """log f(first, second) in the coordinates (λ_first, λ_second, c); `rates` is (2, n).

    f is the product of two Poisson terms, e^−c and S(t) = Σ_u C(a,u) C(b,u) u! t^u, where
    t = c/(λ_1 λ_2). The value is NaN once a negative c has driven f to zero.
    """
    counts = np.array([first, second])
    product = rates[0] * rates[1]
    t = covariance / product
    log_sum, derivative, second_derivative = _log_series(counts.min(0), counts.max(0), t)
    value = (special.xlogy(counts, rates) - rates - special.gammaln(counts + 1)).sum(0) - covariance + log_sum
    shared = t * derivative  # the expected size of the common part
    mixed = derivative + t * second_derivative
    in_rates = (t * mixed + shared - counts) / rates**2
    cross = -mixed / (product * rates)
    return Jet.of(
        value,
        [*((counts - shared) / rates - 1), derivative / product - 1],
        [in_rates[0], t * mixed / product, cross[0], in_rates[1], cross[1], second_derivative / product**2],
    )


def _log_series(smaller: Array, larger: Array, t: Array) -> tuple[Array, Array, Array]:
    """log S and its two derivatives in t.

    S is a Charlier polynomial, whose ratios r_n = S_n/S_{n−1} obey r_{n+1} = 1 + t(b − n + n/r_n).
    Unlike the sum, this neither overflows for large counts nor cancels for negative t. Pairs are
    sorted so that each step of the recurrence works on a shrinking prefix.
    """
    order = np.argsort(-smaller, kind="stable")
    a, b, t = smaller[order], larger[order], t[order]
    ratio, log_sum = np.ones(len(a)), np.zeros(len(a))
    excess, carried, second = np.zeros((3, len(a)))  # (r_n − 1)/t; (n − 1)(r_{n−1} − 1)/(t r_{n−1}); S''/S
    for n, active in enumerate(np.searchsorted(-a, -np.arange(a.max(initial=0)))):
        on = slice(active)
        remaining = b[on] - n
        next_excess = remaining + n / ratio[on]
        next_ratio = 1 + t[on] * next_excess
        second[on] = n * (n + 1) * (remaining * excess[on] + carried[on]) / (next_ratio * ratio[on])
        carried[on] = n * excess[on] / ratio[on]
        excess[on], ratio[on] = next_excess, next_ratio
        log_sum[on] += np.log(next_ratio)
    derivative = a * excess / ratio
    result = np.empty((3, len(a)))
    result[:, order] = log_sum, derivative, second - derivative * derivative
    return result[0], result[1], result[2]
