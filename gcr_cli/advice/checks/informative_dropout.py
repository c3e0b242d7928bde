"""Leaving that depends on earlier responses, which biases a fit by moments or by pairs.

At each visit, those seen there for the last time are compared with those seen again. Two scores are compared: the
residual, and its product with the fitted mean, which shows a dependence whose sign differs between arms. Both are free
of the fitted mean's own trend within the visit, so that leaving which follows only the covariates shows in neither.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.advice.dropout import remedies
from gcr_cli.design.clusters import Sums
from gcr_cli.design.design import Design
from gcr_cli.design.rows.times import has_order
from gcr_cli.design.visits import MOST_VISITS, sort_keys, time_column
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column

PLAIN = 3.3  # a z that either score passes by chance in about 1 fit of 500
LEAST_DIFFERENCE = 0.15  # in standard deviations, so that large data do not warn of a trifle
LEAST_SHARE = 0.05  # of the clusters, that must leave
Times = Callable[[Design], Array | None]


@dataclass(frozen=True)
class _Rows:
    """Those of a batch that are not at the last visit; each (n,)."""

    visit: Array
    leaves: Array
    mean: Array
    residual: Array


def check(case: CheckedFit) -> None:
    model, totals = case.model, case.clusters.totals
    if model.is_full_likelihood or not model.marginal_means or model.spec.dropout or not model.spec.time:
        return
    if totals.rows == totals.clusters * totals.largest:
        return
    times = _times(case)
    visits = _visits(case, times)
    if visits is None:
        return
    attendance = case.clusters.sum(lambda batch: _attendance(batch, times, visits))
    if attendance is None or attendance["left"] < LEAST_SHARE * totals.clusters:
        return
    z, difference = _compare(case, times, visits)
    plain = (np.abs(z) > PLAIN) & (np.abs(difference) > LEAST_DIFFERENCE)
    if not plain.any():
        return
    if plain[0]:
        how = f"{'higher' if z[0] > 0 else 'lower'} than those of the rest (z = {abs(z[0]):.1f})"
    else:
        how = f"unlike those of the rest, in a way that varies with the fitted mean (z = {abs(z[1]):.1f})"
    notices.warn(
        "informative-dropout",
        f"Leaving depends on earlier responses, which can bias this fit: {attendance['left']:,} of "
        f"{totals.clusters:,} clusters leave before the last '{model.spec.time}', and their last residuals are "
        f"{how}. {remedies(case, is_monotone=not attendance['gaps'])}",
    )


def _times(case: CheckedFit) -> Times:
    """Each row's time as a number; None if some row has none, or the times have no order."""
    spec = case.model.spec

    def keys(whole: Column | None, batch: Design) -> Array | None:
        if whole is None or not has_order(whole) or (column := whole.take(batch.rows)).missing().any():
            return None
        return sort_keys(column)

    if case.design is not None:
        whole = time_column(spec, case.table, case.design.rows)
        return lambda batch: keys(whole, batch)
    if not case.offers(spec.time):
        return lambda batch: None
    return lambda batch: keys(time_column(spec, batch.table, batch.rows), batch)


def _visits(case: CheckedFit, times: Times) -> Array | None:
    """The distinct times in order, if they are a schedule that clusters share."""

    def distinct(batch: Design) -> Array | None:
        own = times(batch)
        return None if own is None else pd.unique(own)[: MOST_VISITS + 1]

    found = case.clusters.map(distinct)
    if any(own is None for own in found):
        return None
    visits = np.unique(np.concatenate([own for own in found if own is not None]))
    return visits if len(visits) <= min(MOST_VISITS, 2 * case.clusters.totals.largest) else None


def _places(batch: Design, times: Times, visits: Array) -> tuple[Array, Array]:
    """Each row's visit (n,), and each cluster's last (k,)."""
    own = times(batch)
    assert own is not None
    visit = np.searchsorted(visits, own)
    return visit, np.maximum.reduceat(visit, batch.starts[:-1])


def _attendance(batch: Design, times: Times, visits: Array) -> Sums | None:
    """None if a cluster has two rows at one time, since its rows are then not one subject's."""
    visit, last = _places(batch, times, visits)
    if (np.bitwise_count(np.bitwise_or.reduceat(1 << visit, batch.starts[:-1])) < batch.sizes).any():
        return None
    return {"left": int((last < len(visits) - 1).sum()), "gaps": int((last >= batch.sizes).sum())}


def _rows(batch: Design, times: Times, visits: Array, predictor: Predictor) -> _Rows:
    visit, last = _places(batch, times, visits)
    kept, leaves = visit < len(visits) - 1, visit == batch.per_row(last)
    mean = batch.mean(predictor.block("mean"))  # on the scale of the link, which every family has
    return _Rows(visit[kept], leaves[kept], mean[kept], predictor.residuals(batch)[kept])


def _compare(case: CheckedFit, times: Times, visits: Array) -> tuple[Array, Array]:
    """For each of the two scores, z and the difference between leavers and stayers in standard deviations."""
    predictor, count = case.predictor, len(visits)

    def moments(batch: Design) -> Sums:
        batch.cache["review rows"] = rows = _rows(batch, times, visits, predictor)
        values = (None, rows.leaves, rows.mean, rows.residual, rows.mean**2, rows.mean * rows.residual)
        return {"sums": np.array([np.bincount(rows.visit, own, count) for own in values], float)}

    sums = case.clusters.total(moments)["sums"]
    share, mean, residual, square, product = sums[1:] / np.maximum(sums[0], 1)
    variance = square - mean**2
    varies = variance > 1e-10 * square
    slope = np.where(varies, (product - mean * residual) / np.where(varies, variance, 1), 0)

    def scores(batch: Design) -> Sums:
        rows = batch.cache.pop("review rows", None) or _rows(batch, times, visits, predictor)
        centred = (rows.mean - mean[rows.visit]) * varies[rows.visit]
        own = rows.residual - residual[rows.visit] - slope[rows.visit] * centred
        values, surprise = np.array([own, own * centred]), rows.leaves - share[rows.visit]
        squares = values * values
        # With a rare response and few leavers the robust variance is often too small, so chance's own is a floor.
        variances = np.array([squares @ surprise**2, squares @ (share * (1 - share))[rows.visit]])
        return {"scores": values @ surprise, "variances": variances, "squares": squares.sum(1)}

    total = case.clusters.total(scores)
    with np.errstate(invalid="ignore", divide="ignore"):  # a mean that depends on the visit alone has no second score
        spread = np.sqrt(total["squares"] / sums[0].sum())
        difference = total["scores"] / (sums[0] @ (share * (1 - share))) / spread
        return total["scores"] / np.sqrt(total["variances"].max(0)), difference
