"""Everything that a model learns from its data before it is fitted. A saved fit holds it."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gcr_cli import limits, notices
from gcr_cli.design.coding import Coding, Columns
from gcr_cli.design.frame import Frame
from gcr_cli.design.pairs import PairEvaluator, PairIndex, evaluate_inputs, input_key, order_level_pairs
from gcr_cli.design.plan import Plan
from gcr_cli.design.response import response_levels
from gcr_cli.errors import InputError, listing
from gcr_cli.families.registry import FAMILIES
from gcr_cli.numerics.arrays import starts_of
from gcr_cli.spec.expression import function_name, is_stateful
from gcr_cli.spec.keys import structure_of
from gcr_cli.tables.column import Kind


@dataclass
class Encoding:
    kinds: dict[str, Kind]  # of the columns that are used as more than labels
    response: list[str] | None  # its levels, if it has any
    codings: dict[str, Coding]  # by formula

    def to_json(self) -> dict[str, Any]:
        formulas = {part: coding.to_json() for part, coding in self.codings.items()}
        return {"columns": self.kinds, "response_levels": self.response, "formulas": formulas}

    @staticmethod
    def from_json(saved: dict[str, Any]) -> Encoding:
        codings = {part: Coding.from_json(coding) for part, coding in saved["formulas"].items()}
        return Encoding(dict(saved["columns"]), saved["response_levels"], codings)


def learn_encoding(plan: Plan, frame: Frame, strict: bool = True) -> Encoding:
    codings = {part: Coding() for part in plan.formulas}
    for part, coding in codings.items():
        with plan.spec.blaming(part):
            if part == "correlation":
                _learn_pairs(plan, frame, coding, strict)
            else:
                coding.learn(plan.formulas[part], frame.evaluator(coding.state, strict))
                _check_factors(plan, frame, coding)
    assert plan.response is not None
    with plan.spec.blaming("mean"):
        column = frame.evaluator(codings["mean"].state, strict).column(plan.response.tree)
    categorical = column.kind == "text" or FAMILIES[plan.spec["family"]].response == "ordered"
    levels = response_levels(plan, column, column.labels().present()) if categorical else None
    kinds = {name: frame.columns[name].kind or "text" for _, name, as_label in plan.uses() if not as_label}
    return Encoding(kinds, levels, codings)


def _check_factors(plan: Plan, frame: Frame, coding: Coding) -> None:
    for label, levels in coding.levels.items():
        if len(levels) > 20 and len(levels) > len(frame) / 2:
            raise InputError(
                f"'{label}' has {len(levels):,} levels in {len(frame):,} rows ({listing(levels, 3)}), so it looks "
                "like an id. An id belongs in `cluster` or in same(...); take it out of the formula."
            )
        if unused := [level for level in plan.spec.get("levels", {}).get(label, []) if level not in levels]:
            notices.warn(
                f"No row in use has the level {listing(unused)} of '{label}', so it has no term. "
                f"The reference is '{levels[0]}'."
            )


def _learn_pairs(plan: Plan, frame: Frame, coding: Coding, strict: bool) -> None:
    formula = plan.formulas["correlation"]
    if not formula.factors:
        return
    clusters = frame.groups(plan.cluster).codes
    starts = starts_of(np.bincount(clusters))
    rows = frame.take(np.argsort(clusters, kind="stable")).evaluator(coding.state, strict)
    inputs = evaluate_inputs([factor.tree for factor in formula.factors.values()], rows, starts)
    pairs = PairIndex(starts)
    if not len(pairs):
        return
    whole = any(is_stateful(factor.tree) for factor in formula.factors.values())
    if whole:  # knots and centres are learnt from all pairs at once
        remedy = "Write the transform out, as in I((lag(t) - 3)^2), so that nothing has to be learnt."
        limits.enforce(len(pairs), limits.PAIRS_LISTED, "Pairs under a spline, polynomial or centring", remedy)
    chunks = pairs.chunks(len(pairs) if whole else 1 << 18)
    for number, (_, first, second) in enumerate(chunks):
        coding.learn(formula, PairEvaluator(inputs, first, second, coding.state, strict and not number))
        formula = replace(formula, factors={label: formula.factors[label] for label in coding.levels})
        if not formula.factors:
            break
        limits.enforce(len(pairs), limits.PAIRS_VISITED, "Pairs under a factor", "Use numeric pair covariates.")
    for label, factor in formula.factors.items():
        if isinstance(factor.tree, ast.Call) and function_name(factor.tree) == "pair":
            names = inputs[input_key("pair", factor.tree.args[0])].names or []
            coding.levels[label] = order_level_pairs(coding.levels[label], names)


def make_columns(plan: Plan, encoding: Encoding) -> dict[str, Columns]:
    """Each formula's columns, under the names that results give them."""
    columns = {}
    for part, formula in plan.formulas.items():
        with plan.spec.blaming(part):
            columns[part] = Columns(formula, encoding.codings[part] if formula.terms else Coding())
    if FAMILIES[plan.spec["family"]].response == "ordered":
        if "Intercept" not in columns["mean"].terms:
            raise plan.spec.error("the thresholds of an ordinal model are its intercept. Remove the 0 or -1.", "mean")
        columns["mean"].keep(list(range(1, len(columns["mean"].names))))
    structure, reach = structure_of(plan.spec["correlation"])
    pairs = columns["correlation"]
    if structure and pairs.names:
        levels = next(iter(pairs.coding.levels.values()), None)
        pairs.names = ["alpha"] if levels is None else [f"alpha[{level}]" for level in levels]
        pairs.terms = ["alpha"] * len(pairs.names)
        if reach and levels:
            pairs.keep([index for index, lag in enumerate(levels) if float(lag) <= reach])
            if not pairs.names:
                raise plan.spec.error(
                    f"M counts units of `time`, and the shortest lag is {levels[0]}. Raise M.", "correlation"
                )
    return columns
