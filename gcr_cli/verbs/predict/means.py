"""Each row's mean, given its covariates or also the rest of its cluster."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gcr_cli import limits, notices
from gcr_cli.data.model_data import ModelData
from gcr_cli.design.build import Encoder
from gcr_cli.design.rows.imputations import apart_by_imputation
from gcr_cli.design.rows.selection import select_rows
from gcr_cli.errors import counted
from gcr_cli.estimators.model import Model
from gcr_cli.families.distribution import Discrete, Distribution
from gcr_cli.fitting.fit import Fit
from gcr_cli.inference.quantities import Quantities
from gcr_cli.inference.rubin import Assessed
from gcr_cli.inference.wald import within_range
from gcr_cli.margins.pooled import averaged, with_half_widths
from gcr_cli.numerics.arrays import Array, ragged_range
from gcr_cli.spec.expression import column_uses
from gcr_cli.tables.table import Table

Columns = dict[str, Any]


def predict_means(fit: Fit, data: ModelData) -> pd.DataFrame:
    model, design, link = fit.model, data.design, fit.predictor.interval_link
    mean, std_error, half_width = with_half_widths(
        fit, lambda member: Assessed.of(Quantities(*member.predictor.mean(design)), member.uncertainty)
    )
    linked = link.forward(mean)
    half_width = half_width / np.abs(link.inverse(linked)[1])
    low, high = np.sort([link.inverse(linked + side * half_width)[0] for side in (-1, 1)], axis=0)
    low, high = within_range(mean, low, high, model.range_of_means)
    columns = {"mean": mean, "std_error": std_error, "conf_low": low, "conf_high": high}
    if model.family.response == "ordered":
        columns.update(
            averaged(fit, lambda member: _level_probabilities(model, member.predictor.marginal(design), design.n_rows))
        )
    response, trials = _responses(data) if _has_responses(data) else (design.response, design.trials)
    if np.isfinite(response).any():
        design = replace(design, trials=trials)
        observed = response / design.trials
        columns.update(observed=observed, residual=observed - mean)
        if "dispersion" in design.predictors or "dispersion" not in model.columns:  # the rows may lack its columns
            answered = replace(design, response=response)
            columns.update(averaged(fit, lambda member: {"pearson_residual": member.predictor.residuals(answered)}))
    return _by_row(data, columns)


def predict_conditionals(fit: Fit, data: ModelData) -> pd.DataFrame:
    """Each row's mean given the other observed responses of its cluster.

    A row without a response is predicted from a copy of its cluster that holds it and the observed rows.
    """
    model, design, response = fit.model, data.design, _responses(data)[0]
    known, cluster = np.isfinite(response), design.cluster_of_rows()
    # Each cluster has one copy for its observed rows (target -1), and one more for each row without a response.
    target_rows = np.concatenate([np.full(design.n_clusters, -1), np.flatnonzero(~known)])
    source_clusters = np.concatenate([np.arange(design.n_clusters), cluster[~known]])
    sizes = np.bincount(cluster[known], minlength=design.n_clusters)[source_clusters] + (target_rows >= 0)
    order = np.argsort(sizes, kind="stable")[(sizes == 0).sum() :]
    target_rows, source_clusters = target_rows[order], source_clusters[order]
    limits.enforce(
        design.sizes[source_clusters].sum(), limits.SIMULATED_ROWS, "Rows to condition on", "Predict fewer at a time."
    )
    copy, position = ragged_range(design.sizes[source_clusters])
    rows = design.starts[source_clusters][copy] + position
    kept = known[rows] | (rows == target_rows[copy])
    copy, rows = copy[kept], rows[kept]
    # A row's own response never enters its prediction, so any valid value may stand in for it.
    copies = replace(design, response=np.where(known, response, 1.0)).regroup(source_clusters, sizes[order], rows)

    def conditionals(member: Fit) -> Columns:
        distribution = member.predictor.conditional(copies)
        return {
            "conditional": distribution.moments()[0] / copies.trials,
            **_level_probabilities(model, distribution, len(rows)),
        }

    found = averaged(fit, conditionals)
    wanted = np.flatnonzero((target_rows[copy] < 0) | (rows == target_rows[copy]))
    columns = {name: values[wanted[np.argsort(rows[wanted])]] for name, values in found.items()}
    observed = response / design.trials
    marginal = averaged(fit, lambda member: {"mean": member.predictor.marginal(design).moments()[0] / design.trials})
    return _by_row(data, {**marginal, **columns, "observed": observed, "residual": observed - columns["conditional"]})


def _has_responses(data: ModelData) -> bool:
    plan = data.model.plan
    assert plan.response is not None
    needed = [name for name, _ in column_uses(plan.response.tree)]
    if plan.spec.trials:
        needed.append(plan.spec.trials)
    return all(data.frame.table.has(name) for name in needed)


def _responses(data: ModelData) -> tuple[Array, Array]:
    """The responses in the design's order, with NaN where there is none; and their trials, with 1 there."""
    table, encoding, plan = data.frame.table, data.model.encoding, data.encoder.plan
    plan = replace(plan, response=data.model.plan.response, trials=data.model.plan.trials).without("missing")
    frame, found = select_rows(plan, table, encoding.reading), np.full(len(table), np.nan)
    trials = np.ones(len(table))
    if len(frame):
        found[frame.rows] = Encoder(plan, encoding).response(frame)
        if plan.trials:
            trials[frame.rows] = frame.evaluator().numbers(plan.trials.tree)
    return found[data.design.rows], trials[data.design.rows]


def warn_of_empty_lines(count: int) -> None:
    if count:
        notices.warn(
            "no-prediction", f"Predictions are empty for {counted(count, 'row')} dropped or filtered out.", n_rows=count
        )


def _by_row(data: ModelData, columns: Columns) -> pd.DataFrame:
    return lines_of(data.model, data.frame.table, data.design.rows, columns)


def lines_of(model: Model, table: Table, rows: Array, columns: Columns) -> pd.DataFrame:
    """One line for every row of the table, in its order."""
    everything = pd.RangeIndex(len(table))
    names = [*apart_by_imputation(model.plan, table).cluster, *([model.spec.stack.name] if model.spec.stack else [])]
    ids = {
        name: table.column(name).labels().text() for name in names if table.has(name) and name not in (*columns, "row")
    }
    front = pd.DataFrame({"row": table.record(everything.to_numpy()), **ids})
    return pd.concat([front, pd.DataFrame(columns, index=rows).reindex(everything)], axis=1)


def _level_probabilities(model: Model, distribution: Distribution, count: int) -> Columns:
    if not model.parameters.indices("threshold") or not isinstance(distribution, Discrete):
        return {}
    levels = enumerate(model.encoding.response.levels or (), 1)
    return {
        f"p[{level}]": np.exp(distribution.log_probability(np.full(count, float(score)))) for score, level in levels
    }
