"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.normal import log_density


@dataclass(frozen=True)
class Link:
    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], tuple[Array, Array, Array]]  # the mean and its two derivatives
    unit: float  # 1 if the predictor's scale is free of the response's units, else 0


# The links of a probability stop where it is within about 1e-15 of 0 or 1, so that no variance is 0.
def _logit(predictor: Array) -> tuple[Array, Array, Array]:
    odds_against = np.exp(-np.clip(predictor, -34, 34))
    mean = 1 / (1 + odds_against)
    dmu_deta = odds_against * mean * mean
    return mean, dmu_deta, dmu_deta * (1 - 2 * mean)


def _probit(predictor: Array) -> tuple[Array, Array, Array]:
    z = np.clip(predictor, -7.9, 7.9)
    dmu_deta = np.exp(log_density(z))
    return special.ndtr(z), dmu_deta, -z * dmu_deta


def _cloglog(predictor: Array) -> tuple[Array, Array, Array]:
    hazard = np.exp(np.clip(predictor, -34, 3.53))
    dmu_deta = hazard * np.exp(-hazard)
    return -np.expm1(-hazard), dmu_deta, dmu_deta * (1 - hazard)


def _log(predictor: Array) -> tuple[Array, Array, Array]:
    mean = np.exp(np.maximum(predictor, -300))
    return mean, mean, mean


def _identity(predictor: Array) -> tuple[Array, Array, Array]:
    return predictor, np.ones_like(predictor), np.zeros_like(predictor)


def _inverse(predictor: Array) -> tuple[Array, Array, Array]:
    mean = 1 / predictor
    return mean, -mean * mean, 2 * mean**3


def _log_log(mean: Array) -> Array:
    return np.log(-np.log1p(-mean))


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.asarray, _identity, 0.0),
        Link("log", np.log, _log, 1.0),
        Link("logit", special.logit, _logit, 1.0),
        Link("probit", special.ndtri, _probit, 1.0),
        Link("cloglog", _log_log, _cloglog, 1.0),
        Link("inverse", np.reciprocal, _inverse, 0.0),
    )
}
