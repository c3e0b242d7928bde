"""The combinations of values at which means are wanted, and the pairs of them that are compared."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli import limits, notices
from gcr_cli.design.formulas.covariates import distinct_numbers
from gcr_cli.errors import InputError, listing, suggest
from gcr_cli.estimators.model import Model
from gcr_cli.margins.interactions import reference_level
from gcr_cli.margins.levels import number_of
from gcr_cli.margins.reference_grid import ReferenceGrid
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import bare_column
from gcr_cli.tables.column import as_number, match_levels, spell

MOST_VALUES = 50  # of a numeric column under --by alone


@dataclass(frozen=True)
class Cells:
    levels: dict[str, list[str]]  # by column, of which the first varies fastest
    compared: str | None = None  # that first column, if its levels are compared; its reference comes first
    pairwise: bool = False

    def labels(self) -> list[dict[str, str]]:
        backwards = itertools.product(*reversed(self.levels.values()))
        return [dict(zip(self.levels, reversed(combination), strict=True)) for combination in backwards]

    def pairs(self) -> tuple[Array, Array]:
        """The numbers of the cells in each contrast: the one that is compared, and its reference."""
        count = len(self.levels[self.compared]) if self.compared else 1
        starts = np.arange(0, math.prod(map(len, self.levels.values())), count)[:, None]
        references, others = (
            np.triu_indices(count, 1) if self.pairwise else (np.zeros(count - 1, int), np.arange(1, count))
        )
        return (starts + others).ravel(), (starts + references).ravel()


def choose_cells(grid: ReferenceGrid, by: Sequence[str], at: Mapping[str, Sequence[str]], pairwise: bool) -> Cells:
    for flag, names in (("--by", by), ("--at", at)):
        for name in names:
            _check_column(grid, flag, name)
    if repeated := [name for name in by if by.count(name) > 1]:
        raise InputError(f"--by names '{repeated[0]}' twice.", "Give it once.")
    levels = {name: _given(grid, name, at[name]) if name in at else _all(grid, name) for name in [*by, *at]}
    if by and by[0] not in at:
        reference = _reference(grid.data.model, by[0])
        levels[by[0]] = sorted(levels[by[0]], key=lambda level: level != reference)
    count, remedy = math.prod(map(len, levels.values())), "Name fewer columns, or pick levels with --at."
    limits.enforce(count, limits.MEANS, "Means", remedy)
    if by and pairwise:
        limits.enforce(count * (len(levels[by[0]]) - 1) / 2, limits.MEANS, "Contrasts", remedy)
    return Cells(levels, by[0] if by else None, pairwise)


def _check_column(grid: ReferenceGrid, flag: str, name: str) -> None:
    if name in grid.is_factor:
        return
    if not grid.is_factor:
        raise InputError(f"{flag}: the mean depends on no column.", f"Add '{name}' to `mean`, or leave {flag} out.")
    if name in grid.frame.table.names:
        raise InputError(
            f"{flag}: the mean does not depend on '{name}'.",
            f"Add it to `mean`, or choose from {listing(grid.is_factor, 20)}.",
        )
    if all(piece.strip() in grid.is_factor for piece in name.split(",")):
        raise InputError(f"{flag} takes one column, not '{name}'.", f"Repeat {flag} for each.")
    raise InputError(f"{flag}: the mean has no column '{name}'.", suggest(name, grid.is_factor))


def _all(grid: ReferenceGrid, name: str) -> list[str]:
    if grid.is_factor[name]:
        return grid.levels(name)
    values = distinct_numbers(grid.frame, name, MOST_VALUES)
    if values is None:
        raise InputError(
            f"--by: '{name}' is numeric, with more than {MOST_VALUES} values.", f"Choose some, with --at {name}=V1,V2."
        )
    return values


def _reference(model: Model, name: str) -> str | None:
    """The level that the mean's terms are measured from, which C(x, Treatment("b")) moves from the front."""
    columns = model.columns["mean"]
    labels = [label for label in columns.coding.levels if bare_column(columns.formula.factors[label].tree) == name]
    return reference_level(columns, labels[0]) if labels else None


def _given(grid: ReferenceGrid, name: str, texts: Sequence[str]) -> list[str]:
    """Parse the --at values of a column, spelt as the fit spells them.

    Each text is one value, or several between commas.
    """
    known = grid.levels(name) if grid.is_factor[name] else []
    values = [piece.strip() for text in texts for piece in ([text] if text in known else text.split(","))]
    if not values or not all(values):
        raise InputError(f"--at: a value of '{name}' is empty.", f"Write --at {name}=V1,V2.")
    if name in grid.intervals and all(value not in known and as_number(value) is not None for value in values):
        known = []
    found = [_level(name, value, known) for value in values] if known else _numbers(grid, name, values)
    if repeated := [value for value in found if found.count(value) > 1]:
        raise InputError(f"--at gives '{name}' the value '{repeated[0]}' twice.", "Give it once.")
    return found


def _level(name: str, value: str, known: list[str]) -> str:
    place = match_levels([value], known)[0]
    if place < 0:
        raise InputError(f"--at: '{name}' has no level '{value}' in the rows fitted.", suggest(value, known))
    return known[place]


def _numbers(grid: ReferenceGrid, name: str, values: list[str]) -> list[str]:
    kind, observed = grid.frame.columns[name].kind or "number", grid.frame[name].values()
    numbers = [number_of(value, kind) for value in values]
    if None in numbers:
        wanted = "dates, as YYYY-MM-DD" if kind == "date" else "numbers, with a point for decimals"
        raise InputError(f"--at: '{name}' takes {wanted}, and not '{values[numbers.index(None)]}'.")
    asked, ends = np.array(numbers, float), np.array([np.nanmin(observed), np.nanmax(observed)])
    outside = (asked < ends[0]) | (asked > ends[1])
    # An offset has no coefficient, so a rate per unit of exposure is no extrapolation.
    if outside.any() and name in grid.in_terms:
        low, high = spell(ends, kind)
        notices.warn(
            "extrapolation",
            f"The fitted rows have '{name}' from {low} to {high}, so the means at "
            f"{', '.join(spell(asked[outside], kind))} are extrapolated.",
            column=name,
        )
    return spell(asked, kind)
