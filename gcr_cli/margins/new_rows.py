"""Rows to which a fit is applied, which need only the columns that the result depends on."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gcr_cli import notices
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.model_data import ModelData
from gcr_cli.design.build import Encoder
from gcr_cli.design.formulas.coding import UnseenLevelError
from gcr_cli.design.formulas.estimable import without_empty_cells
from gcr_cli.design.formulas.plan import Plan
from gcr_cli.design.rows.imputations import apart_by_imputation
from gcr_cli.design.rows.selection import where_uses
from gcr_cli.estimators.model import Model
from gcr_cli.fitting.fit import Fit
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import column_uses
from gcr_cli.tables.table import Table


def plan_for_new_rows(model: Model, table: Table) -> Plan:
    plan = apart_by_imputation(model.plan.without_response().without_dropout(), table)
    if all(table.has(name) for name, _ in where_uses(model.spec)):
        return plan
    notices.warn(
        "missing-column", "These data lack a column of the fit's `where`, so every row is predicted.", key="where"
    )
    return plan.without("where")


def new_rows(model: Model, table: Table, clusters: bool, without: Sequence[str] = ()) -> ModelData:
    """They need no response, no column of the keys `without`, and no cluster unless `clusters` or the model asks."""
    encoder = encoder_for(model, table, clusters, without)
    return ModelData(model, without_empty_cells(encoder, encoder.rows(table)), encoder)


def encoder_for(model: Model, table: Table, clusters: bool, without: Sequence[str]) -> Encoder:
    plan = plan_for_new_rows(model, table).without(*without)
    if not clusters and model.marginal_means:
        plan = plan.without_clusters()
    has_dispersion = all(table.has(name) for key, name, _ in plan.uses() if key == "dispersion")
    if not clusters and not has_dispersion and not plan.dispersion_moves_mean:
        plan = plan.without_dispersion()
    return Encoder(plan, model.encoding)


def without_unseen_levels(data: ModelData, fit: Fit, source: DataInput) -> ModelData:
    """In the fit's own data, a row that it left out for want of a response may hold a level that it never saw."""

    def were_left_out(rows: Array) -> bool:
        with notices.collecting():  # the rows that the fit dropped are not dropped here
            return not fit.imputations and fit.is_of(source) and not np.isin(rows, fit.data.frame.rows).any()

    return drop_unseen_levels(data, were_left_out)


def drop_unseen_levels(data: ModelData, were_left_out: Callable[[Array], bool]) -> ModelData:
    """Rows with such a level go, with a warning, if the fit left them out. Otherwise they are an error."""
    while len(data.frame):
        try:
            data.design  # noqa: B018
        except UnseenLevelError as error:
            if not were_left_out(error.rows):
                raise
            notices.warn(
                "no-prediction",
                f"Some rows that the fit left out have no prediction. {error.problem}",
                n_rows=len(error.rows),
            )
            data = ModelData(data.model, data.frame.take(~np.isin(data.frame.rows, error.rows)), data.encoder)
        else:
            break
    return data


def rows_to_average(fit: Fit, source: DataInput) -> ModelData:
    """On its own data, the fit's rows; on others, all that can be predicted, with any weights and trials."""
    if fit.is_of(source):
        return fit.data.completed()
    return other_rows_to_average(fit.model, source.new_table(fit.model.spec))


def other_rows_to_average(model: Model, table: Table) -> ModelData:
    spec, trials = model.spec, model.plan.trials
    if spec.dropout:
        notices.warn(
            "unplanned-rows",
            "These are not the data that were fitted, so their rows are averaged as they stand. Give missed visits "
            "their rows too, or the average leans towards those who stayed.",
        )
    needs = [("weights", spec.weights), *(("trials", name) for name, _ in (column_uses(trials.tree) if trials else ()))]
    absent = {key: name for key, name in needs if name and not table.has(name)}
    for key, name in absent.items():
        notices.warn(
            "missing-column",
            f"These data have no column '{name}', so their rows are averaged without {key}.",
            key=key,
            column=name,
        )
    return new_rows(model, table, clusters=False, without=list(absent))
