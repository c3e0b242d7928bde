"""Score tests for a nugget, in a fit whose correlation tends to 1 as the distance falls to 0.

Each takes the Gaussian score for moving R in one direction, less its regression on the scores of the dispersion and of
the range. That has mean 0 whenever the model's variances and correlations are right, and no estimate of those two moves
it to first order. So it serves under every estimator and family.

A nugget moves R along I − R. That score rests on the few closest pairs, and so has little power with a robust
variance. The directions are therefore (I − R)S² with S = R(R + cI)⁻¹, which weigh the pairs as a nugget of about c
would. A large nugget can shrink the fitted range until R is nearly I. A last direction shows that case, by the
correlation that is left between neighbours.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from gcr_cli.covariance.layout import Layout, PatternMatrices
from gcr_cli.covariance.matrices import LayoutMatrices
from gcr_cli.design.clusters import Sums
from gcr_cli.design.design import Design
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.fitting.estimation import Estimate
from gcr_cli.numerics.arrays import Array, scaled_inverse
from gcr_cli.spec.keys import DECAY, OF_DISTANCE

NUGGETS = (0.03, 0.2)
NEIGHBOURHOOD = 2.0  # the range of the last direction, in a cluster's mean distances to the nearest row
LEAST_INFORMATION = 1e-8  # the share of a direction's information that the fitted parameters must leave


@dataclass(frozen=True)
class NuggetTest:
    """The strongest of the tests."""

    z: float
    p_value: float  # one-sided, and not adjusted for that choice


def nugget_test(estimate: Estimate, level: float) -> NuggetTest | None:
    """None unless the fit has no nugget and the p-value is below `level`."""
    model, clusters = estimate.model, estimate.clusters
    if model.spec.structure not in (OF_DISTANCE, DECAY) or model.spec.dropout:
        return None
    predictor = model.predictor(estimate.solution.theta[: len(model.parameters)])
    total = clusters.sum(partial(_score_sums, predictor))
    if total is None:
        return None
    information, variance = total["information"], total["variance"]
    contrasts = np.vstack([-scaled_inverse(information[:2, :2]) @ information[:2, 2:], np.eye(len(information) - 2)])
    scores, modelled = total["score"] @ contrasts, np.diag(contrasts.T @ variance @ contrasts)
    centred = np.vstack([contrasts, -scores / total["rows"]])
    # The model's variance is right for normal responses, and is a floor for the robust one, which needs many clusters.
    variances = np.maximum(modelled, np.diag(centred.T @ total["meat"] @ centred))
    is_testable = modelled > LEAST_INFORMATION * np.diag(variance)[2:]
    statistics = np.where(is_testable, scores / np.sqrt(np.where(is_testable, variances, 1.0)), -np.inf)
    best, z = statistics.argmax(), float(statistics.max())
    if not special.ndtr(-z) < level:
        return None
    third = clusters.total(partial(_third_cumulant, predictor, contrasts[:, best]))["third"]
    shape = 4 * modelled[best] ** 3 / third**2 if third > 0 else np.inf  # of a Pearson III curve
    skewed = special.gammaincc(shape, shape + z * np.sqrt(shape)) if shape < 1e8 else 0.0
    p_value = float(max(skewed, special.ndtr(-z)))
    return NuggetTest(z, p_value) if p_value < level else None


def _stored(predictor: Predictor, batch: Design) -> tuple[Layout, Array, Array, Array]:
    """The responses' correlations, their derivatives in the one parameter, and the distances; each (u, m, m)."""
    if not predictor.correlations_follow_margins:
        fitted = predictor.matrices(batch)
        assert isinstance(fitted, LayoutMatrices)
        return fitted.layout, fitted.value.main, fitted.gradient.main[:, 0], fitted.layout.covariates.main[:, -1]
    correlations, derivatives = predictor.correlations(batch), predictor.correlation_derivatives(batch)
    assert derivatives is not None
    functions = correlations, derivatives, batch.pair_distances if batch.decays else batch.pair_covariates
    layout = Layout(batch, lambda j, k: np.column_stack([function(j, k) for function in functions]), 3, [])
    stored = layout.covariates.main
    return layout, stored[:, 0] + np.eye(layout.width), stored[:, 1], stored[:, 2]


def _with_directions(predictor: Predictor, batch: Design, contrast: Array | None = None) -> LayoutMatrices:
    """R, whose derivatives are that in its parameter and then the directions to test.

    Given a `contrast` of the log of the dispersion and all of those, that combination is the one derivative.
    """
    layout, value, derivative, distances = _stored(predictor, batch)
    identity = np.eye(layout.width)

    def towards(nugget: float) -> Array:
        damping = identity - nugget * np.linalg.inv(value + nugget * identity)
        return np.asarray((identity - value) @ damping @ damping)

    def among_neighbours() -> Array:
        apart = np.where(distances > 0, distances, np.inf)  # which leaves out the diagonal and the padding
        nearest = apart.min(2)
        has_one = np.isfinite(nearest)
        mean = np.where(has_one.any(1), nearest.sum(1, where=has_one) / np.maximum(has_one.sum(1), 1), 1.0)
        return np.asarray(np.exp(-apart / (NEIGHBOURHOOD * mean[:, None, None])))

    directions: list[Callable[[], Array]] = [*(partial(towards, nugget) for nugget in NUGGETS), among_neighbours]
    if contrast is None:
        main = np.stack([derivative, *(direction() for direction in directions)], axis=1)
    else:
        of_dispersion = value * layout.real[:, None]  # without the padding
        main = (contrast[0] * of_dispersion + contrast[1] * derivative + directions[contrast[2:].argmax()]())[:, None]
    gradient = PatternMatrices(main, np.zeros((*main.shape[:3], 0)))
    return LayoutMatrices(batch, layout, PatternMatrices(value, layout.multiplicity), gradient)


def _score_sums(predictor: Predictor, batch: Design) -> Sums | None:
    """For the log of the dispersion, the correlation's parameter and each direction. None if a matrix is not valid."""
    matrices, residuals, weights = _with_directions(predictor, batch), predictor.residuals(batch), batch.weights
    if not matrices.definite:
        return None
    solved, traces = matrices.solve(residuals[:, None]), matrices.log_determinants()[1]
    of_dispersion = batch.cluster_sums(residuals * solved[:, 0] - 1)
    scores = np.column_stack([of_dispersion, matrices.derivative_forms(solved, batch.starts) - traces]) / 2

    def information(by: Array) -> Array:
        first = by @ np.column_stack([batch.sizes, traces]) / 2
        return np.block([[first], [first[1:, None], matrices.information(by)]])

    weighted, expected = np.column_stack([scores, batch.sizes]) * weights[:, None], information(weights)
    return {
        "score": weights @ scores,
        "rows": weights @ batch.sizes,
        "information": expected,
        "variance": expected if (weights == 1).all() else information(weights**2),
        "meat": weighted.T @ weighted,
    }


def _third_cumulant(predictor: Predictor, contrast: Array, batch: Design) -> Sums:
    return {"third": _with_directions(predictor, batch, contrast).triple_traces(batch.weights**3)[1, 1, 1]}
