"""Kenward and Roger's F test. `estimators/likelihood/small_sample.py` has their adjustment of the covariance."""

import numpy as np

from gcr_cli.inference.satterthwaite import Satterthwaite
from gcr_cli.numerics.arrays import Array

LEAST_DF = 2.5  # below these, rounding and slight imbalance decide Kenward and Roger's scale
MOST_DEPARTURE = 1.25  # of their scale from the one that matches the mean alone, below 4 degrees of freedom


class KenwardRoger(Satterthwaite):
    """Satterthwaite's t tests, and a scaled F test, for a Wald statistic that comes from the adjusted covariance."""

    name = "kenward-roger"

    def f_test(self, wald: float, contrasts: Array) -> tuple[float, float]:
        q = len(contrasts)
        if q == 1 or not len(self.derivatives):
            return super().f_test(wald, contrasts)
        relative = np.linalg.solve(
            contrasts @ self.covariance @ contrasts.T, contrasts @ self.derivatives @ contrasts.T
        )
        a1, a2 = np.sum(np.einsum("kaa->k", relative) ** 2), np.sum(relative * relative.mT)
        scale, df = _scale_and_df(q, float(a1), float(a2))
        return (wald / q * scale, df) if df > 0 and scale > 0 else (np.nan, np.nan)


def _scale_and_df(q: int, a1: float, a2: float) -> tuple[float, float]:
    """The factor of F and its denominator degrees of freedom, from Kenward and Roger's A₁ and A₂ for q contrasts.

    They match the mean and the variance of F. That variance ends at 4 degrees of freedom and the mean at 2, where their
    formula is 0/0. There another takes over, which matches the mean alone. Like theirs it is exact for the analysis of
    variance and for Hotelling's T², in both of which `residual_df` are those of the covariance's estimate.
    """
    inverse_mean, residual_df = 1 - a2 / q, 2 * q * (q + 2) / (a1 + 2 * a2)
    plain_df = 2 + inverse_mean * residual_df
    plain = plain_df / residual_df, plain_df
    if plain_df < LEAST_DF:
        return plain
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 - 2 * g)
    inverse_rho = q * (1 - c2 * b) ** 2 * (1 - c3 * b) / ((1 + c1 * b) * inverse_mean**2)
    df = 4 + (q + 2) * inverse_rho / (q - inverse_rho)
    scale = df * inverse_mean / (df - 2)
    is_sound = plain_df >= 4 or (df > 2 and 1 / MOST_DEPARTURE < scale / plain[0] < MOST_DEPARTURE)
    return (float(scale), float(df)) if is_sound else plain
