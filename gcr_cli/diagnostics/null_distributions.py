"""P-values for a subgroup's sum of products.

Such a sum is skewed. Its empirical variance then moves with it, and collapses where a rare pair of events is absent, so
Student's t is no reference for it unless the evidence is ample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array

SYMMETRIC = 0.03  # with less skewness than this, t serves
MODEL_DOUBT = 0.15  # the squared relative error allowed for in the model's variance of a sum
FEWEST_EXTREMES = 20  # pairs of extreme residuals that the draws must be expected to hold
ABSORBED = 0.2  # the mean already fits a cell if it leaves less than this share of the flips' variance


@dataclass(frozen=True)
class Cumulants:
    """Of one cell's sum, under the fitted model."""

    variance: float
    third: float
    of_variance: float  # the variance of the empirical variance
    data_sets: float  # how many data sets of draws these rest on

    @property
    def skewness(self) -> float:
        return self.third / self.variance**1.5


def drawn_cumulants(
    drawn: Array, data_sets: float, n_pairs: float, weight: float, squared_weight: float, moments: Array
) -> Cumulants:
    """From one column of `Draws.cumulants`, the cell's totals in the data, and the residuals' moments 2 to 4.

    In large data a sample of draws may miss a small cell, or hold too few pairs of rare events. The cumulants of
    independent rows are then a floor.
    """
    cumulants = drawn[:3] * (squared_weight / drawn[3] if drawn[3] else 0.0)
    if drawn[4] < FEWEST_EXTREMES * max((moments[1] ** 2 / moments[0] ** 3) ** 2, 1.0):
        independent = n_pairs * moments**2 * (weight / n_pairs) ** np.arange(2, 5)
        cumulants, data_sets = np.maximum(cumulants, independent), max(data_sets, 1.0)
    return Cumulants(cumulants[0], cumulants[1], cumulants[2], data_sets)


def moderated_p_value(total: float, empirical: float, groups: int, null: Cumulants) -> float:
    """The sum is divided by a weighted mean of its `empirical` variance and the model's.

    The weight goes to the empirical one as it becomes precise. To first order the ratio has mean −wγ/2 and skewness
    γ(1 − 3w), for the weight w and the sum's skewness γ.
    """
    # The dispersion and the correlation are fitted to the same products, which takes about two groups' worth from it.
    empirical *= (groups + 1) / (groups - 1)
    noise = null.of_variance / null.variance**2
    doubt = MODEL_DOUBT + noise / null.data_sets
    weight, skewness = doubt / (doubt + noise), null.skewness
    ratio = total / np.sqrt((1 - weight) * null.variance + weight * empirical)
    z = (ratio + weight * skewness / 2) / np.sqrt(1 + 1.75 * (weight * skewness) ** 2)
    df = (groups - 1) / weight**2
    z = np.sign(z) * (df - 1) / (df - 0.5) * np.sqrt(df * np.log1p(z * z / df)) if df > 2 else z / np.sqrt(1 + abs(z))
    return skewed_p_value(z, skewness * (1 - 3 * weight))


def flipped_p_value(observed: float, flipped: Array, conditional: float, pooled: float) -> tuple[float, bool]:
    """The p-value, and whether the mean already fits the cell.

    With rare events, flips cannot show how far below 0 the sum falls when no two events meet. So on that side the
    variance is at least the pooled one.
    """
    centred = flipped - flipped.mean()
    variance, distance = float(np.mean(centred**2)), observed - flipped.mean()
    is_absorbed = variance < ABSORBED * conditional
    if is_absorbed:
        return skewed_p_value(distance / np.sqrt(conditional), 0.0), True
    skewness = float(np.mean(centred**3)) / variance**1.5
    if distance < 0:
        variance *= max(pooled / conditional, 1.0)
    return skewed_p_value(distance / np.sqrt(variance), skewness), False


def quadratic_form_p_value(weights: Array, z: float) -> float:
    """The two-sided p-value for 0 as a draw of Σ λ_j χ²₁ with these `weights` λ, by Lugannani and Rice's saddlepoint.

    `z` is the standardised statistic. As in `skewed_p_value`, the normal's p-value is a floor, since a short tail ends
    too abruptly to trust.
    """
    normal = float(2 * special.ndtr(-abs(z)))
    if not weights.min() < 0 < weights.max():
        return normal
    low, high = 0.5 / weights.min(), 0.5 / weights.max()
    for _ in range(60):  # a bisection for the root of the cumulant generating function's derivative
        point = (low + high) / 2
        tilted = weights / (1 - 2 * point * weights)
        low, high = (point, high) if tilted.sum() < 0 else (low, point)
    root = np.sign(point) * np.sqrt(max(np.log1p(-2 * point * weights).sum(), 0.0))
    if abs(root) < 1e-4:  # the formula is 0/0 at the mean
        return normal
    adjusted = root + np.log(point * np.sqrt(2 * tilted @ tilted) / root) / root
    return max(float(2 * special.ndtr(-abs(adjusted))), normal)


def skewed_p_value(z: float, skewness: float) -> float:
    """The two-sided p-value of a standardised sum, from a Pearson III curve.

    The curve's short tail ends too abruptly to trust, so that side keeps the normal's critical values. The long tail
    gets the share of the level that those leave unused: p is its own probability plus the curve's below the normal's
    quantile at p/2.
    """
    z, skewness = (z, skewness) if skewness >= 0 else (-z, -skewness)
    normal = p = float(2 * special.ndtr(-abs(z)))
    if skewness > 1e-4 and z > 0:
        shape = 4 / skewness**2
        upper = special.gammaincc(shape, shape + z * np.sqrt(shape))
        for _ in range(60):  # each round about halves the error
            p = min(upper + special.gammainc(shape, max(shape + special.ndtri(p / 2) * np.sqrt(shape), 0.0)), 1.0)
    return max(float(p), normal)
