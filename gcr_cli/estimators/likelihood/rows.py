"""A batch in the coordinates in which its covariance is its correlation matrix.

Σ = SRS with S = diag √φ. With rows divided by √φ, a covariance parameter moves Σ along G: R_q for a term
of the correlation, and ½(ZR + RZ) for one of the dispersion, where Z = diag ∂log φ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gcr_cli.covariance.matrices import Matrices
from gcr_cli.design.design import Design
from gcr_cli.estimators.contributions import weighted_gram
from gcr_cli.estimators.dispersion import row_dispersions
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.arrays import Array


@dataclass(frozen=True)
class ScaledRows:
    matrices: Matrices
    weights: Array  # (n,)
    log_phi: Array  # (n,)
    log_phi_gradient: Array  # (n, L): ∂ log φ
    residual: Array  # (n,): r
    design: Array  # (n, p): X/√φ
    solved_design: Array  # (n, p): R⁻¹ times that

    @staticmethod
    def at(model: Model, batch: Design, theta: Array) -> ScaledRows | None:
        """None outside the parameter space."""
        slices, phi = model.parameters.slices, np.broadcast_to(row_dispersions(model, batch, theta), batch.n_rows)
        matrices = model.structure.at(batch, theta[slices["correlation"]]) if phi.min() > 0 else None
        if matrices is None or not matrices.definite:
            return None
        if model.spec.dispersion_formula:
            log_phi_gradient = batch.predictors["dispersion"].matrix
        else:
            log_phi_gradient = np.ones((batch.n_rows, model.parameters.size("dispersion"))) / phi[:, None]
        sd = np.sqrt(phi)
        design, residual = batch.mean.matrix / sd[:, None], (batch.response - batch.mean(theta[slices["mean"]])) / sd
        return ScaledRows(
            matrices, batch.row_weights, np.log(phi), log_phi_gradient, residual, design, matrices.solve(design)
        )

    def information(self) -> Array:
        """X'Σ⁻¹X (p, p)."""
        return weighted_gram(self.design, self.weights, self.solved_design)

    def directions(self, values: Array, solved: Array) -> Array:
        """G R⁻¹v (n, c, L + q) for each covariance parameter, given `values` (n, c) and R⁻¹ times them."""
        n, count = values.shape
        z = self.log_phi_gradient[:, None] / 2
        moved = self.matrices.multiply((solved[..., None] * z).reshape(n, -1)) if z.size else np.empty((n, 0))
        of_phi = values[..., None] * z + moved.reshape(n, count, z.shape[2])
        return np.concatenate([of_phi, self.matrices.derivatives_times_columns(solved)], axis=2)

    def information_derivatives(self, values: Array, solved: Array, derivatives: Array) -> Array:
        """Minus the derivatives (L + q, c, c) of V'Σ⁻¹V, given V (n, c), R⁻¹V, and R_q R⁻¹V (n, c, q)."""
        weighted = solved * self.weights[:, None]
        of_phi = np.tensordot(weighted, values[..., None] * self.log_phi_gradient[:, None], (0, 0))
        of_alpha = np.tensordot(weighted, derivatives, (0, 0))
        both = np.concatenate([of_phi, of_alpha], axis=2).transpose(2, 0, 1)
        return (both + both.mT) / 2
