"""Rows standardised by their variance function, for fitting and predicting alike."""

from __future__ import annotations

from dataclasses import dataclass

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
    residual_derivative: Array  # ∂e/∂η
    scaled_dmu_deta_derivative: Array  # in η
    log_residual_gradient: Array | None  # (n, L): in log τ or the dispersion terms; also that of log scaled_dmu_deta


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
    variance, variance_derivative = model.family.variance(mean, tau)
    log_sd_derivative, log_residual_gradient = variance_derivative * dmu_deta / (2 * variance), None
    if tau:
        log_residual_gradient = (-0.5 * tau * mean * mean / variance)[:, None]
    if model.spec.dispersion_formula:
        variance, log_residual_gradient = variance * phi, -0.5 * batch.predictors["dispersion"].matrix
    root = np.sqrt(batch.trials / variance)
    residual, scaled_dmu_deta = (batch.response / batch.trials - mean) * root, dmu_deta * root
    return Standardised(
        mean=mean,
        variance=variance / batch.trials,
        phi=phi,
        scale=1.0 if model.spec.dispersion_formula else float(phi),
        residual=residual,
        scaled_dmu_deta=scaled_dmu_deta,
        residual_derivative=-scaled_dmu_deta - residual * log_sd_derivative,
        scaled_dmu_deta_derivative=d2mu_deta2 * root - scaled_dmu_deta * log_sd_derivative,
        log_residual_gradient=log_residual_gradient,
    )
