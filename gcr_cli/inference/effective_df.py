"""Degrees of freedom for the correlation's terms, from the number of clusters that stand behind them in effect.

A cluster's score for a correlation is a quadratic form, and so is skewed. An estimate that is too low then comes with a
standard error that is too low. To second order, that costs as much coverage as t on ν degrees of freedom restores,
where 1/ν is the sum of the clusters' squared shares of the variance plus 0.9 times the estimate's squared skewness.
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

    def df(self, contrasts: Array) -> Array:
        """(n,) for each row of `contrasts` (n, q); infinite where the evidence is ample."""
        variance = np.einsum("nq,nq->n", contrasts @ self.variance, contrasts)
        inverse = np.einsum("nq,nq->n", contrasts @ self.concentration, contrasts) / variance
        if self.third_cumulants.size:
            once = np.tensordot(contrasts, self.third_cumulants, 1)
            third = np.einsum("na,na->n", np.einsum("nab,nb->na", once, contrasts), contrasts)
            inverse = inverse + SKEWNESS_COST * third**2 / variance**3
        return _from_inverse(inverse)

    def joint_df(self, contrasts: Array) -> float:
        """Of an F test of all the rows of `contrasts` (k, q): the rule for one, averaged over their directions."""
        precision = scaled_inverse(contrasts @ self.variance @ contrasts.T)
        inverse = np.sum(precision * (contrasts @ self.concentration @ contrasts.T))
        if self.third_cumulants.size:
            metric, third = contrasts.T @ precision @ contrasts, self.third_cumulants
            inverse += SKEWNESS_COST * np.einsum(
                "abc,ad,be,cf,def", third, metric, metric, metric, third, optimize=True
            )
        return float(_from_inverse(inverse / len(contrasts)))

    def to_json(self) -> dict[str, Any] | None:
        """None if no contrast can have few degrees of freedom."""
        precision, third = scaled_inverse(self.variance), self.third_cumulants
        bound = np.linalg.eigvals(precision @ self.concentration).real.max()
        if third.size:
            bound += SKEWNESS_COST * np.einsum(
                "abc,ad,be,cf,def", third, precision, precision, precision, third, optimize=True
            )
        if np.isinf(_from_inverse(bound)):
            return None
        return {name: values.tolist() for name, values in vars(self).items()}

    @staticmethod
    def from_json(saved: Mapping[str, Any], count: int) -> EffectiveDf:
        variance, concentration, third = (
            np.asarray_chkfinite(saved[name], float) for name in EffectiveDf.__annotations__
        )
        square = (count, count)
        return EffectiveDf(variance.reshape(square), concentration.reshape(square), third.reshape(-1, *square))


def _from_inverse(inverse: Array | float) -> Array:
    df = np.maximum(1 / np.asarray(inverse) + EXTRA, FEWEST)
    return np.where(df < AMPLE, df, np.inf)
