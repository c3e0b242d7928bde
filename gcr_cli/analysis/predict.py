"""`gcr predict`: means, conditional means, pair correlations and average marginal effects."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gcr_cli import limits, notices
from gcr_cli.analysis.document import Document, document
from gcr_cli.analysis.effects import average_effects
from gcr_cli.analysis.fit import Fitted
from gcr_cli.analysis.study import Study, usable_rows
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import make_columns
from gcr_cli.design.frame import select_rows
from gcr_cli.errors import InputError, counted, suggest
from gcr_cli.estimators.model import Model
from gcr_cli.families.distribution import Discrete, Distribution
from gcr_cli.inference.wald import critical_value, standard_errors
from gcr_cli.numerics.arrays import Array, ragged_range
from gcr_cli.spec.expression import column_uses, parse_expression
from gcr_cli.tables.table import Table

Columns = dict[str, Any]


def predict(fitted: Fitted, table: Table, what: str) -> Document:
    makers: dict[str, Callable[[Fitted, Table], pd.DataFrame]] = {
        "mean": _means,
        "conditional": _conditionals,
        "pairs": _pairs,
        "effects": lambda fitted, table: average_effects(fitted, new_rows(fitted.model, table, pairs=False)),
    }
    if what not in makers:
        raise InputError(f"--what cannot be '{what}'. {suggest(what, makers)}")
    if np.isnan(fitted.covariance).any():
        notices.warn("Some parameters are at a boundary or have no standard error; intervals take them as known.")
        fitted = replace(fitted, covariance=np.nan_to_num(fitted.covariance))
    return {**document("predict", what=what, notes=fitted.model.notes()), "predictions": makers[what](fitted, table)}


def new_rows(model: Model, table: Table, pairs: bool) -> Study:
    """The rows that can be predicted, which need no response, and for most means no cluster."""
    reader = copy.copy(model)
    reader.plan = model.plan.for_prediction(response=False, pairs=pairs or not model.marginal_means)
    where = model.spec.get("where")
    if where and not all(table.has(name) for name, _ in column_uses(parse_expression(where).tree)):
        notices.warn("These data lack a column of the fit's `where`, so every row is predicted.")
        reader.plan = replace(reader.plan, spec=reader.plan.spec.changed(where=None))
    reader.columns = make_columns(reader.plan, model.encoding)
    return Study(reader, usable_rows(reader.plan, table, model))


def _responses(study: Study, model: Model, needed: bool) -> Array:
    """The responses in the design's order, with NaN where there is none."""
    table, found = study.frame.table, np.full(len(study.frame.table), np.nan)
    assert model.plan.response is not None
    if needed or all(table.has(name) for name, _ in column_uses(model.plan.response.tree)):
        reader = copy.copy(study.model)
        reader.plan = replace(reader.plan, response=model.plan.response, spec=reader.plan.spec.changed(missing="drop"))
        frame = select_rows(reader.plan, table, model.encoding.kinds)
        if len(frame):
            design = reader.design(frame)
            found[design.rows] = design.response
    return found[study.design.rows]


def _by_row(study: Study, model: Model, columns: Columns) -> pd.DataFrame:
    """One line for every row of the table, in its order."""
    table, rows = study.frame.table, study.design.rows
    everything = pd.RangeIndex(len(table))
    if len(rows) < len(table):
        notices.warn(f"Predictions are empty for {counted(len(table) - len(rows), 'row')} dropped or filtered out.")
    names = [*model.plan.cluster, *([model.spec.stack.name] if model.spec.stack else [])]
    ids = {
        name: table.column(name).labels().text() for name in names if table.has(name) and name not in (*columns, "row")
    }
    front = pd.DataFrame({"row": table.record(everything.to_numpy()), **ids})
    return pd.concat([front, pd.DataFrame(columns, index=rows).reindex(everything)], axis=1)


def _level_chances(model: Model, distribution: Distribution, count: int) -> Columns:
    if not model.indices("threshold") or not isinstance(distribution, Discrete):
        return {}
    levels = enumerate(model.encoding.response or (), 1)
    return {
        f"p[{level}]": np.exp(distribution.log_probability(np.full(count, float(score)))) for score, level in levels
    }


def _means(fitted: Fitted, table: Table) -> pd.DataFrame:
    model, theta = fitted.model, fitted.theta
    per_trial = model.spec.get("trials") and not table.has(model.spec["trials"])
    if per_trial:  # the chance of success needs no denominator
        model = copy.copy(model)
        model.plan = replace(model.plan, spec=model.spec.changed(trials=None))
    study = new_rows(model, table, pairs=False)
    design, link = study.design, model.interval_link
    mean, gradient = model.mean(design, theta)
    std_error, predictor = standard_errors(gradient, fitted.covariance), link.forward(mean)
    margin = critical_value(fitted.df) * std_error / np.abs(link.inverse(predictor)[1])
    low, high = np.sort([link.inverse(predictor + side * margin)[0] for side in (-1, 1)], axis=0)
    columns = {"mean": mean, "std_error": std_error, "conf_low": low, "conf_high": high}
    if model.indices("threshold"):
        columns.update(_level_chances(model, model.marginal(design, theta), design.n_rows))
    if not per_trial and np.isfinite(response := _responses(study, model, needed=False)).any():
        observed = response / design.trials
        pearson = model.residuals(replace(design, response=response), theta)
        columns.update(observed=observed, residual=observed - mean, pearson_residual=pearson)
    return _by_row(study, model, columns)


def _conditionals(fitted: Fitted, table: Table) -> pd.DataFrame:
    """A row without a response is predicted from a copy of its cluster that holds it and the observed rows."""
    model, study = fitted.model, new_rows(fitted.model, table, pairs=True)
    design, response = study.design, _responses(study, model, needed=True)
    known, cluster = np.isfinite(response), design.cluster_of_rows()
    guests = np.concatenate([np.full(design.n_clusters, -1), np.flatnonzero(~known)])
    hosts = np.concatenate([np.arange(design.n_clusters), cluster[~known]])
    sizes = np.bincount(cluster[known], minlength=design.n_clusters)[hosts] + (guests >= 0)
    order = np.argsort(sizes, kind="stable")[(sizes == 0).sum() :]
    guests, hosts = guests[order], hosts[order]
    limits.enforce(design.sizes[hosts].sum(), limits.SIMULATED_ROWS, "Rows to condition on", "Predict fewer at a time.")
    owner, position = ragged_range(design.sizes[hosts])
    rows = design.starts[hosts][owner] + position
    kept = known[rows] | (rows == guests[owner])
    owner, rows = owner[kept], rows[kept]
    # A row's own response never enters its prediction, so any valid value may stand in for it.
    copies = replace(design, response=np.where(known, response, 1.0)).regroup(hosts, sizes[order], rows)
    distribution = model.conditional(copies, fitted.theta)
    found = {"conditional": distribution.moments()[0] / copies.trials, **_level_chances(model, distribution, len(rows))}
    wanted = np.flatnonzero((guests[owner] < 0) | (rows == guests[owner]))
    columns = {name: values[wanted[np.argsort(rows[wanted])]] for name, values in found.items()}
    observed = response / design.trials
    marginal = model.marginal(design, fitted.theta).moments()[0] / design.trials
    return _by_row(
        study, model, {"mean": marginal, **columns, "observed": observed, "residual": observed - columns["conditional"]}
    )


def _pairs(fitted: Fitted, table: Table) -> pd.DataFrame:
    model, design = fitted.model, new_rows(fitted.model, table, pairs=True).design
    limits.enforce(len(design.pairs), limits.PAIRS_LISTED, "Pairs to list", "Predict for fewer clusters at a time.")
    parts = [pd.DataFrame(_pairs_of(fitted, batch)) for batch in model.batches(design)]
    return pd.concat(parts).sort_values(["row_1", "row_2"], kind="stable").reset_index(drop=True)


def _pairs_of(fitted: Fitted, batch: Design) -> Columns:
    model, alpha = fitted.model, fitted.model.slices["correlation"]
    cluster, first, second = batch.pairs.all()
    value, gradient = model.associations(batch, fitted.theta)(first, second)
    std_error = standard_errors(gradient, fitted.covariance[alpha, alpha])
    margins = critical_value(fitted.df) * std_error * np.array([[-1], [1]])
    is_correlation = model.association.endswith("correlation")
    low, high = np.tanh(np.arctanh(value) + margins / (1 - value**2)) if is_correlation else value + margins
    earlier, later = np.sort([batch.rows[first], batch.rows[second]], axis=0)
    stack = model.spec.stack
    items = batch.table.column(stack.name).labels().text() if stack else None
    return {
        "cluster": batch.labels[cluster],
        "row_1": batch.table.record(earlier),
        "row_2": batch.table.record(later),
        **({} if items is None else {"item_1": items[earlier], "item_2": items[later]}),
        "scale": model.association,
        "estimate": value,
        "std_error": std_error,
        "conf_low": low,
        "conf_high": high,
        "correlation": model.correlations(batch, fitted.theta)(first, second),
    }
