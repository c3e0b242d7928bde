"""Dropout that depends on earlier responses, which biases a fit by moments or by pairs.

At each visit, those seen there for the last time are compared with those seen again. Two scores are compared: the
residual, and its product with the fitted mean, which shows a dependence whose sign differs between arms. Both are free
of the fitted mean's own trend within the visit, so that dropout which follows only the covariates shows in neither.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gcr_cli.advice.checked_fit import CheckedFit, Subject
from gcr_cli.advice.dropout import dropout_remedies
from gcr_cli.design.clusters import Sums
from gcr_cli.design.design import Design
from gcr_cli.design.study import Visits
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.notices import Notice
from gcr_cli.numerics.arrays import Array

CODE, SUBJECT, RANK = "informative-dropout", Subject.ESTIMATE, 60
CRITICAL_Z = 3.3  # a z that either score passes by chance in about 1 fit of 500
LEAST_DIFFERENCE = 0.15  # in standard deviations, so that large data do not warn of a trifle
LEAST_SHARE = 0.05  # of the clusters, that must drop out


@dataclass(frozen=True)
class _Rows:
    """The rows of a batch that are not at the last visit. Each field is (n,)."""

    visit: Array
    drops_out: Array
    mean: Array
    residual: Array


def check(fit: CheckedFit) -> Notice | None:
    model, totals = fit.model, fit.clusters.totals
    if model.is_full_likelihood or not model.marginal_means or model.spec.dropout or not model.spec.time:
        return None
    if totals.rows == totals.clusters * totals.largest:
        return None
    visits, attendance = fit.study.visits, fit.study.attendance
    # A cluster with two rows at one time is not one subject.
    if visits is None or attendance is None or not visits.ordered or attendance.has_repeats:
        return None
    n_dropouts = int(attendance.counts @ ~attendance.seen[:, -1])
    if n_dropouts < LEAST_SHARE * totals.clusters:
        return None
    z, difference = _compare(fit, visits)
    significant = (np.abs(z) > CRITICAL_Z) & (np.abs(difference) > LEAST_DIFFERENCE)
    if not significant.any():
        return None
    if significant[0]:
        how = f"{'higher' if z[0] > 0 else 'lower'} than those of the rest (z = {abs(z[0]):.1f})"
    else:
        how = f"unlike those of the rest, in a way that varies with the fitted mean (z = {abs(z[1]):.1f})"
    text = (
        f"Dropout depends on earlier responses, which can bias this fit: {n_dropouts:,} of {totals.clusters:,} "
        f"clusters leave before the last '{visits.name}', and their last residuals are {how}. "
        f"{dropout_remedies(fit, is_monotone=not attendance.has_gaps.any())}"
    )
    return Notice(CODE, text, {"n_left": n_dropouts, "z": float(z[significant.argmax()])})


def _rows(batch: Design, visits: Visits, predictor: Predictor) -> _Rows:
    visit = visits.of_rows(batch)
    last = np.maximum.reduceat(visit, batch.starts[:-1])
    kept, drops_out = visit < len(visits.labels) - 1, visit == batch.per_row(last)
    mean = batch.mean(predictor.block("mean"))  # on the scale of the link, which every family has
    return _Rows(visit[kept], drops_out[kept], mean[kept], predictor.residuals(batch)[kept])


def _compare(fit: CheckedFit, visits: Visits) -> tuple[Array, Array]:
    """For the two scores, the z statistics (2,), and the differences (2,) in standard deviations between those who drop
    out and those who remain.
    """
    predictor, count = fit.predictor, len(visits.labels)

    clusters = fit.study.with_time(fit.clusters)

    def moments(batch: Design) -> Sums:
        batch.cache["review rows"] = rows = _rows(batch, visits, predictor)
        values = (None, rows.drops_out, rows.mean, rows.residual, rows.mean**2, rows.mean * rows.residual)
        return {"sums": np.array([np.bincount(rows.visit, value, count) for value in values], float)}

    sums = clusters.total(moments)["sums"]
    hazard, mean, residual, square, product = sums[1:] / np.maximum(sums[0], 1)
    variance = square - mean**2
    varies = variance > 1e-10 * square
    slope = np.where(varies, (product - mean * residual) / np.where(varies, variance, 1), 0)

    def scores(batch: Design) -> Sums:
        rows = batch.cache.pop("review rows", None) or _rows(batch, visits, predictor)
        centred = (rows.mean - mean[rows.visit]) * varies[rows.visit]
        detrended = rows.residual - residual[rows.visit] - slope[rows.visit] * centred
        values, dropout_residual = np.array([detrended, detrended * centred]), rows.drops_out - hazard[rows.visit]
        squares = values * values
        # With a rare response and few leavers the robust variance is often too small,
        # so the variance under no dependence is a floor.
        variances = np.array([squares @ dropout_residual**2, squares @ (hazard * (1 - hazard))[rows.visit]])
        return {"scores": values @ dropout_residual, "variances": variances, "squares": squares.sum(1)}

    total = clusters.total(scores)
    with np.errstate(invalid="ignore", divide="ignore"):  # a mean that depends on the visit alone has no second score
        deviation = np.sqrt(total["squares"] / sums[0].sum())
        difference = total["scores"] / (sums[0] @ (hazard * (1 - hazard))) / deviation
        return total["scores"] / np.sqrt(total["variances"].max(0)), difference
