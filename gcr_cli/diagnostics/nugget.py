"""The score test for a nugget, in a fit whose correlation tends to 1 as the distance falls to 0.

A nugget moves R along I − R. The test takes the Gaussian score in that direction, less its regression on the scores of
the dispersion and of the range. That has mean 0 whenever the model's variances and correlations are right, and no
estimate of those two moves it to first order. So it serves under every estimator and family.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from gcr_cli.covariance.layout import PatternMatrices
from gcr_cli.covariance.matrices import LayoutMatrices, dense_matrices
from gcr_cli.design.clusters import Sums
from gcr_cli.design.design import Design
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.fitting.estimation import Estimate
from gcr_cli.numerics.arrays import Array, diagonal, scaled_inverse
from gcr_cli.spec.keys import DECAY, OF_DISTANCE

LEAST_INFORMATION = 1e-8  # the share of the nugget's information that the other parameters must leave


@dataclass(frozen=True)
class NuggetTest:
    z: float
    p_value: float  # one-sided


def nugget_test(estimate: Estimate, level: float) -> NuggetTest | None:
    """The test, if the fit has no nugget and the p-value is below `level`."""
    model, clusters = estimate.model, estimate.clusters
    if model.spec.structure not in (OF_DISTANCE, DECAY) or model.spec.dropout:
        return None
    predictor = model.predictor(estimate.solution.theta[: len(model.parameters)])
    total = clusters.sum(partial(_score_sums, predictor))
    if total is None:
        return None
    information = total["information"]
    contrast = np.append(-scaled_inverse(information[:2, :2]) @ information[:2, 2], 1.0)
    score, modelled = contrast @ total["score"], contrast @ total["variance"] @ contrast
    if not modelled > LEAST_INFORMATION * total["variance"][2, 2]:
        return None
    # The model's variance is right for normal responses, and is a floor for the robust one, which needs many clusters.
    centred = np.append(contrast, -score / total["rows"])
    z = float(score / np.sqrt(max(modelled, centred @ total["meat"] @ centred)))
    if not special.ndtr(-z) < level:
        return None
    third = clusters.total(partial(_third_cumulants, predictor))["third"] @ contrast @ contrast @ contrast
    shape = 4 * modelled**3 / third**2 if third > 0 else np.inf  # of a Pearson III curve
    skewed = special.gammaincc(shape, shape + z * np.sqrt(shape)) if shape < 1e8 else 0.0
    p_value = float(max(skewed, special.ndtr(-z)))
    return NuggetTest(z, p_value) if p_value < level else None


def _with_nugget(predictor: Predictor, batch: Design) -> LayoutMatrices:
    """The responses' correlation matrices, with derivatives in the one parameter and in a nugget."""
    if predictor.correlations_follow_margins:
        derivatives = predictor.correlation_derivatives(batch)
        assert derivatives is not None
        matrices = dense_matrices(batch, predictor.correlations(batch), lambda j, k: derivatives(j, k)[:, 0])
    else:
        fitted = predictor.matrices(batch)
        assert isinstance(fitted, LayoutMatrices)
        matrices = fitted
    main = np.concatenate([matrices.gradient.main, -matrices.value.main[:, None]], axis=1)
    diagonal(main)[...] = 0.0
    return LayoutMatrices(batch, matrices.layout, matrices.value, PatternMatrices(main, np.zeros((*main.shape[:3], 0))))


def _score_sums(predictor: Predictor, batch: Design) -> Sums | None:
    """For the log of the dispersion, the correlation's parameter and the nugget. None if some matrix is not valid."""
    matrices, residuals, weights = _with_nugget(predictor, batch), predictor.residuals(batch), batch.weights
    if not matrices.definite:
        return None
    solved, traces = matrices.solve(residuals[:, None]), matrices.log_determinants()[1]
    of_dispersion = batch.cluster_sums(residuals * solved[:, 0] - 1)
    scores = np.column_stack([of_dispersion, matrices.derivative_forms(solved, batch.starts) - traces]) / 2

    def information(by: Array) -> Array:
        first = by @ np.column_stack([batch.sizes, traces]) / 2
        return np.block([[first], [first[1:, None], matrices.information(by)]])

    weighted = np.column_stack([scores, batch.sizes]) * weights[:, None]
    return {
        "score": weights @ scores,
        "rows": weights @ batch.sizes,
        "information": information(weights),
        "variance": information(weights**2),
        "meat": weighted.T @ weighted,
    }


def _third_cumulants(predictor: Predictor, batch: Design) -> Sums:
    matrices = _with_nugget(predictor, batch)
    return {"third": matrices.triple_traces(batch.weights**3)}
