"""The matrix-log transform (Archakov and Hansen): R = exp(G), where G has γ off its diagonal."""

from functools import cached_property

import numpy as np

from gcr_cli.covariance.layout import Layout, PatternMatrices
from gcr_cli.covariance.matrices import Curvature, LayoutMatrices, Matrices
from gcr_cli.covariance.structure import LinearStructure
from gcr_cli.design.design import Design
from gcr_cli.numerics.arrays import Array, diagonal, inner_products
from gcr_cli.numerics.matrix_exponential import Exponential, rough_exponential
from gcr_cli.numerics.small_systems import DefiniteSystems

WIDEST_RANGE = 28.0  # of G's eigenvalues: beyond it R is singular to working precision
# Where eigenvalues are costly, a diagonal that misses 1 by less than NEAR is corrected to first order. That leaves
# an error of its square in R, and of its own size in R's derivatives. A fit's last step misses by far less.
NEAR = 1e-6
COSTLY = 500_000  # matrices times their rows cubed
SMALL_MATRIX = 32


class MatrixLog(LinearStructure):
    shares_grid = False
    is_transformed = True

    def effects(self, layout: Layout) -> Array:
        """A bound on the change of an eigenvalue of G, which for an intercept grows with the cluster."""
        return np.maximum(np.abs(layout.covariates.main).sum(3).max((0, 2)), super().effects(layout))

    def invert(self, correlations: PatternMatrices) -> PatternMatrices:
        values, vectors = np.linalg.eigh(correlations.main)
        return PatternMatrices((vectors * np.log(values)[:, None]) @ vectors.mT, np.log(correlations.scalars))

    def at(self, batch: Design, alpha: Array) -> Matrices | None:
        layout = self.layout(batch)
        found = _unit_diagonal(layout, alpha)
        return None if found is None else ExponentialMatrices(batch, layout, alpha, *found)


class ExponentialMatrices(LayoutMatrices):
    """R = exp(G), kept in G's eigenbasis, where most of what a fit needs takes no matrix product."""

    def __init__(
        self,
        batch: Design,
        layout: Layout,
        alpha: Array,
        free: Array,
        exponential: Exponential,
        scalars: Array,
        missed: Array,
    ) -> None:
        """G has the diagonal `free` (u, C), with which that of R is still too large by `missed`."""
        self.pairs, self.layout, self.count = batch.pairs, layout, len(alpha)
        self._alpha, self._exponential, self._weighted = alpha.copy(), exponential, layout.multiplicity * scalars
        self._step, self._correction = np.zeros_like(free), np.zeros((len(free), 1, 1))
        if np.abs(missed / layout.class_sizes).max() > 1e-13:
            self._step = -self._jacobian.solve(missed[:, None])[:, 0]
            self._correction = exponential.rotated_derivative(exponential.rotate_diagonal(self._step[:, None]))[:, 0]
        self._free, self._scalars = free + self._step, scalars * np.exp(self._step[..., None])

    @cached_property
    def _jacobian(self) -> DefiniteSystems:
        """The Jacobian of R's diagonal in G's diagonal: (u, C, C)."""
        jacobian = self._exponential.diagonal_jacobian()
        diagonal(jacobian)[...] += self._weighted.sum(2)
        return DefiniteSystems(jacobian)

    @cached_property
    def _directions(self) -> PatternMatrices:
        """G's derivatives, with `main` rotated: each W_q, plus the diagonal shift that keeps R's diagonal at 1."""
        exponential, covariates = self._exponential, self.layout.covariates
        rotated = exponential.rotate(covariates.main)
        moved = exponential.derivative_diagonal(rotated) + (self._weighted[:, None] * covariates.scalars).sum(3)
        shifts = -self._jacobian.solve(moved)  # (u, q, C)
        self.layout.memory.update(alpha=self._alpha, free=self._free, shifts=shifts)
        rotated += exponential.rotate_diagonal(shifts)
        return PatternMatrices(rotated, covariates.scalars + shifts[..., None])

    @cached_property
    def _rotated_gradient(self) -> PatternMatrices:
        main = self._exponential.rotated_derivative(self._directions.main)
        return PatternMatrices(main, self._scalars[:, None] * self._directions.scalars)

    @cached_property
    def _reciprocals(self) -> Array:
        """(u, C, C): 1/(ab) for each pair of R's eigenvalues."""
        inverse = np.exp(-self._exponential.values)
        return inverse[:, :, None] * inverse[:, None]

    @cached_property
    def _rotated_inverse(self) -> Array:
        inverse = -self._correction * self._reciprocals
        diagonal(inverse)[...] += np.exp(-self._exponential.values)
        return inverse

    @cached_property
    def value(self) -> PatternMatrices:  # type: ignore[override]
        main = self._exponential.power(1.0)
        if self._step.any():
            main += self._exponential.restore(self._correction[:, None])[:, 0]
        return PatternMatrices(main, self._scalars)

    @cached_property
    def gradient(self) -> PatternMatrices:  # type: ignore[override]
        return PatternMatrices(self._exponential.restore(self._rotated_gradient.main), self._rotated_gradient.scalars)

    @cached_property
    def _inverse(self) -> PatternMatrices:
        return PatternMatrices(self._exponential.restore(self._rotated_inverse[:, None])[:, 0], 1 / self._scalars)

    @property
    def definite(self) -> bool:
        return bool((self._scalars > 1e-12).all())

    def derivatives_times(self, vector: Array) -> Array:
        if self.layout.n_patterns < self.layout.n_clusters:
            return super().derivatives_times(vector)
        return self.layout.apply_each(self._rotated_gradient, vector, self._exponential.vectors)

    @cached_property
    def _log_determinants(self) -> tuple[Array, Array]:
        multiplicity = self.layout.multiplicity
        value = (self._exponential.values + self._step).sum(1) + (multiplicity * np.log(self._scalars)).sum((1, 2))
        traces = np.einsum("uab,uqab->uq", self._rotated_inverse, self._rotated_gradient.main)
        traces += np.einsum("ual,uqal->uq", multiplicity, self._directions.scalars)
        return value[self.layout.pattern], traces[self.layout.pattern]

    def log_determinants(self) -> tuple[Array, Array]:
        return self._log_determinants

    def information(self, weights: Array) -> Array:
        weight, gradient = self.layout.pattern_weights(weights)[:, None, None], self._rotated_gradient.main
        main = inner_products((weight * self._reciprocals)[:, None] * gradient, gradient)
        logs = self._directions.scalars
        return (main + inner_products((weight * self.layout.multiplicity)[:, None] * logs, logs)) / 2

    def second_derivative_terms(self, vector: Array, weights: Array) -> Array:
        outer = self.layout.outer(vector, weights, self._exponential.vectors)
        weight = self.layout.pattern_weights(weights)[:, None, None]
        scalars = outer.scalars - weight * self.layout.multiplicity / self._scalars
        return self._rotated_curvature(outer.main - weight * self._rotated_inverse, scalars) / 2

    @property
    def curvature(self) -> Curvature:  # type: ignore[override]
        # A method stored on its own object would keep every batch's matrices until the next garbage collection.
        return self._curvature

    def _curvature(self, weights: PatternMatrices) -> Array:
        return self._rotated_curvature(self._exponential.rotate(weights.main[:, None])[:, 0], weights.scalars)

    def _rotated_curvature(self, main: Array, scalars: Array) -> Array:
        """Lagrange multipliers for the unit diagonal stand in for the shift's second derivatives."""
        exponential, directions, scalars = self._exponential, self._directions, scalars * self._scalars
        in_diagonal = exponential.derivative_diagonal(main[:, None])[:, 0] + scalars.sum(2)
        multipliers = self._jacobian.solve(in_diagonal[:, None])
        main = main - exponential.rotate_diagonal(multipliers)[:, 0]
        on_scalars = (scalars - multipliers.mT * self._weighted)[:, None] * directions.scalars
        return exponential.curvature(main, directions.main) + inner_products(on_scalars, directions.scalars)


def _unit_diagonal(layout: Layout, alpha: Array) -> tuple[Array, Exponential, Array, Array] | None:
    """G's diagonal (u, C) by Newton's method on log diag R; exp of G's `main` and `scalars`; and the excess left."""
    free, previous = _start(layout, alpha), np.full(layout.n_patterns, np.inf)
    for _ in range(100):
        logarithm = layout.combine(alpha, free)
        if not np.isfinite(logarithm.main).all():
            return None
        exponential, scalars = Exponential(logarithm.main), np.exp(logarithm.scalars)
        within_classes = (layout.multiplicity * scalars).sum(2)
        total = exponential.diagonal + within_classes
        excess = np.log(total / layout.class_sizes)
        worst = np.abs(excess).max(1)
        if not exponential.eigenvalue_range < 4 * WIDEST_RANGE or not np.isfinite(worst.max()):
            return None
        tolerance = 1e-12 * (1 + layout.width / 20)
        if _is_costly(layout):  # the correction's error must stay small beside R's least eigenvalue too
            tolerance = max(tolerance, NEAR * np.exp(min(2 - exponential.eigenvalue_range / 2, 0)))
        if worst.max() < tolerance:
            return (free, exponential, scalars, total * excess) if exponential.eigenvalue_range < WIDEST_RANGE else None
        jacobian = exponential.diagonal_jacobian(float(np.clip(worst.max() / 10, 1e-7, 1e-2)))
        diagonal(jacobian)[...] += within_classes
        newton = np.linalg.solve(jacobian, (total * excess)[..., None])[..., 0]
        # Subtracting the excess itself always converges, so it takes over where Newton lost ground.
        free = free - np.where((worst < previous)[:, None], newton, excess)
        previous = np.minimum(previous, np.maximum(worst, 1e-3))
    return None


def _is_costly(layout: Layout) -> bool:
    return layout.n_patterns * layout.width**3 >= COSTLY


def _start(layout: Layout, alpha: Array) -> Array:
    memory, is_near = layout.memory, False
    if memory and memory["alpha"].any():
        move = np.einsum("q,uqa->ua", alpha - memory["alpha"], memory["shifts"])
        free, is_near = memory["free"] + move, np.abs(move).max() ** 2 < NEAR / 10
    else:
        free = _first_guess(layout, alpha)
    if is_near or layout.width > SMALL_MATRIX or not _is_costly(layout):
        return free
    return _refined_cheaply(layout, alpha, free)


def _first_guess(layout: Layout, alpha: Array) -> Array:
    """G's diagonal (u, C), from the mean and the spread of each row's γ.

    It is exact where all γ are equal, and right to second order in γ for any others.
    """
    plain, root = layout.combine(alpha, 0.0), np.sqrt(layout.class_sizes) * layout.real
    size = (layout.class_sizes * layout.real).sum(1, keepdims=True)
    others = np.maximum(size - 1, 1)
    squares = np.einsum("uab,uab->ua", plain.main, plain.main) + (layout.multiplicity * plain.scalars**2).sum(2)
    mean = np.einsum("uab,ub->ua", plain.main, root) / np.sqrt(layout.class_sizes) / others
    spread = np.sqrt(np.maximum(squares / layout.class_sizes - others * mean**2, 0.0))
    return mean + np.log1p(others) - np.logaddexp((others + 1) * mean, np.log(others)) - np.log(np.cosh(spread))


def _refined_cheaply(layout: Layout, alpha: Array, free: Array) -> Array:
    """Improve G's diagonal (u, C) by Newton steps without eigenvalues, with Simpson's rule for the Jacobian."""
    previous = 1.0
    for _ in range(8):
        logarithm = layout.combine(alpha, free)
        if not max(logarithm.main.max(), -logarithm.main.min()) < WIDEST_RANGE:
            break
        jacobian = rough_exponential(logarithm.main, 0.5)
        jacobian *= jacobian
        main, within_classes = np.einsum("uab->ua", jacobian), (layout.multiplicity * np.exp(logarithm.scalars)).sum(2)
        excess = np.log((main + within_classes) / layout.class_sizes)
        worst = np.abs(excess).max()
        if not worst < previous / 2:
            break
        diagonal(jacobian)[...] += main / 2 + 1.5 * within_classes
        free = free - DefiniteSystems(jacobian).solve((1.5 * (main + within_classes) * excess)[:, None])[:, 0]
        if worst * min(worst / previous, 1.0) < NEAR and worst < 1000 * NEAR:
            break
        previous = worst
    return free
