"""Kenward and Roger's F test. `estimators/likelihood/small_sample.py` has their adjustment of the covariance."""

import numpy as np

from gcr_cli.inference.satterthwaite import Satterthwaite
from gcr_cli.numerics.arrays import Array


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
        b, mean = (a1 + 6 * a2) / (2 * q), 1 / (1 - a2 / q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 - 2 * g)
        rho = (1 + c1 * b) / (q * mean**2 * (1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * rho - 1)
        scale = df / (mean * (df - 2))
        # With very few clusters no F distribution has the moments that were matched.
        return (float(wald / q * scale), float(df)) if df > 0 and scale > 0 else (np.nan, np.nan)
