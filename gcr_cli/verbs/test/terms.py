"""The hypotheses that terms are 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gcr_cli import notices
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.errors import InputError, joined, suggest
from gcr_cli.estimators.parameters import Parameters
from gcr_cli.fitting.fit import Fit
from gcr_cli.margins.estimable import WholeFormula
from gcr_cli.margins.interactions import empty_where_it_holds, formula_term, where_coefficients_hold
from gcr_cli.margins.reference_grid import ReferenceGrid
from gcr_cli.margins.type3 import Type3
from gcr_cli.spec.constraint import spelling
from gcr_cli.spec.formula import Term
from gcr_cli.verbs.test.hypothesis import Hypothesis

COMPARE_CELLS = "`gcr means --by COLUMN --by COLUMN` compares the cells that have rows."


def hypotheses_of_terms(fit: Fit, terms: Sequence[str], type3: bool) -> list[Hypothesis]:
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


def _find_term(
    text: str, parameters: Parameters, groups: dict[tuple[str, str], list[int]]
) -> dict[tuple[str, str], list[int]]:
    """A term or one parameter, in whichever parts have it or as part/name; or a whole part."""
    wanted = spelling(text)
    for options in (groups, {(parameter.part, parameter.name): [at] for at, parameter in enumerate(parameters)}):
        found = {
            (part, name): members
            for (part, name), members in options.items()
            if wanted in (spelling(name), spelling(f"{part}/{name}"))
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
