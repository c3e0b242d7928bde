"""The type III hypothesis of a term: its factors are compared, with all else averaged as for LS-means."""

from __future__ import annotations

import ast
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import linalg

from gcr_cli import notices
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.design.ties.tie import Doubt, Tie
from gcr_cli.design.ties.ties import Ties
from gcr_cli.margins.broken_ties import warn_of_ties_apart
from gcr_cli.margins.changed_rows import (
    Setting,
    columns_read,
    evaluator_under,
    factor_products,
    is_one_value,
    rows_under,
    unset_columns,
)
from gcr_cli.margins.estimable import NOISE, WholeFormula, without_noise
from gcr_cli.margins.interactions import holds_the_intercept, partners
from gcr_cli.margins.reference_grid import ReferenceGrid, spell_means
from gcr_cli.margins.settings import at_centres, shift
from gcr_cli.numerics.arrays import Array, summing_matrix
from gcr_cli.spec.formula import Term


@dataclass(frozen=True)
class Type3:
    """Each column of the matrix is a product over factors, so the hypothesis is built factor by factor. Factors that
    read the same columns, or tied ones, are worked out together on a grid of those columns."""

    grid: ReferenceGrid
    whole: WholeFormula
    term: Term

    @property
    def columns(self) -> Columns:
        return self.whole.columns

    @property
    def is_plain(self) -> bool:
        """Whether the hypothesis is just that the term's coefficients are 0."""
        is_alone = not partners(self.columns, self.term) and not self._relatives and not self._hidden_products
        return is_alone and not holds_the_intercept(self.columns, self.term) and not self._is_aliased

    def contrasts(self) -> tuple[Array, int]:
        """Its estimable contrasts (q, p) of the fitted columns, and the number of further ones that are not."""
        columns, name = self.columns, ":".join(self.term) or "Intercept"
        # The term's columns may come in several blocks, each with its own factors and its own reference levels dropped.
        recipes = [recipe for recipe, label in zip(columns.recipes, columns.terms, strict=True) if label == name]
        blocks = dict.fromkeys(tuple(factor for factor, _ in recipe) for recipe in recipes)
        rows = np.vstack([self._block(dict(block)) for block in blocks])
        if holds_the_intercept(columns, self.term):  # its levels are compared, as they would be beside an intercept
            rows = _helmert(len(rows)) @ rows
        drift, count = self.whole.drift(rows), len(rows)
        if drift.any():
            drift = drift[:, drift.any(0)]
            rows = linalg.null_space((drift / np.abs(drift).max(0)).T, NOISE).T @ rows
        return rows[:, self.whole.kept], count - len(rows)

    def holds_at(self) -> str:
        """Where the hypothesis holds, in words."""
        factors, setting = self.columns.formula.factors, self._setting
        related = {*self._relatives, *itertools.chain(*self._hidden_products.values())}
        labels = [*partners(self.columns, self.term)]
        labels += [label for term in self.columns.formula.terms if related.intersection(term) for label in term]
        own = {name for label in self.term for name in self._sources(label)}
        names: dict[str, None] = {}
        for label in labels:
            if label in self.columns.coding.levels and label not in (*self.term, *related):
                names[label] = None
            elif label not in self.term:
                read = self._sources(label) - own if label in related else columns_read(factors[label])
                names.update(dict.fromkeys(sorted(read)))
        first = rows_under(self.grid.frame.take(slice(0, 1)), setting, {})
        centres = {
            name: first.lookup(name) for name in names if is_one_value(setting, name) and not self.grid.is_factor[name]
        }
        return ", ".join(
            [*(f"the average over {name}" for name in names if name not in centres), *spell_means(centres)]
        )

    # Which factors belong together

    @cached_property
    def _numbers(self) -> dict[str, str]:
        """The term's factors that are just a numeric column, with that column."""
        trees = {label: self.columns.formula.factors[label].tree for label in self.term}
        return {
            label: tree.id
            for label, tree in trees.items()
            if isinstance(tree, ast.Name) and not self.grid.is_factor[tree.id]
        }

    @cached_property
    def _setting(self) -> Setting:
        return self._centres[0]

    @cached_property
    def _centres(self) -> tuple[Setting, list[Tie]]:
        """The term's own columns follow from no others, unless one is the outer of a nested pair."""
        factors = [self.columns.formula.factors[label] for label in self.term if label in self.columns.coding.levels]
        names = {name for factor in factors for name in columns_read(factor) if self.grid.is_factor[name]}
        names -= {nest.outer for nest in self.grid.nests}
        return at_centres(self.grid, [], [*self._numbers.values(), *names])

    def warn_of_ties(self, of_mean: Ties) -> None:
        """Warn of a column that may be an interaction of the term in disguise, or that is averaged by itself.

        The ties `of_mean` may rest on columns that this formula lacks.
        """
        factors, ties = self.columns.formula.factors, self.grid.ties
        own = {name for label in self.term for name in columns_read(factors[label])}
        known = {tie.name for tie in ties.found}
        unknown = [Doubt(tie.name, tie.keys) for tie in of_mean.found if tie.name in ties.variables.keys() - known]
        for doubt in (*ties.doubts, *unknown):
            if len(doubt.keys) > 1 and doubt.name not in own and not own.isdisjoint(doubt.keys):
                notices.warn("tied-column", doubt.text, column=doubt.name)
        beside = {name for label in partners(self.columns, self.term) for name in columns_read(factors[label])}
        warn_of_ties_apart(
            tie
            for tie in self._centres[1]
            if tie.name in beside or (len(tie.keys) > 1 and not own.isdisjoint(tie.keys))
        )

    @cached_property
    def _ties(self) -> dict[str, Tie]:
        return {name: value for name, value in self._setting.items() if isinstance(value, Tie)}

    def _sources(self, label: str) -> set[str]:
        """The columns behind a factor that follow from no others."""
        return unset_columns(self._ties, columns_read(self.columns.formula.factors[label]))

    @cached_property
    def _on_grid(self) -> list[str]:
        """The factors that are evaluated on the grid. The others stand for their own levels or columns."""
        return [
            label
            for label in self.columns.formula.factors
            if (
                all(self.grid.is_factor[name] for name in self._sources(label))
                if label in self.columns.coding.levels
                else label not in self.term or label in self._hidden_products
            )
        ]

    @cached_property
    def _relatives(self) -> list[str]:
        """Other factors that change with the levels of the term's own, as `month` does with `C(month)`."""
        levels = self.columns.coding.levels
        own = {
            name for label in self.term if label in levels and label in self._on_grid for name in self._sources(label)
        }
        return [label for label in self._on_grid if label not in self.term and own & self._sources(label)]

    @cached_property
    def _hidden_products(self) -> dict[str, list[str]]:
        """For a number in the term, the other factors that are its interactions in disguise, as I(x * z) is."""

        def is_product_of(number: str, names: set[str]) -> bool:
            ties = [self._ties[name] for name in names if name in self._ties]
            return (number in names and len(names) > 1) or any(is_product_of(number, set(tie.keys)) for tie in ties)

        formula, found = self.columns.formula, {}
        others = [label for label in formula.factors if label not in (*self.term, *self.columns.coding.levels)]
        for label, number in self._numbers.items():
            if products := [own for own in others if is_product_of(number, columns_read(formula.factors[own]))]:
                found[label] = products
        return found

    @property
    def _is_aliased(self) -> bool:
        name = ":".join(self.term) or "Intercept"
        return bool(self.whole.directions[np.array(self.columns.terms) == name].any())

    # The contrasts

    def _block(self, compared: dict[str, bool]) -> Array:
        """The contrasts (q, columns) of one block. `compared` says of each factor whether only differences count."""
        columns, on_grid = self.columns, self._on_grid
        rows = _symbolic_block(
            columns, {label: own for label, own in compared.items() if label not in on_grid}, on_grid
        )
        products = {label: own for label, own in self._hidden_products.items() if label in compared}
        varied = {*products, *itertools.chain(*products.values())}
        groups = self.grid.linked_factors(columns, on_grid, self._setting)
        # The factors of one difference quotient must be in one group.
        together = [group for group in groups if varied.intersection(group[1])]
        groups = [group for group in groups if group not in together]
        if together:
            groups.append(
                (set().union(*(names for names, _ in together)), [own for _, labels in together for own in labels])
            )
        for names, labels in groups:
            own = self._on_a_grid(names, labels, compared, [label for label in labels if label in varied])
            rows = (rows[:, None] * own).reshape(-1, rows.shape[1])
        return rows

    def _on_a_grid(self, names: set[str], labels: list[str], compared: Mapping[str, bool], varied: list[str]) -> Array:
        """The contrasts (q, columns) for linked factors, on the grid of the columns `names`."""
        columns, crossed = self.columns, self.grid.crossed(names)
        rows = evaluator_under(*crossed, self._setting, columns.coding.state)
        matrix = factor_products(columns, rows, [label for label in labels if label not in varied])
        if varied:
            numbers = [self._numbers[label] for label in varied if label in self._numbers]
            steps = [1e-2 * np.nanstd(self.grid.frame[name].values()) for name in numbers]
            change = np.zeros_like(matrix)
            for signs in itertools.product((1, -1), repeat=len(numbers)):
                setting = self._setting
                for name, sign, step in zip(numbers, signs, steps, strict=True):
                    setting = shift(setting, name, sign * step)
                change += math.prod(signs) * factor_products(
                    columns, evaluator_under(*crossed, setting, columns.coding.state), varied
                )
            matrix *= change / math.prod(2 * step for step in steps)
        axes = [label for label in compared if label in labels and label in columns.coding.levels]
        if not axes:
            return matrix.mean(0, keepdims=True)
        sizes = [len(columns.coding.levels[label]) for label in axes]
        cells = np.ravel_multi_index(list(columns.values(rows, axes).values()), sizes)
        counts = np.bincount(cells, minlength=math.prod(sizes))
        means = summing_matrix(cells, len(counts)) @ matrix / np.maximum(counts, 1)[:, None]
        contrasts = reduce(
            np.kron,
            [_helmert(size) if compared[label] else np.eye(size) for label, size in zip(axes, sizes, strict=True)],
        )
        if not counts.all():  # nested factors are compared only in the combinations that occur
            contrasts = linalg.null_space(contrasts[:, counts == 0].T, NOISE).T @ contrasts
        return without_noise(contrasts @ means, np.ones_like(contrasts) @ np.abs(means), 1e-13)


def _helmert(count: int) -> Array:
    """Orthogonal contrasts of one length, since Satterthwaite's F would otherwise depend on the order of the levels.
    For two levels that length gives the second less the first."""
    return np.asarray(-np.sqrt(2) * linalg.helmert(count))


def _symbolic_block(columns: Columns, compared: Mapping[str, bool], skipped: list[str]) -> Array:
    """The contrasts (q, columns) for the factors that stand for their own levels or columns."""
    levels, found = columns.coding.levels, []
    for recipe in columns.recipes:
        pieces, average = {}, 1.0
        for (label, reduced), index in recipe:
            if label in skipped:
                continue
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
    return _helmert(count) @ piece if reduced else piece
