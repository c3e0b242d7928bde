"""The exponential of stacked symmetric matrices, and its first two derivatives."""

from functools import cached_property
from math import lgamma, log

import numpy as np

from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.normal import unit_quadrature


class Exponential:
    """exp(G) for G of shape (u, m, m), through G = QΛQ'.

    Directions and derivatives have shape (u, q, m, m). Integrals over s in (0, 1) have integrands
    that are sums of exponentials, which Gauss-Legendre quadrature gives to rounding error at m³ a
    node. No formula divides by a gap between eigenvalues, since equal ones are the rule.
    """

    def __init__(self, matrices: Array) -> None:
        self.values, self.vectors = np.linalg.eigh(matrices)
        self.transposed = np.ascontiguousarray(self.vectors.mT)
        self.spread = float((self.values[:, -1] - self.values[:, 0]).max())

    def power(self, s: float) -> Array:
        """exp(sG)."""
        return (self.vectors * np.exp(s * self.values)[:, None]) @ self.transposed

    def diagonal(self) -> Array:
        return np.einsum("uab,uab,ub->ua", self.vectors, self.vectors, np.exp(self.values))

    def diagonal_jacobian(self, tolerance: float = 1e-11) -> Array:
        """∂ diag exp(G) / ∂ diag G = ∫ exp(sG) ∘ exp((1 − s)G) ds: (u, m, m)."""
        nodes, weights = self._quadrature(tolerance)
        total = np.zeros_like(self.vectors)
        for node, weight in zip(nodes[: len(nodes) // 2], weights, strict=False):  # symmetric about ½
            total += 2 * weight * self.power(node) * self.power(1 - node)
        return total

    def rotate(self, directions: Array) -> Array:
        """Q'EQ."""
        return self.transposed[:, None] @ directions @ self.vectors[:, None]

    def derivative(self, rotated: Array) -> Array:
        """The derivative of exp(G) along each rotated direction: Q(Ξ ∘ Q'EQ)Q'."""
        return self.vectors[:, None] @ (self._differences[:, None] * rotated) @ self.transposed[:, None]

    def derivative_diagonal(self, rotated: Array) -> Array:
        """The diagonals of `derivative`: (u, q, m)."""
        half = self.vectors[:, None] @ (self._differences[:, None] * rotated)
        return np.einsum("uqab,uab->uqa", half, self.vectors)

    def curvature(self, weights: Array, rotated: Array) -> Array:
        """Σ_u tr(S ∂²exp(G)[E_q, E_r]) for symmetric S = `weights` (u, m, m): (q, q).

        It is 2 ∫ tr(S D_s[E_q] E_r exp((1 − s)G)) ds, where D_s is the derivative of exp(sG).
        """
        turned = self.transposed @ weights @ self.vectors
        total = np.zeros_like(rotated)
        for node, weight in zip(*self._quadrature(1e-7), strict=True):
            left = (2 * weight * np.exp((1 - node) * self.values))[:, :, None] * turned
            total += left[:, None] @ (self._divided_differences(node)[:, None] * rotated)
        flat = (*rotated.shape[:2], -1)
        result = (total.reshape(flat) @ rotated.reshape(flat).mT).sum(0)
        return (result + result.T) / 2

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        rows, columns = self.values[:, :, None], self.values[:, None]
        return np.maximum(rows, columns), np.minimum(-np.abs(rows - columns), -1e-100)

    def _divided_differences(self, s: float) -> Array:
        """(e^{sa} − e^{sb})/(a − b) for each pair of eigenvalues."""
        larger, gap = self._gaps
        return np.exp(s * larger) * np.expm1(s * gap) / gap

    @cached_property
    def _differences(self) -> Array:
        return self._divided_differences(1.0)

    def _quadrature(self, tolerance: float) -> tuple[Array, Array]:
        """The smallest even rule whose error term for exp(s × spread) is below `tolerance`."""
        count, rate = 2, log(max(self.spread, 1e-3))
        while count < 60:
            error = 2 * count * rate + 4 * lgamma(count + 1) - 3 * lgamma(2 * count + 1) - log(2 * count + 1)
            if error < log(tolerance):
                break
            count += 2
        return unit_quadrature(count)
