"""The exponential of stacked symmetric matrices, and its first two derivatives."""

from functools import cache, cached_property
from math import factorial, lgamma, log

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array, diagonal, inner_products

SYMMETRIC_PRODUCT = 60  # rows, from which BLAS's routine for BB' beats its general one
TIE = 3e-8  # balances an error of its own size against rounding divided by it


def rough_exponential(matrices: Array, s: float) -> Array:
    """exp(sG) to about 1e-8, by Taylor's series and squaring. For small matrices it costs a sixth of `eigh`."""
    norm = abs(s) * np.sqrt(np.einsum("uab,uab->u", matrices, matrices).max())
    squarings = max(0, int(np.ceil(np.log2(max(norm, 1e-9) / 0.6))))
    powers = np.empty((2, *matrices.shape))
    x = np.multiply(matrices, s / 2**squarings, out=powers[0])
    cube = np.matmul(x, x, out=powers[1]) @ x

    def three_terms(power: int) -> Array:
        terms = np.tensordot([1 / factorial(power + 1), 1 / factorial(power + 2)], powers, 1)
        diagonal(terms)[...] += 1 / factorial(power)
        return terms

    result = three_terms(6)
    for power in (3, 0):
        result = cube @ result
        result += three_terms(power)
    for _ in range(squarings):
        result = result @ result
    return result


def _stacked_times(stack: Array, matrices: Array) -> Array:
    """Each of (u, q, m, m) times its one of `matrices` (u, m, m), in one product for all q."""
    return (stack.reshape(len(stack), -1, stack.shape[3]) @ matrices).reshape(stack.shape)


class Exponential:
    """exp(G) for G of shape (u, m, m), through G = QΛQ'.

    Directions and derivatives have shape (u, q, m, m). No formula divides by a bare gap between eigenvalues,
    since equal ones are the rule.
    """

    def __init__(self, matrices: Array) -> None:
        self.values, self.vectors = np.linalg.eigh(matrices)
        self.transposed = np.ascontiguousarray(self.vectors.mT)
        self.eigenvalue_range = float((self.values[:, -1] - self.values[:, 0]).max())

    def power(self, s: float, factor: float = 1.0) -> Array:
        """exp(sG), times a positive factor."""
        logs = s * self.values + log(factor)
        if self.values.shape[1] < SYMMETRIC_PRODUCT:
            return (self.vectors * np.exp(logs)[:, None]) @ self.transposed
        root = self.vectors * np.exp(logs / 2)[:, None]
        return root @ root.mT

    @cached_property
    def diagonal(self) -> Array:
        return ((self.vectors * self.vectors) @ np.exp(self.values)[..., None])[..., 0]

    def diagonal_jacobian(self, tolerance: float = 1e-10) -> Array:
        """∂ diag exp(G) / ∂ diag G = ∫ exp(sG) ∘ exp((1 − s)G) ds: (u, m, m).

        It is by Lobatto's quadrature, whose two outer nodes cost nothing, since there the integrand is diagonal.
        """
        count = self._nodes_needed(tolerance)
        total = np.zeros_like(self.vectors)
        diagonal(total)[...] = 2 / (count * (count - 1)) * self.diagonal
        for node, weight in zip(*_lobatto_half(count), strict=True):  # symmetric about ½
            term = self.power(node, 2 * weight)
            term *= self.power(1 - node)
            total += term
        return total

    def rotate(self, directions: Array) -> Array:
        """Q'EQ."""
        return self.transposed[:, None] @ _stacked_times(directions, self.vectors)

    def rotate_diagonal(self, diagonals: Array) -> Array:
        """Q'EQ for the diagonal matrices of `diagonals` (u, q, m)."""
        return _stacked_times(self.transposed[:, None] * diagonals[:, :, None], self.vectors)

    def restore(self, rotated: Array) -> Array:
        """QEQ'."""
        return self.vectors[:, None] @ _stacked_times(rotated, self.transposed)

    def rotated_derivative(self, rotated: Array) -> Array:
        """The derivative of exp(G) along each rotated direction, itself rotated: Ξ ∘ Q'EQ."""
        return self._differences[:, None] * rotated

    def derivative_diagonal(self, rotated: Array) -> Array:
        """The diagonals of those derivatives, restored: (u, q, m)."""
        half = _stacked_times(self.rotated_derivative(rotated), self.transposed)
        return np.einsum("uqba,uba->uqa", half, self.transposed)

    def curvature(self, weights: Array, rotated: Array) -> Array:
        """Σ_u tr(S ∂²exp(G)[E_q, E_r]) for symmetric S, given `weights` = Q'SQ (u, m, m): (q, q).

        In the eigenbasis it is 2 Σ S_ac E_q,ab E_r,bc (Ξ_ab − Ξ_bc)/(λ_a − λ_c). Where a gap is below `TIE`, as it
        always is for a = c, that quotient gives way to its limit, ∂Ξ_ab/∂λ_a.
        """
        grown, is_tied = np.exp(self.values)[:, :, None], np.abs(self._gaps) < TIE
        inverse_gaps = 1 / np.where(is_tied, np.inf, self._gaps)
        limits = grown - self._differences
        limits *= inverse_gaps
        np.copyto(limits, grown / 2, where=is_tied)
        terms = (2 * weights * inverse_gaps)[:, None] @ rotated
        terms *= self._differences[:, None]
        tied = np.flatnonzero((np.diff(self.values) < TIE).any(1))
        if len(tied):
            of_ties = weights[tied] * is_tied[tied]
            diagonal(of_ties)[...] = 0.0
            terms[tied] += limits[tied, None] * (of_ties[:, None] @ rotated[tied])
        limits *= diagonal(weights)[:, :, None]
        terms += limits[:, None] * rotated
        result = inner_products(terms, rotated)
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

    def _nodes_needed(self, tolerance: float) -> int:
        """For the smallest even rule whose error term for exp(s × eigenvalue range) is below `tolerance`."""
        n, rate = 2, log(max(self.eigenvalue_range, 1e-3))
        while n < 62:
            constant = log(n * (n - 1) ** 3 / (2 * n - 1)) + 4 * lgamma(n - 1) - 3 * lgamma(2 * n - 1)
            if (2 * n - 2) * rate + constant < log(tolerance):
                break
            n += 2
        return n


@cache
def _lobatto_half(count: int) -> tuple[Array, Array]:
    """The nodes between 0 and ½, and their weights, of Lobatto's rule on (0, 1) with an even `count` of nodes."""
    nodes = special.roots_jacobi(count - 2, 1, 1)[0][: count // 2 - 1] if count > 2 else np.empty(0)
    return (nodes + 1) / 2, 1 / (count * (count - 1) * special.eval_legendre(count - 1, nodes) ** 2)
