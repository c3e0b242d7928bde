"""What a fit gives, worked out for each of its imputations. An ordinary fit counts as its own single one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gcr_cli import notices
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.imputed import data_of_each
from gcr_cli.data.imputed_notices import for_each
from gcr_cli.data.model_data import ModelData
from gcr_cli.design.rows.imputations import ORIGINAL, part_of, rows_by_imputation
from gcr_cli.fitting.fit import Fit
from gcr_cli.inference import wald
from gcr_cli.inference.rubin import Assessed, average, rubin
from gcr_cli.margins.new_rows import other_rows_to_average, rows_to_average
from gcr_cli.numerics.arrays import Array

Outcome = TypeVar("Outcome")


def of_each(fit: Fit, work: Callable[[Fit], Outcome]) -> list[Outcome]:
    """For work that needs no rows of the fit's own."""
    if not fit.imputations:
        return [work(fit)]
    return for_each(list(fit.imputations), lambda number: work(fit.imputations[number]))


def on_own_rows(fit: Fit, work: Callable[[Fit], Outcome]) -> list[Outcome]:
    """Each imputation's fit has as its `data` the rows that its averages cover; only one is held at a time."""
    if not fit.imputations:
        return [work(fit)]
    assert fit.source is not None
    data = data_of_each(fit.model, fit.source.table(fit.model.spec), fit.imputations)
    return of_each(fit, lambda own: work(replace(own, known_data=next(data).completed())))


def on_rows_to_average(fit: Fit, source: DataInput, work: Callable[[Fit, ModelData], Outcome]) -> list[Outcome]:
    if not fit.imputations:
        return [work(fit, rows_to_average(fit, source))]
    if fit.is_of(source):
        return on_own_rows(fit, lambda own: work(own, own.data))
    data = _other_rows(fit, source)
    return of_each(fit, lambda own: work(own, next(data)))


def _other_rows(fit: Fit, source: DataInput) -> Iterator[ModelData]:
    """For each fit the imputation of its number, if these data have them all; or else the same rows for every fit."""
    spec = fit.model.spec
    table = source.new_table(spec)
    rows = rows_by_imputation(spec, table) if table.has(spec.imputation) else {}
    if fit.imputations.keys() <= rows.keys():
        yield from (other_rows_to_average(fit.model, part_of(table, rows[number])) for number in fit.imputations)
        return
    if len(rows) > 1:
        notices.warn(
            "missing-imputations",
            "These data lack some of the fit's imputations, so every fit is averaged over all that they have.",
        )
        table = part_of(table, np.concatenate([own for number, own in rows.items() if number != ORIGINAL]))
    data = other_rows_to_average(fit.model, table)
    yield from (data for _ in fit.imputations)


def averaged(fit: Fit, work: Callable[[Fit], dict[str, Array]]) -> dict[str, Array]:
    """Columns that have no errors."""
    each = of_each(fit, work)
    return each[0] if len(each) == 1 else {name: average([own[name] for own in each]) for name in each[0]}


def with_margins(fit: Fit, work: Callable[[Fit], Assessed]) -> tuple[Array, Array, Array]:
    """The quantities (n,), their errors, and the half-widths of their intervals."""
    each = of_each(fit, work)
    found = each[0] if len(each) == 1 else rubin(each)[0]
    return found.values, found.std_errors, _critical_values(found.df, fit.uncertainty.level) * found.std_errors


def _critical_values(df: Array, level: float) -> Array | float:
    """Student's quantile is slow, and most rows share their degrees of freedom."""
    distinct, places = np.unique(df, return_inverse=True)
    return wald.critical_value(distinct, level)[places]
