"""Rows standardised by their variance function, for fitting and predicting alike."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gcr_cli.design.design import Design
from gcr_cli.estimators.dispersion import row_dispersions
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.arrays import Array


@dataclass
class Standardised:
    """Rows divided by their standard deviation; (n,) unless stated.

    A dispersion formula is divided out with the variance function. A single φ is not, and stays in `scale`.
    """

    mean: Array
    variance: Array  # of a row's mean response, apart from `scale`
    phi: Array | float
    scale: float
    residual: Array  # e
    scaled_dmu_deta: Array  # (dμ/dη)/√variance, which multiplies the rows of X to give Z
    log_residual_gradient: Array | None  # (n, L): in log τ or the dispersion terms; also that of log scaled_dmu_deta
    # The rest serve only the derivatives in η, which many passes do not need.
    link_derivatives: tuple[Array, Array]
    variance_function: tuple[Array, Array | float]  # v(μ) and its derivative

    @cached_property
    def _log_sd_derivative(self) -> Array:
        return self.variance_function[1] * self.link_derivatives[0] / (2 * self.variance_function[0])

    @cached_property
    def residual_derivative(self) -> Array:
        """∂e/∂η."""
        return -self.scaled_dmu_deta - self.residual * self._log_sd_derivative

    @cached_property
    def scaled_dmu_deta_derivative(self) -> Array:
        """In η."""
        return self.link_derivatives[1] / np.sqrt(self.variance) - self.scaled_dmu_deta * self._log_sd_derivative


def tau_of(model: Model, theta: Array) -> float:
    if model.family.dispersion != "log_tau":
        return 0.0
    return float(np.exp(theta[model.parameters.slices["dispersion"]][0]))


def standardise(model: Model, batch: Design, theta: Array) -> Standardised | None:
    """None where θ gives some row no variance."""
    phi, tau = row_dispersions(model, batch, theta), tau_of(model, theta)
    mean, dmu_deta, d2mu_deta2 = model.link.inverse(batch.mean(theta[model.parameters.slices["mean"]]))
    if not model.family.allows(mean) or not np.min(phi) > 0:
        return None
    variance_function = model.family.variance(mean, tau)
    variance, response, log_residual_gradient = variance_function[0], batch.response, None
    if tau:
        log_residual_gradient = (-0.5 * tau * mean * mean / variance)[:, None]
    if model.spec.dispersion_formula:
        variance, log_residual_gradient = variance * phi, -0.5 * batch.predictors["dispersion"].matrix
    if model.plan.trials:
        variance, response = variance / batch.trials, response / batch.trials
    root = 1 / np.sqrt(variance)
    return Standardised(
        mean=mean,
        variance=variance,
        phi=phi,
        scale=1.0 if model.spec.dispersion_formula else float(phi),
        residual=(response - mean) * root,
        scaled_dmu_deta=dmu_deta * root,
        log_residual_gradient=log_residual_gradient,
        link_derivatives=(dmu_deta, d2mu_deta2),
        variance_function=variance_function,
    )
