"""`gcr simulate`: new responses for the data's design, and what refitting them shows."""

import ast
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gcr_cli import limits, notices
from gcr_cli.analysis.document import Document, document, records
from gcr_cli.analysis.fit import restore
from gcr_cli.analysis.inputs import Given, Located, open_table
from gcr_cli.analysis.study import Study, usable_rows
from gcr_cli.analysis.truth import read_truth
from gcr_cli.analysis.uncertainty import assess
from gcr_cli.design.clusters import LocalClusters
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import learn_encoding
from gcr_cli.design.plan import make_plan
from gcr_cli.errors import InputError, listing
from gcr_cli.estimators.estimation import estimate, trustworthy
from gcr_cli.estimators.model import Model, Sampler
from gcr_cli.estimators.registry import make_model
from gcr_cli.inference.wald import critical_value
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.parallel import Workers
from gcr_cli.spec.expression import column_uses
from gcr_cli.tables.table import Table


def simulate(
    given: Given,
    located: Located,
    workers: Workers,
    *,
    seed: int,
    truth: Path | dict[str, Any] | None,
    replicates: int | None,
    clusters: int | None,
) -> Document:
    study, theta = _source(given, open_table(given.spec, located), workers, truth)
    model, design = study.model, study.design
    if clusters is not None:
        if clusters < 2:
            raise InputError("--clusters must be 2 or more.")
        limits.enforce(clusters * design.sizes.mean(), limits.SIMULATED_ROWS, "Rows to simulate", "Use fewer clusters.")
        design = _resized(design, clusters, np.random.default_rng([seed, 0]))
    draw = model.sampler(design, theta)
    if replicates is None:
        data = _data_set(model, design, draw(np.random.default_rng([seed, 1])), clusters is not None)
        return {**document("simulate", seed=seed), "data": data}
    if replicates < 2:
        raise InputError("--replicates must be 2 or more; leave it out to write one data set.")
    limits.enforce(replicates, limits.REPLICATES, "Replicates", "A few thousand are enough.")
    outcomes = workers.replicates(
        "Simulating", lambda number: _replicate(model, design, draw, [seed, number]), range(1, replicates + 1)
    )
    return _summary(model, design, theta, outcomes, seed)


def _source(given: Given, table: Table, workers: Workers, truth: Path | dict[str, Any] | None) -> tuple[Study, Array]:
    """The design, and the values to draw from: those of `truth`, and the fit's for any that it leaves out."""
    spec, plan = given.spec, make_plan(given.spec, table.names)
    response, theta = plan.response, None
    assert response is not None
    if given.estimates:
        fitted = restore(given, given.estimates)
        plan, theta = replace(fitted.model.plan, response=None), fitted.theta.copy()
        study = Study(make_model(plan, fitted.model.encoding), usable_rows(plan, table, fitted.model))
    elif truth is None or all(table.has(name) for name, _ in column_uses(response.tree)):
        study = Study.of(plan, usable_rows(plan, table))
    else:  # a planned study has no responses yet
        levels = dict(spec.get("levels", {}))
        own = levels.pop(response.label, None)
        if own is None and spec["family"] == "ordinal":
            raise spec.error(f"give the levels of '{response.label}', since the data do not hold it.", "levels")
        plan = replace(plan, response=None, spec=spec.changed(levels=levels))
        frame = usable_rows(plan, table)
        study = Study(make_model(plan, replace(learn_encoding(plan, frame), response=own)), frame)
    model = study.model
    values = {} if truth is None else read_truth(truth, model)
    left = [f"{own.part}/{own.name}" for at, own in enumerate(model.parameters) if at not in values]
    if left and theta is None:
        if model.plan.response is None:
            raise InputError(f"--truth has no value for {listing(left)}, and there is no response to fit. Add them.")
        theta = trustworthy(estimate(model, study.clusters(workers))).theta
    if left and values:
        notices.warn(f"--truth has no value for {listing(left)}, so the fit's estimates stand in.")
    theta = np.zeros(len(model.parameters)) if theta is None else theta
    theta[list(values)] = list(values.values())
    return study, theta


def _resized(design: Design, count: int, generator: np.random.Generator) -> Design:
    """Whole copies of the design, and a random sample of its clusters for the remainder."""
    copies, remainder = divmod(count, design.n_clusters)
    rest = generator.choice(design.n_clusters, remainder, replace=False)
    chosen = np.sort(np.concatenate([np.tile(np.arange(design.n_clusters), copies), rest]))
    return replace(design.take(chosen), labels=np.arange(1, count + 1))


def _data_set(model: Model, design: Design, y: Array, resampled: bool) -> pd.DataFrame:
    """The rows in use with all their columns, and the drawn response in place of the real one."""
    table, response = design.table, model.plan.formulas["mean"].response
    assert response is not None
    order = np.arange(design.n_rows) if resampled else np.argsort(design.rows)
    named = [at for at, name in enumerate(table.names) if name]
    columns = {at: table.column_at(at).take(design.rows[order]).labels().text() for at in named}
    data = pd.DataFrame(columns).set_axis([table.names[at] for at in named], axis=1)
    for name in model.plan.cluster[-1:] if resampled else ():
        data[table.names[table.position(name)]] = design.per_row(design.labels)
    drawn = y[order].astype(np.int64) if model.family.discrete else y[order]
    if model.encoding.response:
        drawn = np.array(model.encoding.response, object)[drawn - bool(model.indices("threshold"))]
    name = table.names[table.position(response.label)] if table.has(response.label) else response.label
    if not isinstance(response.tree, ast.Name):
        notices.warn(f"The draws are of {name}, so they are in a new column of that name; the original is unchanged.")
    if model.spec.stack:
        notices.warn("The drawn data are already long: fit them without `stack`.")
    data[name] = drawn
    return data


def _replicate(model: Model, design: Design, draw: Sampler, seed: list[int]) -> tuple[Array, bool] | str:
    """Estimates, standard errors and margins of error (3, P), and whether it met a boundary; or why it failed."""
    design = replace(design, response=draw(np.random.default_rng(seed)))
    try:
        result = estimate(model, LocalClusters(model.batches(design)))
        uncertainty = assess(result, design, Workers(), [*seed, 1])
    except InputError as error:
        return str(error)
    errors = np.sqrt(np.diag(uncertainty.covariance))
    values = np.array([result.finite_theta, errors, errors * critical_value(uncertainty.df)])
    return result.verdict.failure or (values, bool(result.verdict.boundary))


def _summary(
    model: Model, design: Design, truth: Array, outcomes: list[tuple[Array, bool] | str], seed: int
) -> Document:
    done = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    boundaries = sum(at_boundary for _, at_boundary in done)
    if failures:
        notices.warn(
            f"{len(failures)} of {len(outcomes)} replicates gave no estimate and are left out. The first: {failures[0]}"
        )
    if boundaries:
        notices.warn(
            f"{boundaries} replicates ended at a boundary; `n` counts those in which a parameter has an interval."
        )
    estimates, errors, margins = np.reshape([values for values, _ in done], (-1, 3, len(truth))).swapaxes(0, 1)

    def average(values: Array, counted: Array) -> Array:
        return np.where(counted, values, 0.0).sum(0) / counted.sum(0)

    finite, covered = np.isfinite(estimates), np.isfinite(errors)
    mean, n = average(estimates, finite), finite.sum(0)
    columns = {
        "part": [own.part for own in model.parameters],
        "term": [own.name for own in model.parameters],
        "truth": truth,
        "mean": mean,
        "bias": mean - truth,
        "sd": np.sqrt(average((estimates - mean) ** 2, finite) * n / (n - 1)),
        "mean_std_error": average(errors, covered),
        "coverage": average(np.abs(estimates - truth) <= margins, covered),
        "power": average(np.abs(estimates) > margins, covered),
        "n": covered.sum(0),
    }
    return document(
        "simulate",
        replicates=len(outcomes),
        seed=seed,
        n_obs=design.n_rows,
        n_clusters=design.n_clusters,
        std_errors=model.spec["std_errors"],
        converged=len(done) / len(outcomes),
        boundary=boundaries / len(outcomes),
        parameters=records(columns),
    )
