"""A batch in the coordinates in which its covariance is its correlation matrix.

Σ = SRS with S = diag √φ. With rows divided by √φ, a covariance parameter moves Σ along G: R_q for a term
of the correlation, and ½(ZR + RZ) for one of the dispersion, where Z = diag ∂log φ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gcr_cli.covariance.matrices import AppliedDerivatives, Matrices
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

    def dispersion_moves(self, values: Array, solved: Array) -> Array:
        """G R⁻¹v (n, c, L) for each term of the dispersion, given `values` (n, c) and R⁻¹ times them."""
        n, count = values.shape
        z = self.log_phi_gradient[:, None] / 2
        moved = self.matrices.multiply((solved[..., None] * z).reshape(n, -1)) if z.size else np.empty((n, 0))
        return values[..., None] * z + moved.reshape(n, count, z.shape[2])

    def information_derivatives(self, values: Array, derivatives: AppliedDerivatives) -> Array:
        """Minus the derivatives (L + q, c, c) of V'Σ⁻¹V, given V (n, c) and the `derivatives` on R⁻¹V."""
        solved, z = derivatives.values, self.log_phi_gradient * self.weights[:, None]
        of_phi = np.empty((z.shape[1], values.shape[1], values.shape[1]))
        for derivative, column in zip(of_phi, z.T, strict=True):
            rows = slice(None) if column.all() else np.flatnonzero(column)  # a visit's indicator has few
            derivative[...] = weighted_gram(solved[rows], column[rows], values[rows])
        both = np.concatenate([of_phi, derivatives.grams(self.weights)])
        return (both + both.mT) / 2
