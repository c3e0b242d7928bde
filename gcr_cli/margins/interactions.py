"""What the test of a term means when the term is also in an interaction, and the type III hypothesis for it."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from gcr_cli.design.formulas.coding import Columns, describe_cell
from gcr_cli.fitting.fit import Fit
from gcr_cli.margins.changed_rows import columns_read
from gcr_cli.margins.estimable import NOISE, WholeFormula
from gcr_cli.margins.reference_grid import ReferenceGrid, spell_means
from gcr_cli.numerics.arrays import Array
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
    phrases = []
    for label in partners(columns, term):
        if label not in columns.coding.levels:
            phrases.append(f"{label} = 0")
        elif reference := reference_level(columns, label):
            phrases.append(f"{label} = {reference}")
        elif (label, True) in columns.contrasts:
            phrases.append(f"the average over {label}")
    return ", ".join(phrases)


def type3_hypothesis(fit: Fit, part: str, term: Term) -> tuple[Array, str, int]:
    """The type III hypothesis of a term: its gradients (q, P), where it holds in words, and how many of its contrasts
    are not estimable.

    The term's factors are compared, other factors are averaged over their levels with equal weights, and numeric
    covariates are held at their means. Each column of the matrix is a product over factors, so these steps apply factor
    by factor.
    """
    whole, grid = WholeFormula(fit.data, part), ReferenceGrid(fit, [part])
    columns, others = whole.columns, partners(whole.columns, term)
    numeric = [label for label in columns.formula.factors if label not in (*term, *columns.coding.levels)]
    read = {label: sorted(columns_read(columns.formula.factors[label])) for label in numeric}
    centres = grid.at_means([name for names in read.values() for name in names])
    # The term's columns may come in several blocks, each with its own factors and its own reference levels dropped.
    name = ":".join(term) or "Intercept"
    term_products = [product for product, label in zip(columns.recipes, columns.terms, strict=True) if label == name]
    blocks = dict.fromkeys(tuple(factor for factor, _ in product) for product in term_products)
    rows = np.vstack([_block(columns, dict(block)) for block in blocks]) * grid.products(columns, numeric, centres)
    if holds_the_intercept(columns, term):  # its levels are compared, as they would be beside an intercept
        rows = -np.sqrt(2) * linalg.helmert(len(rows)) @ rows

    drift, count = whole.drift(rows), len(rows)
    if drift.any():
        drift = drift[:, drift.any(0)]
        rows = linalg.null_space((drift / np.abs(drift).max(0)).T, NOISE).T @ rows
    gradients = np.zeros((len(rows), len(fit.theta)))
    gradients[:, fit.model.parameters.slices[part]] = rows[:, whole.kept]

    names = dict.fromkeys(name for label in others for name in read.get(label, [label]))
    phrases = [f"the average over {name}" for name in names if name not in centres]
    phrases += spell_means({name: centres[name] for name in names if name in centres})
    return gradients, ", ".join(phrases), count - len(rows)


def _block(columns: Columns, compared: dict[str, bool]) -> Array:
    """The contrast matrix (contrasts, columns) for one block of the term's columns.

    `compared` says for each factor whether only differences between its levels count.
    """
    levels, found = columns.coding.levels, []
    for product in columns.recipes:
        pieces, average = {}, 1.0
        for (label, reduced), index in product:
            if label in levels:
                pieces[label] = columns.contrasts[label, reduced][:, index]
                average *= 1.0 if label in compared else pieces[label].mean()
            else:
                pieces[label] = np.eye(len(columns.coding.fields.get(label, [""])))[index]
        entries: Array = np.array([average])
        for label, reduced in compared.items():
            entries = np.kron(entries, _compared(columns, label, reduced, pieces.get(label)))
        found.append(entries)
    return np.array(found).T


def _compared(columns: Columns, label: str, reduced: bool, piece: Array | None) -> Array:
    """The contrasts of one factor of the tested term, applied to `piece`, which is that factor's coding in one column
    of the matrix. `piece` is None if the column does not involve the factor.
    """
    if label not in columns.coding.levels:
        return np.zeros(len(columns.coding.fields.get(label, [""]))) if piece is None else piece
    count = len(columns.coding.levels[label])
    if piece is None:
        return np.zeros(count - 1) if reduced else np.ones(count)
    # Orthogonal contrasts of one length, since Satterthwaite's F would otherwise depend on the order of the levels.
    # For two levels that length gives the second less the first.
    return -np.sqrt(2) * linalg.helmert(count) @ piece if reduced else piece
