"""Intervals and tests. `df` is None for a normal reference, else Student's degrees of freedom."""

from typing import Any

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array, scaled_inverse
from gcr_cli.results.tests import JointTest

LEVEL = 0.95  # of intervals, unless another is asked for


DegreesOfFreedom = Array | float | None  # infinity among several stands for a normal reference


def critical_value(df: DegreesOfFreedom, level: float) -> Any:
    upper = (1 + level) / 2
    if df is None:
        return float(special.ndtri(upper))
    return np.where(np.isinf(df), special.ndtri(upper), special.stdtrit(df, upper))[()]


def two_sided(statistic: Array | float, df: DegreesOfFreedom) -> Array:
    normal = 2 * special.ndtr(-np.abs(statistic))
    return normal if df is None else np.where(np.isinf(df), normal, 2 * special.stdtr(df, -np.abs(statistic)))[()]


def standard_errors(gradient: Array, covariance: Array) -> Array:
    """Delta-method standard errors of the n quantities whose gradients are (n, P)."""
    return np.sqrt(np.maximum(np.einsum("np,np->n", gradient @ covariance, gradient), 0.0))


def summarise(estimate: Array, std_error: Array, df: DegreesOfFreedom, level: float) -> dict[str, Array]:
    """The columns that every table of estimates shares."""
    statistic, margin = estimate / std_error, critical_value(df, level) * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": statistic,
        "p_value": two_sided(statistic, df),
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }


def joint_test(estimate: Array, covariance: Array, df: float | None) -> JointTest:
    """Whether all of `estimate` is 0: χ², or with `df`, Hotelling's F. NaN if the covariance is singular."""
    count, scale = len(estimate), np.sqrt(np.diag(covariance))
    scaled = covariance / np.outer(scale, scale)
    regular = np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-13
    wald = float(estimate @ scaled_inverse(covariance) @ estimate) if regular else np.nan
    if df is None:
        return chi_squared_test(wald, count)
    denominator_df = df - count + 1
    return f_test(wald * denominator_df / (df * count) if denominator_df > 0 else np.nan, count, denominator_df)


def f_test(statistic: float, count: int, denominator_df: float) -> JointTest:
    p_value = special.fdtrc(count, denominator_df, statistic)
    return {"reference": "F", "statistic": statistic, "df": count, "df_denominator": denominator_df, "p_value": p_value}


def chi_squared_test(statistic: float, df: float) -> JointTest:
    p_value = special.chdtrc(df, statistic)
    return {"reference": "chi-squared", "statistic": statistic, "df": df, "df_denominator": None, "p_value": p_value}


def boundary_ratio_test(ratio: float, df: int) -> JointTest:
    """Where the null hypothesis puts one parameter on its boundary: an even mixture of χ² on df − 1 and on df.

    The source is Self and Liang (1987).
    """
    fewer = special.chdtrc(df - 1, ratio) if df > 1 else float(ratio < 1e-8)
    test = chi_squared_test(ratio, df)
    return {**test, "reference": "chi-squared mixture", "p_value": (special.chdtrc(df, ratio) + fewer) / 2}


def adjusted_ratio_test(ratio: float, robust: Array, naive: Array) -> JointTest:
    """A composite likelihood ratio, matched to a χ² in mean and variance (Satterthwaite).

    Under the null it is Σ λ χ²_1, over the eigenvalues λ of naive⁻¹ robust, the two covariances of
    the tested parameters.
    """
    product = scaled_inverse(naive) @ robust
    total, squares = np.trace(product), np.trace(product @ product)
    return chi_squared_test(max(ratio, 0.0) * total / squares, total**2 / squares)


def holm(p_values: Array) -> Array:
    """Holm's adjustment over the values that are not NaN."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1.0)
    return adjusted


def within_range(estimate: Array, low: Array, high: Array, bounds: tuple[Any, Any]) -> tuple[Array, Array]:
    """The confidence limits, cut off at the ends of the quantity's range wherever the estimate is inside it."""
    inside = (estimate >= bounds[0]) & (estimate <= bounds[1])
    return np.where(inside, np.maximum(low, bounds[0]), low), np.where(inside, np.minimum(high, bounds[1]), high)


def correlation_limits(correlation: Array, half_width: Array, is_decay: bool = False) -> tuple[Array, Array]:
    """Confidence limits from Fisher's z, given the half-width on the correlation's own scale.

    A decay cannot be negative, and its limits come from log(−log r), which is nearly linear in the log of its range.
    """
    z, margin = np.arctanh(correlation), half_width / (1 - correlation**2)
    low, high = np.tanh(z - margin), np.tanh(z + margin)
    if not is_decay:
        return low, high
    is_inside = (correlation > 0) & (correlation < 1)
    inside = np.where(is_inside, correlation, 0.5)
    factor = np.exp(np.minimum(half_width / (inside * -np.log(inside)), 700))
    return np.where(is_inside, inside**factor, low), np.where(is_inside, inside ** (1 / factor), high)
