"""Empty cells of interactions, and the columns that they leave without information.

A term can fit each of its cells freely, so an empty cell is a function of the columns that is 0 in every row. Which
columns that makes redundant follows from the coding alone, and is worked out on a small grid of the factors' values.
Collinearity in the data plays no part; `aliasing.py` deals with that.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np

from gcr_cli import notices
from gcr_cli.design.formulas.coding import Cell, Coding, Columns, describe_cell
from gcr_cli.errors import listing, shorten
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.formula import Formula, Term

TOLERANCE = 1e-9
Point = tuple[tuple[str, int], ...]  # the factors that are not at their first value, and the places of their values


def drop_for_empty_cells(part: str, formula: Formula, coding: Coding) -> None:
    """Record in `coding` the columns to drop, and the cells for which nothing can then be estimated."""
    empty = [(term, cell) for term in coding.filled for cell in _empty_cells(term, coding)]
    if not empty:
        return
    columns = Columns(formula, coding)
    grid = _grid(formula, coding)
    matrix = columns.products(_grid_values(grid, coding), len(next(iter(grid.values()))))
    owners, functions = _cell_functions(empty, grid, coding)
    inverse = np.linalg.pinv(functions, TOLERANCE)
    rest = matrix - functions @ (inverse @ matrix)  # what rows outside the empty cells can tell
    redundant = redundant_columns(rest, np.linalg.norm(matrix, axis=0))
    # A main effect that is lost is confounded with another, which is for the user to settle.
    interactions = {":".join(term) for term in formula.terms if len(term) > 1}
    if not redundant or any(columns.terms[at] not in interactions for at in redundant):
        return
    kept = np.setdiff1d(np.arange(matrix.shape[1]), redundant)
    unknown = matrix[:, redundant] - matrix[:, kept] @ np.linalg.lstsq(rest[:, kept], rest[:, redundant])[0]
    blamed = np.unique(owners[np.abs(inverse @ unknown).max(1) > 1e-7])
    coding.empty_cells = _widest([empty[at][1] for at in blamed])
    coding.dropped = [columns.names[at] for at in redundant]
    _warn(part, coding, are_zero=np.abs(rest[:, redundant]).max() < TOLERANCE)


def _warn(part: str, coding: Coding, are_zero: bool) -> None:
    cells = [shorten(describe_cell(cell), 200) for cell in coding.empty_cells]
    named = "; or ".join(cells[:6]) + (f"; or {len(cells) - 6:,} further cells" if len(cells) > 6 else "")
    shift = "" if are_zero else " That changes what the related terms mean, though not the fitted values."
    notices.warn(
        "empty-cell",
        f"No row in use has {named}. So `{part}` drops {listing(coding.dropped)}, and nothing is estimated for "
        f"{'that cell' if len(cells) == 1 else 'those cells'}.{shift}",
        part=part,
        terms=coding.dropped,
    )


def _empty_cells(term: Term, coding: Coding) -> list[Cell]:
    """A number that is always 0 or 1 has a cell for each. Any other has one, where it is not 0."""
    choices: list[list[str | int | None]] = []
    are_indicators = []
    for at, label in enumerate(term):
        seen = {states[at] for states in coding.filled[term]}
        are_indicators.append(label not in coding.levels and seen == {0, 1})
        if label in coding.levels:
            choices.append(list(coding.levels[label]))
        elif seen == {0}:
            return []  # the fault of that column, and of no cell
        else:
            choices.append([0, 1] if are_indicators[-1] else [None])
    filled = {
        tuple(
            None if state == 1 and not is_indicator else state
            for state, is_indicator in zip(states, are_indicators, strict=True)
        )
        for states in coding.filled[term]
    }
    return [dict(zip(term, cell, strict=True)) for cell in itertools.product(*choices) if cell not in filled]


def _size(label: str, coding: Coding) -> int:
    """A factor's values on the grid: its levels; or 0, and then 1 in each of its columns."""
    return len(coding.levels[label]) if label in coding.levels else 1 + len(coding.fields.get(label, [""]))


def _grid(formula: Formula, coding: Coding) -> dict[str, Array]:
    """Each factor's place (points,) in every combination within each term. They determine a model's function."""
    points: dict[Point, None] = {(): None}
    for term in formula.terms:
        for places in itertools.product(*(range(_size(label, coding)) for label in term)):
            points[tuple(sorted(setting for setting in zip(term, places, strict=True) if setting[1]))] = None
    grid = {label: np.zeros(len(points), int) for label in formula.factors}
    for row, point in enumerate(points):
        for label, place in point:
            grid[label][row] = place
    return grid


def _grid_values(grid: Mapping[str, Array], coding: Coding) -> dict[str, Array]:
    return {
        label: np.eye(_size(label, coding))[places, 1:] if label in coding.fields else places
        for label, places in grid.items()
    }


def _cell_functions(empty: list[tuple[Term, Cell]], grid: Mapping[str, Array], coding: Coding) -> tuple[Array, Array]:
    """The functions that are 0 outside an empty cell: each one's cell (k,), and its values on the grid (points, k)."""
    owners, functions = [], []
    for number, (term, cell) in enumerate(empty):
        choices = []
        for label, state in cell.items():
            if isinstance(state, str):
                choices.append([coding.levels[label].index(state)])
            else:
                choices.append(list(range(1, _size(label, coding))) if state is None else [state])
        for places in itertools.product(*choices):
            owners.append(number)
            functions.append(math.prod(grid[label] == place for label, place in zip(term, places, strict=True)))
    return np.array(owners), np.array(functions, float).T


def redundant_columns(matrix: Array, lengths: Array) -> list[int]:
    """The columns that earlier ones span, which are those that R leaves out."""
    basis, rank, found = np.empty(matrix.shape[::-1]), 0, []
    for at, column in enumerate(matrix.T):
        for _ in range(2):  # a second pass removes the rounding error of the first
            column = column - (basis[:rank] @ column) @ basis[:rank]
        if np.linalg.norm(column) <= TOLERANCE * lengths[at]:
            found.append(at)
        else:
            basis[rank] = column / np.linalg.norm(column)
            rank += 1
    return found


def _widest(cells: list[Cell]) -> list[Cell]:
    """Without the cells that lie inside another."""
    keys = {frozenset(cell.items()) for cell in cells}
    return [
        cell
        for cell in cells
        if not any(
            frozenset(subset) in keys
            for size in range(1, len(cell))
            for subset in itertools.combinations(cell.items(), size)
        )
    ]
