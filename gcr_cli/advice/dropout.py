"""What to do about leaving that depends on the responses. A line for the spec is printed only once it has fitted."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.data.model_data import prepare
from gcr_cli.errors import InputError
from gcr_cli.estimators.moments.dropout.spec import STD_ERRORS
from gcr_cli.estimators.registry import ESTIMATORS, complete_spec
from gcr_cli.fitting.estimation import estimate
from gcr_cli.spec.expression import is_cbind, quoted, unparse
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.read import read_table
from gcr_cli.tables.readers.columnar import parquet_dataset
from gcr_cli.tables.table import Table

MOST_ROWS = 20_000  # with more, trial fits would be felt, so the keys are only named
Changes = dict[str, Any]


def remedies(case: CheckedFit, is_monotone: bool) -> str:
    spec, table, choices = case.model.spec, _small_table(case), []
    by_row = any(case.clusters.map(lambda batch: batch.relative_weights is not None))
    if is_monotone and not by_row and _accepts(spec, next(_with_dropout(case))):
        line = None if table is None else _first_that_fits(spec, _with_dropout(case), table)
        if line:
            choices.append(f"{line}, adding the covariates that bear on leaving")
        else:
            needs = ", whose own message says what it needs of these data" if table is not None else ""
            choices.append(f"`dropout` under gee{needs}")
    if not by_row and _accepts(spec, next(_with_likelihood(spec))):
        if table is None:
            choices.append(f"{_written(_switched(spec, 'likelihood'))}, with a `correlation` that suits the data")
        elif line := _first_that_fits(spec, _with_likelihood(spec), table):
            choices.append(line)
    if spec.imputation:
        choices.append("imputations of the missing responses too, drawn from the earlier ones")
    else:
        choices.append("`imputation`, on data imputed with the earlier responses")
    return f"Use {'; or '.join(choices)}."


def _small_table(case: CheckedFit) -> Table | None:
    if case.clusters.totals.rows > MOST_ROWS:
        return None
    if not case.on_shards:
        return case.table if len(case.table) <= 10 * MOST_ROWS else None
    path = Path(str(case.table.path))
    if sum(sum(part.group_rows) for part in parquet_dataset(path, case.table.title).parts) > 10 * MOST_ROWS:
        return None
    with notices.collecting():
        return read_table(path, case.model.spec.read)


def _switched(spec: Spec, estimator: str) -> Changes:
    """To this estimator, without the keys that it does not read."""
    if spec.estimator == estimator:
        return {}
    old, new = ESTIMATORS[spec.estimator], ESTIMATORS[estimator]
    foreign = [key for key in (*old.options, *old.keys) if key not in (*new.options, *new.keys) and key in spec.written]
    return {"estimator": estimator, **dict.fromkeys(foreign)}


def _with_dropout(case: CheckedFit) -> Iterator[Changes]:
    spec, response = case.model.spec, case.model.plan.formulas["mean"].response
    assert response is not None
    tree = response.tree
    earlier = unparse(tree.args[0] if isinstance(tree, ast.Call) and is_cbind(tree) else tree)
    changes, time = _switched(spec, "gee"), quoted(spec.time)
    if spec.std_errors not in STD_ERRORS:
        changes["std_errors"] = "robust" if spec.std_errors == "model" else "jackknife"
    for correlation in ({}, {"correlation": "independence"}):
        for visit in (f" + C({time})", f" + {time}", ""):
            yield {**changes, **correlation, "dropout": f"~ previous({earlier}){visit}"}


def _with_likelihood(spec: Spec) -> Iterator[Changes]:
    """It is only as good as its correlation, so independence will not do."""
    changes = _switched(spec, "likelihood")
    if spec.structure != "independence":
        yield changes
    for correlation in ("unstructured", "ar1", "exchangeable"):
        yield {**changes, "correlation": correlation}


def _accepts(spec: Spec, changes: Changes) -> bool:
    try:
        with notices.collecting():
            complete_spec(spec.changed(**changes))
    except InputError:
        return False
    return True


def _first_that_fits(spec: Spec, candidates: Iterator[Changes], table: Table) -> str | None:
    for changes in candidates:
        try:
            with notices.collecting():
                data = prepare(complete_spec(spec.changed(**changes)), table)
                result = estimate(data.model, data.clusters())
        except InputError:
            continue
        if result.converged and not result.verdict.boundary:
            return _written(changes)
    return None


def _written(changes: Changes) -> str:
    lines = " and ".join(f"`{key}: {value}`" for key, value in changes.items() if value is not None)
    removed = " or ".join(f"`{key}`" for key, value in changes.items() if value is None)
    return f"{lines} (with no {removed})" if removed else lines
