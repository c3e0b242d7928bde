"""The hyperspherical transform: R = TT', where T is built from the angles π/2 − atan γ."""

import numpy as np

from gcr_cli.covariance.layout import PatternMatrices
from gcr_cli.covariance.matrices import LayoutMatrices, Matrices
from gcr_cli.covariance.structure import LinearStructure
from gcr_cli.design.design import Design
from gcr_cli.numerics.arrays import Array, inner_products


class Hyperspherical(LinearStructure):
    reducible = False  # the order of rows matters, so no two are alike
    shares_grid = False
    is_transformed = True

    def invert(self, correlations: PatternMatrices) -> PatternMatrices:
        factor = np.linalg.cholesky(correlations.main)
        below = np.tri(factor.shape[1], k=-1)
        gamma = below * factor / np.sqrt(np.maximum(factor**2 @ below, 1e-300))
        return PatternMatrices(gamma + gamma.mT, correlations.scalars)

    def at(self, batch: Design, alpha: Array) -> Matrices | None:
        """T_jk = cos ω_jk Π_{l<k} sin ω_jl, with sin ω = 1/√(1 + γ²) and cos ω = γ sin ω."""
        layout = self.layout(batch)
        below = np.tri(layout.width, k=-1)
        covariates = layout.covariates.main * below
        gamma = (layout.combine(alpha, 0.0).main * below)[:, None]
        sine_squared = 1 / (1 + gamma * gamma)
        sine = np.sqrt(sine_squared)
        cosine, cosine_derivative = gamma * sine + np.eye(layout.width), sine * sine_squared
        # A product with `below.T` sums over the columns before each one.
        product = np.exp(np.log(sine) @ below.T)
        log_product_gradient = (-gamma * sine_squared * covariates) @ below.T
        factor = cosine * product
        factor_gradient = product * (cosine_derivative * covariates + cosine * log_product_gradient)
        half = factor_gradient @ factor.mT

        def curvature(weights: PatternMatrices) -> Array:
            adjoint = (weights.main[:, None] @ factor) * product
            later = (adjoint * cosine) @ below
            same_angle = (
                -3 * adjoint * gamma * sine_squared * cosine_derivative - later * (1 - gamma * gamma) * sine_squared**2
            )
            mixed = inner_products(adjoint * cosine_derivative * covariates, log_product_gradient)
            total = inner_products(weights.main[:, None] @ factor_gradient, factor_gradient) + mixed + mixed.T
            return 2 * (
                total
                + inner_products(same_angle * covariates, covariates)
                + inner_products(adjoint * cosine * log_product_gradient, log_product_gradient)
            )

        value = PatternMatrices((factor @ factor.mT)[:, 0], layout.multiplicity)
        return LayoutMatrices(
            batch, layout, value, PatternMatrices(half + half.mT, layout.covariates.scalars), curvature
        )
