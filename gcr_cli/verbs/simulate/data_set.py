"""One simulated data set, as a table like the one that was read."""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd

from gcr_cli import notices
from gcr_cli.design.design import Design
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import column_uses, is_cbind, unparse


def as_table(model: Model, design: Design, resampled: bool) -> pd.DataFrame:
    """The rows in use with all their columns, and the drawn response in place of the real one."""
    table, response = design.table, model.plan.formulas["mean"].response
    assert response is not None
    order = np.argsort(design.per_row(design.labels), kind="stable") if resampled else np.argsort(design.rows)
    named = table.load_readable([at for at, name in enumerate(table.names) if name])
    columns = {at: table.column_at(at).take(design.rows[order]).labels().text() for at in named}
    data = pd.DataFrame(columns).set_axis([table.names[at] for at in named], axis=1)
    if resampled:
        data[table.names[table.position(model.plan.cluster[-1])]] = design.per_row(design.labels)[order]
    for tree, values in _drawn_columns(model, response.tree, design.response, design.trials):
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
