"""What the test of a term means when the term is also in an interaction."""

from __future__ import annotations

import numpy as np

from gcr_cli.design.formulas.coding import Columns, describe_cell
from gcr_cli.margins.changed_rows import columns_read
from gcr_cli.spec.formula import Term


def formula_term(columns: Columns, name: str) -> Term | None:
    """The term of this name, whichever way it writes a power."""
    spelt = name.replace(" ** ", "^")
    return next(
        (term for term in columns.formula.terms if (":".join(term) or "Intercept").replace(" ** ", "^") == spelt), None
    )


def partners(columns: Columns, term: Term) -> list[str]:
    """The other factors of the terms that contain this one."""
    larger = [other for other in columns.formula.terms if set(term) < set(other)]
    return list(dict.fromkeys(label for other in larger for label in other if label not in term))


def holds_the_intercept(columns: Columns, term: Term) -> bool:
    """Whether it has a column for every level or cell, because the formula has no intercept."""
    return (
        () not in columns.formula.terms
        and all(label in columns.coding.levels for label in term)
        and any({factor for factor, _ in product} == {(label, False) for label in term} for product in columns.recipes)
    )


def reference_level(columns: Columns, label: str) -> str | None:
    """The level at which all of a factor's contrasts are 0; those that sum to zero have none."""
    coding = columns.contrasts.get((label, True))
    if coding is None or np.allclose(coding.sum(0), 0):
        return None
    return columns.coding.levels[label][int(coding.any(1).argmin())]


def empty_where_it_holds(columns: Columns, term: Term) -> str | None:
    """Describe an empty cell at the reference levels of the term's partners, if there is one.

    The term's coefficients then compare other cells than they seem to.
    """
    others = partners(columns, term)
    for cell in columns.coding.empty_cells:
        beside = [label for label in cell if label not in term]
        are_levels = all(label in others and cell[label] is not None for label in beside)
        if beside and are_levels and all(reference_level(columns, label) in (cell[label], None) for label in beside):
            return describe_cell(cell)
    return None


def where_coefficients_hold(columns: Columns, term: Term) -> str:
    """The values of its partners at which the term's own coefficients give its effect."""
    formula, phrases = columns.formula, []
    # `trt:month` takes part of the course in time from `C(month)`, as `trt:C(month)` would.
    own = {name for label in term if label in columns.coding.levels for name in columns_read(formula.factors[label])}
    relatives = {label for label in formula.factors if label not in term and own & columns_read(formula.factors[label])}
    others = [label for other in formula.terms if relatives.intersection(other) for label in other]
    for label in dict.fromkeys(
        [*partners(columns, term), *(label for label in others if label not in (*term, *relatives))]
    ):
        if label not in columns.coding.levels:
            phrases.append(f"{label} = 0")
        elif reference := reference_level(columns, label):
            phrases.append(f"{label} = {reference}")
        elif (label, True) in columns.contrasts:
            phrases.append(f"the average over {label}")
    return ", ".join(phrases)
