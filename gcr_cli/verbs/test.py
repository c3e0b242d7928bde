"""`gcr test`: Wald tests of terms and of linear constraints."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gcr_cli import notices
from gcr_cli.analysis.level import at_level
from gcr_cli.analysis.reuse import fit_to_average, obtain_fit
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.spec_input import SpecInput
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.errors import InputError, joined, listing, suggest
from gcr_cli.estimators.parameters import PARTS, Parameters
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.fit import Fit
from gcr_cli.inference.quantities import Quantities
from gcr_cli.inference.rubin import PooledUncertainty
from gcr_cli.inference.wald import chi_squared_test
from gcr_cli.margins.estimable import WholeFormula
from gcr_cli.margins.interactions import empty_where_it_holds, formula_term, where_coefficients_hold
from gcr_cli.margins.reference_grid import ReferenceGrid
from gcr_cli.margins.type3 import Type3
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.base import header, imputations_field, plain
from gcr_cli.results.tests import TestResult, TestRow
from gcr_cli.spec.expression import parse_expression
from gcr_cli.spec.formula import Term

COMPARE_CELLS = "`gcr means --by COLUMN --by COLUMN` compares the cells that have rows."


@dataclass(frozen=True)
class Hypothesis:
    """The linear hypothesis that forms @ (θ, 1) = 0."""

    part: str
    term: str
    forms: Array  # (q, P + 1)
    holds_at: str | None = None

    def quantities(self, theta: Array) -> Quantities:
        return Quantities(self.forms @ np.append(theta, 1), self.forms[:, :-1])


def test(
    given: SpecInput,
    source: DataInput | None,
    workers: Workers,
    *,
    terms: Sequence[str],
    constraints: Sequence[str],
    type3: bool,
    level: float,
) -> TestResult:
    if type3 and constraints and not terms:
        raise InputError("--type3 changes the tests of terms, and not of constraints.", "Leave it out, or add --term.")
    fit = fit_to_average(given, source, workers) if type3 and source else obtain_fit(given, source, workers)
    fit = at_level(fit, level)
    hypotheses = _of_constraints(fit.model.parameters, constraints)
    if terms or not constraints:
        hypotheses = [*_of_terms(fit, terms, type3), *hypotheses]
    rows = [
        _row(hypothesis, [hypothesis.quantities(member.theta) for member in fit.members], fit.pool)
        for hypothesis in hypotheses
    ]
    return {
        **header("test"),
        "std_errors": fit.model.spec.std_errors,
        "tests": plain(rows),
        "level": level,
        "type3": type3,
        **imputations_field(len(fit.imputations)),
    }


def _of_terms(fit: Fit, terms: Sequence[str], type3: bool) -> list[Hypothesis]:
    parameters = fit.model.parameters
    groups: dict[tuple[str, str], list[int]] = {}
    for at, parameter in enumerate(parameters):
        groups.setdefault((parameter.part, parameter.term), []).append(at)
    if terms:
        groups = {key: members for term in terms for key, members in _find_term(term, parameters, groups).items()}
    else:
        groups = {key: members for key, members in groups.items() if parameters[members[0]].has_natural_zero}
        if type3:  # as in SAS and emmeans
            groups = {
                key: members for key, members in groups.items() if key[1] != "Intercept" or key[0] == "correlation"
            }
    # Pairs, and rows at risk, have no grid to average over.
    parts = {
        part for part, _ in groups if type3 and part in fit.model.columns and part not in ("correlation", "dropout")
    }
    completed = fit
    if parts:
        completed, parts = fit.completed(), {"mean", *parts}  # the mean's ties bear on every part
    grids = {part: (ReferenceGrid(completed, [part]), WholeFormula(completed.averaged, part)) for part in parts}
    return [_of_term(fit, part, name, members, grids) for (part, name), members in groups.items()]


def _of_term(
    fit: Fit, part: str, name: str, members: list[int], grids: dict[str, tuple[ReferenceGrid, WholeFormula]]
) -> Hypothesis:
    """`name` is that of a term, of one parameter, or "all terms". If its part has a grid, the test is of type III."""
    count, columns, first = len(fit.theta), fit.model.columns.get(part), fit.model.parameters[members[0]]
    coefficients = Hypothesis(part, name, np.eye(count, count + 1)[members])
    term = formula_term(columns, first.term) if columns and name != "all terms" else None
    if columns is None or term is None:
        return coefficients
    if part not in grids:
        return replace(coefficients, holds_at=_where_it_holds(columns, term, name)) if term else coefficients
    hypothesis = Type3(*grids[part], term)
    hypothesis.warn_of_ties(grids["mean"][0].ties)
    if hypothesis.is_plain:
        return coefficients
    if name != first.term:
        raise InputError(f"--type3 tests whole terms, and '{name}' is one parameter.", f"Write --term '{first.term}'.")
    contrasts, lost = hypothesis.contrasts()
    gradients, holds_at = np.zeros((len(contrasts), count)), hypothesis.holds_at()
    gradients[:, fit.model.parameters.slices[part]] = contrasts
    gap = "an aliased column" if columns.coding.aliases else "an empty cell"
    if not len(gradients):
        notices.warn(
            "not-estimable", f"'{name}' has no type III test, since its average needs {gap}. {COMPARE_CELLS}", term=name
        )
    elif lost:
        notices.warn(
            "not-estimable",
            f"{gap.capitalize()} leaves {lost} of the {lost + len(gradients)} contrasts of '{name}' without an "
            "estimate, so its type III test covers only the rest.",
            term=name,
            n_contrasts=lost,
        )
    return Hypothesis(part, name, np.pad(gradients, ((0, 0), (0, 1))), holds_at or None)


def _where_it_holds(columns: Columns, term: Term, name: str) -> str | None:
    own = {column for column, its in zip(columns.names, columns.terms, strict=True) if its == ":".join(term)}
    if dropped := [column for column, others in columns.coding.aliases.items() if own.intersection(others)]:
        return ", ".join(filter(None, [where_coefficients_hold(columns, term), f"no effect of {joined(dropped)}"]))
    cell = empty_where_it_holds(columns, term)
    if cell is None:
        return where_coefficients_hold(columns, term) or None
    notices.warn(
        "not-estimable",
        f"No fitted row has {cell}, so the coefficients of '{name}' are not its effect at the reference levels, but "
        f"borrow other cells. {COMPARE_CELLS}",
        term=name,
    )
    return "no one place, since a cell is empty"


def _of_constraints(parameters: Parameters, constraints: Sequence[str]) -> list[Hypothesis]:
    forms = np.array([_linear_form(text, parameters) for text in constraints])
    found = [Hypothesis("constraint", text, form[None]) for text, form in zip(constraints, forms, strict=True)]
    if len(forms) > 1:
        independent = [at for at in range(len(forms)) if _rank(forms[: at + 1, :-1]) > _rank(forms[:at, :-1])]
        if _rank(forms) > len(independent):
            raise InputError("The constraints contradict one another.", "Remove one.")
        found.append(Hypothesis("constraint", "all constraints together", forms[independent]))
    return found


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix)) if len(matrix) else 0


def _row(hypothesis: Hypothesis, found: Sequence[Quantities], pool: PooledUncertainty) -> TestRow:
    count = len(hypothesis.forms)
    row: TestRow = {
        "part": hypothesis.part,
        "term": hypothesis.term,
        **(pool.joint_test(found) if count else chi_squared_test(np.nan, 0)),
        "estimate": None,
        "std_error": None,
        "conf_low": None,
        "conf_high": None,
        "holds_at": hypothesis.holds_at,
    }
    if count and plain(row["p_value"]) is None:
        notices.warn(
            "untestable",
            f"'{hypothesis.term}' cannot be tested: it is at a boundary, or has more parameters than the clusters "
            "support.",
            term=hypothesis.term,
        )
    elif count == 1:
        single = pool.summarise(found)
        for key in ("estimate", "std_error", "conf_low", "conf_high"):
            row[key] = single[key][0]
    return row


def _spelling(name: str) -> str:
    """A form of the name that ignores spaces, and how a power is written."""
    return name.replace(" ", "").replace("^", "**")


def _find_term(
    text: str, parameters: Parameters, groups: dict[tuple[str, str], list[int]]
) -> dict[tuple[str, str], list[int]]:
    """A term or one parameter, in whichever parts have it or as part/name; or a whole part."""
    wanted = _spelling(text)
    for options in (groups, {(parameter.part, parameter.name): [at] for at, parameter in enumerate(parameters)}):
        found = {
            (part, name): members
            for (part, name), members in options.items()
            if wanted in (_spelling(name), _spelling(f"{part}/{name}"))
        }
        if found:
            return found
    whole = [
        at
        for at, parameter in enumerate(parameters)
        if parameter.part == text and (parameter.term != "Intercept" or parameter.part not in ("mean", "dispersion"))
    ]
    if not whole:
        raise InputError(f"--term: the fit has no term '{text}'.", suggest(text, [term for _, term in groups]))
    return {(text, "all terms"): whole}


def _linear_form(text: str, parameters: Parameters) -> Array:
    """Coefficients on (θ, 1) of the constraint's left side minus its right side."""
    places: dict[str, list[int]] = {}
    for at, parameter in enumerate(parameters):
        for name in (parameter.name, parameter.path):
            places.setdefault(name, []).append(at)

    def alias(found: re.Match[str]) -> str:
        if len(places[found[1]]) > 1:
            options = listing(f"{parameters[at].part}/{found[1]}" for at in places[found[1]])
            raise InputError(
                f"--constraint: '{found[1]}' is in several parts of the model.", f"Write one of {options}."
            )
        return f" `#{places[found[1]][0]}` "

    # Names hold brackets, colons and even minus signs, so they are matched whole, the longest first.
    names = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    aliased = re.sub(rf"`?(?<![\w.])({names})(?![\w.\[:])`?", alias, text)
    sides = re.split("==?", aliased)
    leftover = re.search(r"(?<![\w.])[^\W\d][^\s=+*]*", aliased)
    if leftover:
        known = [name for name in places if name.partition("/")[0] not in PARTS]
        raise InputError(f"--constraint: the fit has no parameter '{leftover[0]}'.", suggest(leftover[0], known))
    unit = np.eye(len(parameters) + 1)

    def form(node: ast.expr) -> Array:
        match node:
            case ast.Name(id=name) if name[1:].isdecimal() and int(name[1:]) < len(parameters):
                return unit[int(name[1:])]
            case ast.Constant(value=int(number) | float(number)) if number < 1e300:
                return unit[-1] * float(number)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return form(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=operator, right=right):
                a, b = form(left), form(right)
                if isinstance(operator, ast.Add | ast.Sub):
                    return a + b if isinstance(operator, ast.Add) else a - b
                if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                    return a * b[-1] if a[:-1].any() else b * a[-1]
                if isinstance(operator, ast.Div) and b[-1] and not b[:-1].any():
                    return a / b[-1]
        raise problem

    problem = InputError(
        f"--constraint '{text}' must be one linear equation in the parameters, as in \"2 * a - b = 0\"."
    )
    if len(sides) > 2:
        raise problem
    try:
        result = form(parse_expression(sides[0]).tree) - form(parse_expression([*sides, "0"][1]).tree)
    except InputError:
        raise problem from None
    if not result[:-1].any() or not np.isfinite(result).all():
        raise problem
    return result
