"""Degrees of freedom for the correlation's terms, from the number of clusters that stand behind them in effect.

A cluster's score for a correlation is a quadratic form, and so is skewed. An estimate that is too low then comes with a
standard error that is too low. To second order, that costs as much coverage as t on ν degrees of freedom restores,
where 1/ν is the sum of the clusters' squared shares of the variance plus 0.9 times the estimate's squared skewness.
Heavy tails let a few clusters dominate every term, skewed or not, so the second part has a floor.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcr_cli.numerics.arrays import Array, scaled_inverse

AMPLE = 20.0  # with more degrees of freedom than this, the fit's own reference serves
FEWEST = 2.0  # the rule is far too cautious below this, where a few large clusters outweigh many small ones
SKEWNESS_COST = 0.9
EXTRA = 1.0  # the second-order rule is too cautious by about this many


@dataclass(frozen=True)
class EffectiveDf:
    """For contrasts of q terms. The matrices are those of a working model, and only their ratios matter."""

    variance: Array  # (q, q)
    concentration: Array  # (q, q): the clusters' variances, each times its share of the whole
    third_cumulants: Array  # (q, q, q), or empty where there are many terms
    heavy_tails: float  # the floor

    def df(self, contrasts: Array) -> Array:
        """(n,) for each row of `contrasts` (n, q); infinite where the evidence is ample."""
        variance = np.einsum("nq,nq->n", contrasts @ self.variance, contrasts)
        shares = np.einsum("nq,nq->n", contrasts @ self.concentration, contrasts) / variance
        skewness = np.zeros(len(contrasts))
        if self.third_cumulants.size:
            once = np.tensordot(contrasts, self.third_cumulants, 1)
            third = np.einsum("na,na->n", np.einsum("nab,nb->na", once, contrasts), contrasts)
            skewness = third**2 / variance**3
        return self._rule(shares, skewness)

    def joint_df(self, contrasts: Array) -> float:
        """Of an F test of all the rows of `contrasts` (k, q): the rule for one, averaged over their directions."""
        precision = scaled_inverse(contrasts @ self.variance @ contrasts.T)
        shares = np.sum(precision * (contrasts @ self.concentration @ contrasts.T))
        skewness = self._squared_skewness(contrasts.T @ precision @ contrasts)
        return float(self._rule(shares / len(contrasts), skewness / len(contrasts)))

    def to_json(self) -> dict[str, Any] | None:
        """None if no contrast can have few degrees of freedom."""
        precision = scaled_inverse(self.variance)
        largest_shares = np.linalg.eigvals(precision @ self.concentration).real.max()
        if np.isinf(self._rule(largest_shares, self._squared_skewness(precision))):
            return None
        return {name: np.asarray(values).tolist() for name, values in vars(self).items()}

    @staticmethod
    def from_json(saved: Mapping[str, Any], count: int) -> EffectiveDf:
        variance, concentration, third, tails = (
            np.asarray_chkfinite(saved[name], float) for name in EffectiveDf.__annotations__
        )
        square = (count, count)
        return EffectiveDf(
            variance.reshape(square), concentration.reshape(square), third.reshape(-1, *square), float(tails)
        )

    def _squared_skewness(self, metric: Array) -> float:
        """Added up over the directions that `metric` (q, q) standardises."""
        third = self.third_cumulants
        return np.einsum("abc,ad,be,cf,def", third, metric, metric, metric, third, optimize=True) if third.size else 0.0

    def _rule(self, squared_shares: Array | float, squared_skewness: Array | float) -> Array:
        inverse = squared_shares + np.maximum(SKEWNESS_COST * squared_skewness, self.heavy_tails)
        df = np.maximum(1 / np.maximum(inverse, 1e-12) + EXTRA, FEWEST)
        return np.where(df < AMPLE, df, np.inf)
