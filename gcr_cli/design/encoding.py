"""Everything that a model learns from its data before it is fitted. A saved fit holds it."""

from __future__ import annotations

import ast
from collections.abc import Mapping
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
from gcr_cli.spec.expression import bare_column, function_name, is_stateful
from gcr_cli.spec.keys import structure_of
from gcr_cli.spec.transforms import State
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


@dataclass
class Findings:
    """What some rows show. Findings from parts of a data set merge into those of the whole."""

    rows: int
    kinds: dict[str, Kind]
    codings: dict[str, Coding]  # by formula; and "response", and "ends" for the x of each pair(x)
    ranked: bool  # the response's levels have an order by number or by declaration

    def merge(self, other: Findings) -> Findings:
        for name, kind in self.kinds.items():
            if other.kinds[name] != kind:
                raise InputError(
                    f"Column '{name}' holds {kind} values in some clusters and {other.kinds[name]} values in "
                    "others. Correct it, or give its `levels`."
                )
        self.rows += other.rows
        for part, coding in self.codings.items():
            coding.merge(other.codings[part])
        return self


def learn_encoding(plan: Plan, frame: Frame) -> Encoding:
    return conclude(plan, examine(plan, frame))


def examine(plan: Plan, frame: Frame, states: Mapping[str, State] | None = None) -> Findings:
    """With `states`, the frame is one part of a data set, from whose whole they were learnt."""
    strict = states is None
    codings = {part: Coding(state=(states or {}).get(part, {})) for part in (*plan.formulas, "response", "ends")}
    for part, formula in plan.formulas.items():
        with plan.spec.blaming(part):
            if part == "correlation":
                _examine_pairs(plan, frame, codings, strict)
            else:
                codings[part].learn(formula, frame.evaluator(codings[part].state, strict))
    ranked = False
    if plan.response:
        with plan.spec.blaming("mean"):
            column = frame.evaluator(codings["mean"].state, strict).column(plan.response.tree)
            if column.kind == "text" or FAMILIES[plan.spec["family"]].response == "ordered":
                ranked = column.kind != "text" or column.ordered
                codings["response"].learn_levels(plan.response.label, column)
    kinds = {name: frame.columns[name].kind or "text" for _, name, as_label in plan.uses() if not as_label}
    return Findings(len(frame), kinds, codings, ranked)


def conclude(plan: Plan, findings: Findings) -> Encoding:
    codings = {part: findings.codings[part] for part in plan.formulas}
    for part in [part for part in codings if part != "correlation"]:
        with plan.spec.blaming(part):
            _check_factors(plan, part, codings[part], findings.rows)
    for label, names in findings.codings["ends"].levels.items():
        codings["correlation"].levels[label] = order_level_pairs(codings["correlation"].levels[label], names)
    found = next(iter(findings.codings["response"].levels.values()), None)
    for label, declared in findings.codings["response"].declared.items():
        if len(found or ()) > 1 and (unused := [level for level in declared if level not in (found or ())]):
            notices.warn(f"No row in use has the level {listing(unused)} of '{label}', so the model leaves it out.")
    return Encoding(findings.kinds, found and response_levels(plan, found, findings.ranked), codings)


def _check_factors(plan: Plan, part: str, coding: Coding, rows: int) -> None:
    for label, levels in coding.levels.items():
        is_cluster = (bare_column(plan.formulas[part].factors[label].tree),) == plan.cluster
        if is_cluster or (len(levels) > 20 and len(levels) > rows / 2):
            raise InputError(
                f"'{label}' has {len(levels):,} levels in {rows:,} rows ({listing(levels, 3)}), so it is an id used "
                "as a factor. An id belongs in `cluster` or in same(...); take it out of the formula."
            )
        if unused := [level for level in plan.spec.get("levels", {}).get(label, []) if level not in levels]:
            notices.warn(
                f"No row in use has the level {listing(unused)} of '{label}', so it has no term. "
                f"The reference is '{levels[0]}'."
            )


def _examine_pairs(plan: Plan, frame: Frame, codings: dict[str, Coding], strict: bool) -> None:
    formula, coding = plan.formulas["correlation"], codings["correlation"]
    if not formula.factors:
        return
    clusters = frame.groups(plan.cluster).codes
    starts = starts_of(np.bincount(clusters))
    rows = frame.take(np.argsort(clusters, kind="stable")).evaluator(coding.state, strict)
    whole = any(is_stateful(factor.tree) for factor in formula.factors.values())
    inputs = evaluate_inputs([factor.tree for factor in formula.factors.values()], rows, starts)
    pairs = PairIndex(starts)
    if whole:  # knots and centres are learnt from all pairs at once
        remedy = "Write the transform out, as in I((lag(t) - 3)^2), so that nothing has to be learnt."
        limits.enforce(len(pairs), limits.PAIRS_LISTED, "Pairs under a spline, polynomial or centring", remedy)
    for _, first, second in pairs.chunks(max(len(pairs) * whole, 1 << 16)):
        coding.learn(formula, PairEvaluator(inputs, first, second, coding.state, strict))
        formula, strict = (replace(formula, factors={label: formula.factors[label] for label in coding.levels}), False)
        if not formula.factors:
            break
        limits.enforce(len(pairs), limits.PAIRS_VISITED, "Pairs under a factor", "Use numeric pair covariates.")
    for label in coding.levels:
        tree = formula.factors[label].tree
        if isinstance(tree, ast.Call) and function_name(tree) == "pair":
            codings["ends"].learn_levels(label, inputs[input_key("pair", tree.args[0])])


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
