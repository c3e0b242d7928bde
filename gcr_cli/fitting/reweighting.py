"""Solves a fit's equations again with each cluster counted some number of times, as a resample or a fold counts it.

The design is prepared once. The clusters' scores are expanded about the full fit, which gives each refit a close start
and nearly its Jacobian, so that one or two passes for the scores alone finish it. A refit that does not converge
quickly in this way gets no answer here: the full route then finds its estimate, or the cause of its failure.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gcr_cli import notices
from gcr_cli.design.clusters import LocalClusters
from gcr_cli.estimators.equations import Equations
from gcr_cli.fitting.estimation import Estimate
from gcr_cli.fitting.overlap import Overlap
from gcr_cli.inference.sandwich import sandwich
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.solver import tolerance_for

STEP = 0.05  # of the finite differences, in standard errors
MOST_CELLS = 30_000_000  # of the clusters' Jacobians
MOST_PASSES = 12
FURTHEST = 10.0  # standard errors from the full fit
LEAST_INFORMATION = 0.05  # that a refit keeps in any direction, as a share of the full fit's


@dataclass(frozen=True)
class Reweighting:
    """For k clusters and the P parameters of the equations.

    A move is a change of θ in standard errors. Scores are scaled so that the full fit's Jacobian in the move is −I.
    """

    estimate: Estimate
    std_errors: Array  # (P,)
    scaling: Array  # (P, P) from the equations' scores to the scaled ones
    scores: Array  # (k, P) at the full fit
    jacobians: Array  # (k, P × P)
    second_derivatives: Array  # (P, P, P) of the total score; 0 where they would cost more than they save
    counts: Array  # (k, c) as `Equations.counts` gives them
    overlap: Overlap

    @staticmethod
    def of(estimate: Estimate, n_refits: int) -> Reweighting | None:
        """None unless the equations allow it, their solution is an ordinary one, and the refits are many enough."""
        equations, clusters, solution = estimate.equations, estimate.clusters, estimate.solution
        size, is_ordinary = len(solution.theta), estimate.converged and not estimate.verdict.boundary
        if not (is_ordinary and solution.is_interior and isinstance(clusters, LocalClusters)):
            return None
        if n_refits < size or clusters.totals.clusters * size**2 > MOST_CELLS:
            return None
        counts = [part for part in clusters.map(equations.counts) if part is not None]
        assert solution.point is not None
        std_errors = np.sqrt(np.diag(sandwich(estimate.bread, solution.point.meat)))
        if len(counts) < len(clusters.batches) or not (std_errors > 0).all():
            return None

        def scores_at(move: Array) -> Array:
            found = _scores(equations, clusters, solution.theta + move * std_errors)
            return np.full((clusters.totals.clusters, size), np.nan) if found is None else found

        scores, jacobians, second_derivatives = _expand(
            scores_at, size, to_second_order=size * (size - 1) / 2 <= n_refits
        )
        total = jacobians.sum(0)
        if not np.isfinite(total).all() or not np.isfinite(second_derivatives).all():
            return None
        lengths = np.linalg.norm(total, axis=1)
        if not lengths.all() or np.linalg.cond(total / lengths[:, None]) > 1e10:
            return None
        scaling = -np.linalg.inv(total / lengths[:, None]) / lengths
        scaled = (scaling @ jacobians).reshape(len(scores), -1)
        second_derivatives = np.tensordot(scaling, second_derivatives, 1)
        overlap = Overlap.of(clusters, estimate.model.link, solution.theta[equations.parameters.slices["mean"]])
        return Reweighting(
            estimate, std_errors, scaling, scores @ scaling.T, scaled, second_derivatives, np.vstack(counts), overlap
        )

    def solve(self, frequencies: Array) -> Array | None:
        """The model's θ where each cluster of the design counts so many times (k,); None if it is not found quickly."""
        estimate, size, clusters = self.estimate, len(self.std_errors), self.estimate.clusters
        assert isinstance(clusters, LocalClusters)
        equations = estimate.equations.resized(self.counts.sum(0), frequencies @ self.counts)
        linear, share = (frequencies @ self.jacobians).reshape(size, size), frequencies.mean()
        # A term that rests on the clusters left out is lost, or nearly so.
        if equations is None or np.linalg.eigvals(-linear).real.min() < LEAST_INFORMATION * share:
            return None
        if not self.overlap.is_certain(frequencies):
            return None
        move, jacobian = _root_of_expansion(frequencies @ self.scores, linear, share * self.second_derivatives)
        tolerance = 0.3 * np.sqrt(tolerance_for(len(frequencies)))
        lower, last_step, last_rate, last_score = equations.parameters.lower_bounds(), move / 3, 0.0, None
        for _ in range(MOST_PASSES):
            theta = estimate.solution.theta + move * self.std_errors
            is_near = np.abs(move).max() < FURTHEST and (theta > lower).all()
            is_near = is_near and (equations.region is None or equations.region.holds(theta))
            scores = _scores(equations, clusters, theta) if is_near else None
            if scores is None:
                return None
            score = self.scaling @ (frequencies @ scores)
            if last_score is not None:  # Broyden's update
                jacobian += np.outer(score - last_score - jacobian @ last_step, last_step) / (last_step @ last_step)
            step = -np.linalg.solve(jacobian, score)
            length = np.abs(step).max()
            # The error that is left after a step is about its length times the rate at which the steps shrink.
            rate, move = length / max(np.abs(last_step).max(), 1e-300), move + step
            if length * min(max(rate, last_rate), 1.0) < tolerance:
                return estimate.conditioning.restore(estimate.solution.theta + move * self.std_errors)[0]
            if last_score is not None and not rate < 1:
                return None
            last_step, last_rate, last_score = step, rate, score
        return None


def quick_refits(estimate: Estimate, task: str, frequencies: Iterable[Array], count: int) -> list[Array | None]:
    """`Reweighting.solve` for each of `count` sets of frequencies, with progress under the name `task`.

    They are solved in turn in this process, since a matrix starts from the one before it, and no result may depend on
    `--jobs`. Threads still share the batches of large data.
    """
    reweighting = Reweighting.of(estimate, count)
    if reweighting is None:
        return [None] * count
    found: list[Array | None] = []
    for counted in frequencies:
        notices.progress(task, len(found), count)
        try:
            found.append(reweighting.solve(counted))
        except np.linalg.LinAlgError:
            found.append(None)
        if len(found) == 10 and all(theta is None for theta in found):  # the data are too few for the expansion
            break
    return found + [None] * (count - len(found))


def _scores(equations: Equations, clusters: LocalClusters, theta: Array) -> Array | None:
    """The clusters' weighted scores (k, P); None outside the parameter space."""
    parts = clusters.map(partial(equations.cluster_scores, theta=theta))
    weighted = [
        part * batch.weights[:, None] for part, batch in zip(parts, clusters.batches, strict=True) if part is not None
    ]
    return np.vstack(weighted) if len(weighted) == len(parts) else None


def _expand(scores_at: Callable[[Array], Array], size: int, to_second_order: bool) -> tuple[Array, Array, Array]:
    """The scores (k, P) and their derivatives (k, P, P) at no move, and the total's second derivatives (P, P, P)."""
    scores, steps = scores_at(np.zeros(size)), STEP * np.eye(size)
    jacobians, second_derivatives, ahead = (
        np.empty((*scores.shape, size)),
        np.zeros((size,) * 3),
        np.empty((size, size)),
    )
    for at, step in enumerate(steps):
        up = scores_at(step)
        ahead[at] = (up - scores).sum(0)
        if to_second_order:
            down = scores_at(-step)
            jacobians[..., at], second_derivatives[:, at, at] = (
                (up - down) / (2 * STEP),
                (up + down - 2 * scores).sum(0) / STEP**2,
            )
        else:
            jacobians[..., at] = (up - scores) / STEP
    for one, other in itertools.combinations(range(size), 2) if to_second_order else ():
        both = (scores_at(steps[one] + steps[other]) - scores).sum(0)
        second_derivatives[:, one, other] = second_derivatives[:, other, one] = (
            both - ahead[one] - ahead[other]
        ) / STEP**2
    return scores, jacobians, second_derivatives


def _root_of_expansion(score: Array, linear: Array, second_derivatives: Array) -> tuple[Array, Array]:
    """The move at which the quadratic expansion of the score is about 0, and its Jacobian there."""
    move = -np.linalg.solve(linear, score)
    change = second_derivatives @ move
    correction = -np.linalg.solve(linear + change, change @ move / 2)
    if not np.abs(correction).max() < np.abs(move).max() / 2:  # the expansion does not reach so far
        return move, linear.copy()
    return move + correction, linear + second_derivatives @ (move + correction)
