"""Linear systems in a stack of positive definite matrices, factorised once for several right sides."""

import numpy as np

from gcr_cli.numerics.arrays import Array

MOST_ROWS = 24
MATRICES_A_ROW = 20  # with fewer, LAPACK's call for each matrix is the quicker


class DefiniteSystems:
    """For many small matrices (u, m, m), each step of A = LDL' is taken in all of them at once."""

    def __init__(self, matrices: Array) -> None:
        count, size, _ = matrices.shape
        self._matrices, self._is_factorised = matrices, size <= MOST_ROWS and count >= MATRICES_A_ROW * size
        if not self._is_factorised:
            return
        # (m, m, u), which ends with DL' on and above its diagonal, and L below it.
        self._matrices = factors = matrices.transpose(1, 2, 0).copy()
        for row in range(size):
            factors[row, row:] -= np.einsum("au,abu->bu", factors[row, :row], factors[:row, row:])
            factors[row + 1 :, row] = factors[row, row + 1 :] / factors[row, row]

    def solve(self, values: Array) -> Array:
        """A⁻¹ times each vector of `values` (u, c, m)."""
        if not self._is_factorised:
            return np.ascontiguousarray(np.linalg.solve(self._matrices, values.mT).mT)
        factors, result = self._matrices, values.transpose(2, 1, 0).copy()
        for row in range(1, len(factors)):
            result[row] -= np.einsum("au,acu->cu", factors[row, :row], result[:row])
        for row in reversed(range(len(factors))):
            result[row] -= np.einsum("au,acu->cu", factors[row, row + 1 :], result[row + 1 :])
            result[row] /= factors[row, row]
        return np.ascontiguousarray(result.transpose(2, 1, 0))
