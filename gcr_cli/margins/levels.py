"""The levels at which a fit's covariates are compared, and columns that hold just one of them."""

from __future__ import annotations

import ast
from dataclasses import replace

import numpy as np

from gcr_cli import notices
from gcr_cli.data.model_data import ModelData
from gcr_cli.design.formulas.covariates import covariates, factor_levels, factors_reading, grouping_of, learn_contrasts
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import listing
from gcr_cli.estimators.model import Model
from gcr_cli.fitting.fit import Fit
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import Evaluator, numeric
from gcr_cli.spec.expression import CATEGORICAL, function_name
from gcr_cli.spec.factors import breaks_of
from gcr_cli.tables.column import Column, Kind, as_number, match_levels, spell
from gcr_cli.tables.spellings import DATE_ORDERS, parse_date


def contrast_levels(fit: Fit, data: ModelData, are_fitted: bool) -> dict[str, list[str]]:
    """The levels to compare for each covariate, as the fit learnt them.

    An older saved fit records only its factors' levels, so `data` supply the rest.
    """
    plan, encoding = fit.model.plan, fit.model.encoding
    if encoding.contrasts is not None:
        return encoding.contrasts
    unknown = [name for name in covariates(plan, data.frame) if name not in factor_levels(plan, encoding.codings)]
    if unknown and not are_fitted:
        notices.warn(
            "older-fit",
            f"The saved fit does not record whether {listing(unknown)} should have a slope or a contrast, so these "
            "rows decide. Run `gcr fit` again to record it.",
            columns=unknown,
        )
    return learn_contrasts(plan, data.frame, encoding.codings)


def intervals(model: Model, name: str) -> dict[str, Column]:
    """If the column enters the mean only by one cut(), each of its levels with a column of one row that lies in it."""
    readers = factors_reading(model.plan, name)
    if len(readers) != 1:
        return {}
    ((label, (part, tree)),) = readers.items()
    coding = model.encoding.codings[part]
    while isinstance(tree, ast.Call) and function_name(tree) in (*CATEGORICAL, "relevel"):
        tree = tree.args[0]
    if not isinstance(tree, ast.Call) or function_name(tree) != "cut" or not isinstance(tree.args[0], ast.Name):
        return {}
    breaks = breaks_of(tree, np.empty(0), coding.state).clip(-1e300, 1e300)
    middles = (breaks[1:] + breaks[:-1]) / 2
    found = Evaluator(lambda _: numeric(middles), len(middles), coding.state).column(tree).labels().text()
    inside = dict(zip(found, middles, strict=True))
    return {level: numeric([inside[level]]) for level in coding.levels.get(label, ())}


def value_groups(model: Model, frame: Frame, name: str) -> dict[str, Column]:
    """If a numeric column enters the mean only by one grouping, such as I(age > 60), each group of these rows with a
    column of one row that lies in it."""
    grouping, column = grouping_of(model.plan, model.encoding.codings, name), frame[name]
    if grouping is None or column.kind == "text" or column.missing().any():
        return {}
    label, coding, groups, values = grouping.label, grouping.coding, grouping.groups(frame), column.values()
    found = {}
    for level in coding.levels.get(label) or groups.present():
        members = values[groups.codes == groups.names.index(level)]
        if as_number(level) is not None:  # which would pass for a value of the column
            ends = " to ".join(spell(np.unique([members.min(), members.max()]), column.kind or "number"))
            is_a_run = ((values >= members.min()) & (values <= members.max())).sum() == len(members)
            level = ends if is_a_run else f"{label} = {level}"
        found[level] = Column(members[:1], kind=column.kind)
    return found


def rows_at(column: Column, value: Column) -> Array:
    """Marks the rows (n,) that hold this one value."""
    if column.kind != "text":
        return np.asarray(column.values() == value.values()[0])
    labels = column.labels()
    return np.append(match_levels(labels.names, value.labels().text().tolist()) == 0, False)[labels.codes]


def same_group(model: Model, frame: Frame, name: str, value: Column) -> Array:
    """For a column that enters the mean only by one grouping, marks the rows (n,) in the group of this one value."""
    ((part, tree),) = factors_reading(model.plan, name).values()
    state = model.encoding.codings[part].state
    wanted = Evaluator(lambda _: value, 1, state).column(tree).labels().text()[0]
    return np.asarray(frame.evaluator(state).column(tree).labels().text() == wanted)


def number_of(text: str, kind: Kind | None) -> float | None:
    """The number or date that the text spells, if it spells just one."""
    if kind == "date":
        days = {parse_date(text, order) for order in DATE_ORDERS} - {None}
        return days.pop() if len(days) == 1 else None
    return {"true": 1.0, "false": 0.0}.get(text.lower(), as_number(text))


def one_value(like: Column, level: str, as_label: bool) -> Column:
    """A column of one row that holds the level, and is read as `like` is, even if that never holds it."""
    number = number_of(level, like.kind)
    if not as_label:
        return Column(np.array([number], float), kind=like.kind)
    place = match_levels([level], like.names or [])[0]
    if place >= 0:
        return replace(like, data=np.array([place]))
    if number is None and like.kind != "text":  # a level of the fit's that is text among these rows' numbers
        return Column(np.zeros(1, int), [level], kind="text")
    return Column(np.zeros(1, int), [level], None if number is None else np.array([number]), like.kind)
