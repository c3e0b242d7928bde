"""The exponential of stacked symmetric matrices, and its first two derivatives."""

from functools import cached_property
from math import factorial, lgamma, log

import numpy as np

from gcr_cli.numerics.arrays import Array, diagonal, inner_products
from gcr_cli.numerics.normal import unit_quadrature

SYMMETRIC_PRODUCT = 60  # rows, from which BLAS's routine for BB' beats its general one
TIE = 3e-8  # balances an error of its own size against rounding divided by it


def rough_exponential(matrices: Array) -> Array:
    """exp(G) to about 1e-8, by Taylor's series and squaring. For small matrices it costs a quarter of `eigh`."""
    norm = np.sqrt(np.einsum("uab,uab->u", matrices, matrices).max())
    squarings = max(0, int(np.ceil(np.log2(max(norm, 1e-9) / 0.6))))
    x = matrices / 2**squarings
    square = x @ x
    cube = square @ x
    result = np.zeros_like(x)
    for power in (6, 3, 0):
        result += square / factorial(power + 2)
        result += x / factorial(power + 1)
        diagonal(result)[...] += 1 / factorial(power)
        if power:
            result = cube @ result
    for _ in range(squarings):
        result = result @ result
    return result


class Exponential:
    """exp(G) for G of shape (u, m, m), through G = QΛQ'.

    Directions and derivatives have shape (u, q, m, m). No formula divides by a bare gap between eigenvalues,
    since equal ones are the rule.
    """

    def __init__(self, matrices: Array) -> None:
        self.values, self.vectors = np.linalg.eigh(matrices)
        self.transposed = np.ascontiguousarray(self.vectors.mT)
        self.eigenvalue_range = float((self.values[:, -1] - self.values[:, 0]).max())

    def power(self, s: float) -> Array:
        """exp(sG)."""
        if self.values.shape[1] < SYMMETRIC_PRODUCT:
            return (self.vectors * np.exp(s * self.values)[:, None]) @ self.transposed
        root = self.vectors * np.exp(s / 2 * self.values)[:, None]
        return root @ root.mT

    def diagonal(self) -> Array:
        return np.einsum("uab,uab,ub->ua", self.vectors, self.vectors, np.exp(self.values))

    def diagonal_jacobian(self, tolerance: float = 1e-10) -> Array:
        """∂ diag exp(G) / ∂ diag G = ∫ exp(sG) ∘ exp((1 − s)G) ds: (u, m, m), by Gauss-Legendre quadrature."""
        nodes, weights = self._quadrature(tolerance)
        total = np.zeros_like(self.vectors)
        for node, weight in zip(nodes[: len(nodes) // 2], weights, strict=False):  # symmetric about ½
            total += 2 * weight * self.power(node) * self.power(1 - node)
        return total

    def rotate(self, directions: Array) -> Array:
        """Q'EQ."""
        return self.transposed[:, None] @ directions @ self.vectors[:, None]

    def rotate_diagonal(self, diagonals: Array) -> Array:
        """Q'EQ for the diagonal matrices of `diagonals` (u, q, m)."""
        return (self.transposed[:, None] * diagonals[:, :, None]) @ self.vectors[:, None]

    def restore(self, rotated: Array) -> Array:
        """QEQ'."""
        return self.vectors[:, None] @ rotated @ self.transposed[:, None]

    def rotated_derivative(self, rotated: Array) -> Array:
        """The derivative of exp(G) along each rotated direction, itself rotated: Ξ ∘ Q'EQ."""
        return self._differences[:, None] * rotated

    def derivative_diagonal(self, rotated: Array) -> Array:
        """The diagonals of those derivatives, restored: (u, q, m)."""
        half = self.vectors[:, None] @ self.rotated_derivative(rotated)
        return np.einsum("uqab,uab->uqa", half, self.vectors)

    def curvature(self, weights: Array, rotated: Array) -> Array:
        """Σ_u tr(S ∂²exp(G)[E_q, E_r]) for symmetric S, given `weights` = Q'SQ (u, m, m): (q, q).

        In the eigenbasis it is 2 Σ S_ac E_q,ab E_r,bc (Ξ_ab − Ξ_bc)/(λ_a − λ_c). As a gap falls below `TIE`, that
        quotient gives way smoothly to its limit, ∂Ξ_ab/∂λ_a.
        """
        gaps, grown = self._gaps, np.exp(self.values)[:, :, None]
        tied = gaps * gaps
        tied += TIE**2
        inverse_gaps = gaps / tied
        np.divide(TIE**2, tied, out=tied)
        limits = grown - self._differences
        limits *= inverse_gaps
        limits += tied * (grown / 2)
        apart = inner_products((weights * inverse_gaps)[:, None] @ rotated, self.rotated_derivative(rotated))
        result = 2 * apart + inner_products((weights * tied)[:, None] @ rotated, limits[:, None] * rotated)
        return result + result.T

    @cached_property
    def _gaps(self) -> Array:
        return self.values[:, :, None] - self.values[:, None]

    @cached_property
    def _differences(self) -> Array:
        """Ξ: (e^a − e^b)/(a − b) for each pair of eigenvalues."""
        gaps = self._gaps + 1e-100
        result = np.expm1(gaps)
        result /= gaps
        result *= np.exp(self.values)[:, None]
        return result

    def _quadrature(self, tolerance: float) -> tuple[Array, Array]:
        """The smallest even rule whose error term for exp(s × eigenvalue range) is below `tolerance`."""
        count, rate = 2, log(max(self.eigenvalue_range, 1e-3))
        while count < 60:
            error = 2 * count * rate + 4 * lgamma(count + 1) - 3 * lgamma(2 * count + 1) - log(2 * count + 1)
            if error < log(tolerance):
                break
            count += 2
        return unit_quadrature(count)
