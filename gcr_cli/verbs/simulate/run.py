"""New responses for the data's design."""

from __future__ import annotations

import ast
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gcr_cli import limits, notices
from gcr_cli.advice.failures import estimate_or_explain
from gcr_cli.analysis.reuse import fit_for_simulation
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.model_data import ModelData
from gcr_cli.data.preparing import prepare_here
from gcr_cli.data.spec_input import SpecInput
from gcr_cli.design.design import Design
from gcr_cli.design.encoding import learn_time
from gcr_cli.design.formulas.estimable import refuse_empty_cells
from gcr_cli.design.formulas.plan import Plan, make_plan
from gcr_cli.design.learning import learn_encoding
from gcr_cli.design.response import ResponseCoding, is_working_poisson
from gcr_cli.design.rows.usable import usable_frame
from gcr_cli.errors import InputError, counted, listing
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import make_model
from gcr_cli.execution.workers import Workers
from gcr_cli.families.registry import FAMILIES
from gcr_cli.inference.wald import LEVEL
from gcr_cli.margins.new_rows import plan_for_new_rows
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.base import header
from gcr_cli.results.rows import SimulatedData, SimulationResult
from gcr_cli.spec.expression import column_uses, is_cbind, unparse
from gcr_cli.tables.table import Table
from gcr_cli.verbs.simulate.replicates import replicate, summarise_replicates
from gcr_cli.verbs.simulate.truth import read_truth


def simulate(
    given: SpecInput,
    source: DataInput,
    workers: Workers,
    *,
    seed: int,
    truth: Path | dict[str, Any] | None,
    replicates: int | None,
    clusters: int | None,
    level: float,
) -> SimulatedData | SimulationResult:
    if replicates is None and level != LEVEL:
        raise InputError("--level applies only with --replicates, since one data set has no intervals.", "Add it.")
    if given.spec.dropout:
        raise given.spec.error(
            "such a fit has only working values for the correlation and dispersion, so it does not say how to draw "
            "responses.",
            "dropout",
            remedy="To simulate the visits that were seen, add `--set dropout=` and give the values in --truth.",
        )
    data, theta = _design_and_truth(given, source, workers, truth)
    model, design = data.model, data.design
    if clusters is not None:
        if clusters < 2:
            raise InputError("--clusters must be 2 or more.")
        limits.enforce(clusters * design.sizes.mean(), limits.SIMULATED_ROWS, "Rows to simulate", "Use fewer clusters.")
        design = _resized(design, clusters, np.random.default_rng([seed, 0]))
    draw = model.predictor(theta).sampler(design)
    if replicates is None:
        drawn = _data_set(model, design, draw(np.random.default_rng([seed, 1])), clusters is not None)
        notices.note(f"Drew responses for {counted(design.n_rows, 'row')} in {counted(design.n_clusters, 'cluster')}.")
        return {
            **header("simulate"),
            "seed": seed,
            "n_obs": design.n_rows,
            "n_clusters": design.n_clusters,
            "data": drawn,
        }
    if replicates < 2:
        raise InputError("--replicates must be 2 or more.", "Leave it out to write one data set.")
    limits.enforce(replicates, limits.REPLICATES, "Replicates", "A few thousand are enough.")
    outcomes = workers.replicates(
        "Simulating", lambda number: replicate(model, design, draw, [seed, number], level), range(1, replicates + 1)
    )
    return summarise_replicates(model, design, theta, outcomes, seed, level)


def _design_and_truth(
    given: SpecInput, source: DataInput, workers: Workers, truth: Path | dict[str, Any] | None
) -> tuple[ModelData, Array]:
    """The rows, and the values to draw from: those of `truth`, and the fit's for any that it leaves out."""
    table, fit = source.new_table(given.spec), fit_for_simulation(given, source, workers)
    if fit:
        data = fit.data if fit.is_of(source) else _new_design(fit.model, table)
    else:
        plan = make_plan(given.spec, table.names)
        assert plan.response is not None
        has_responses = all(table.has(name) for name, _ in column_uses(plan.response.tree))
        if truth is None or has_responses:
            data = prepare_here(given.spec, source.table(given.spec))
        else:
            data = _planned_study(plan, table)
    model = data.model
    values = {} if truth is None else read_truth(truth, model)
    left = [parameter.path for at, parameter in enumerate(model.parameters) if at not in values]
    if fit:
        theta = fit.theta.copy()
    elif not left:
        theta = np.zeros(len(model.parameters))
    elif model.plan.response is None:
        raise InputError(f"--truth has no value for {listing(left)}, and there is no response to fit.", "Add them.")
    else:
        theta = estimate_or_explain(data, workers).theta
    if left and values:
        notices.warn(
            "partial-truth",
            f"--truth has no value for {listing(left)}, so the fit's estimates stand in.",
            parameters=left,
        )
    theta[list(values)] = list(values.values())
    return data, theta


def _new_design(model: Model, table: Table) -> ModelData:
    """The model on a new design.

    Replicates are fitted as a study of that design would be, so the steps of time are learnt from it.
    """
    plan = plan_for_new_rows(model, table)
    frame = usable_frame(plan, table, model.encoding.reading)
    model = make_model(plan, replace(model.encoding, time=learn_time(plan, frame, model.encoding)))
    refuse_empty_cells(model.encoder, frame)
    return ModelData(model, frame)


def _planned_study(plan: Plan, table: Table) -> ModelData:
    """A design that has no responses yet, so only the spec can give their levels."""
    assert plan.response is not None
    spec, name = plan.spec, plan.response.label
    levels = dict(spec.levels)
    response_levels = levels.pop(name, None)
    if is_working_poisson(spec) and response_levels and len(response_levels) == 2:
        response = ResponseCoding(response_levels, form="binary")
    else:
        response = ResponseCoding(
            None if FAMILIES[spec.family].response not in ("successes", "ordered") else response_levels
        )
    if response.levels is None and spec.family == "ordinal":
        raise spec.error(f"give the levels of '{name}', since the data do not hold it.", "levels")
    plan = replace(plan.without_response(), spec=spec.changed(levels=levels))
    frame = usable_frame(plan, table)
    return ModelData(make_model(plan, replace(learn_encoding(plan, frame), response=response)), frame)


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
    named = table.load_readable([at for at, name in enumerate(table.names) if name])
    columns = {at: table.column_at(at).take(design.rows[order]).labels().text() for at in named}
    data = pd.DataFrame(columns).set_axis([table.names[at] for at in named], axis=1)
    if resampled:
        data[table.names[table.position(model.plan.cluster[-1])]] = design.per_row(design.labels)
    for tree, values in _drawn_columns(model, response.tree, y, design.trials):
        label = tree.id if isinstance(tree, ast.Name) else unparse(tree)
        name = table.names[table.position(label)] if table.has(label) else label
        if not isinstance(tree, ast.Name):
            notices.warn(
                "draws-in-new-column",
                f"The draws are of {name}, so they are in a new column of that name; the original is unchanged.",
                column=name,
            )
        data[name] = values[order]
    if model.spec.stack:
        notices.warn("draws-already-long", "The drawn data are already long: fit them without `stack`.")
    return data


def _drawn_columns(model: Model, response: ast.expr, y: Array, trials: Array) -> list[tuple[ast.expr, Array]]:
    if not isinstance(response, ast.Call) or not is_cbind(response):
        return [(response, _as_written(model, y, trials))]
    successes, failures = response.args
    found = [(successes, y.astype(np.int64))]
    if not set(column_uses(successes)) & set(column_uses(failures)):  # n - s follows by itself
        found.append((failures, (trials - y).astype(np.int64)))
    return found


def _as_written(model: Model, y: Array, trials: Array) -> Array:
    """Responses in the form that the fitted data have."""
    coding = model.encoding.response
    if coding.shares:
        return y / trials
    if coding.levels:
        first = 1 if model.family.response == "ordered" else 0
        return np.array(coding.levels, object)[y.astype(np.int64) - first]
    return y.astype(np.int64) if model.family.discrete else y
