"""What LS-means and type III tests average over: every level of a factor alike, and numeric columns at their means."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

import numpy as np

from gcr_cli import limits
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.design.formulas.covariates import value_uses
from gcr_cli.fitting.fit import Fit
from gcr_cli.margins.averages import row_shares
from gcr_cli.margins.changed_rows import Setting, columns_read, factor_products
from gcr_cli.margins.levels import contrast_levels, intervals, one_value, value_groups
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import Evaluator
from gcr_cli.spec.expression import column_uses
from gcr_cli.tables.column import Column, spell


class ReferenceGrid:
    """The columns that some parts' formulas read, offsets included, in the fit's own rows."""

    def __init__(self, fit: Fit, parts: Collection[str], cuts_are_factors: bool = True) -> None:
        self.data, self.frame = fit.data, fit.data.ordered_frame
        self.n_rows = len(self.frame) // len(fit.members)  # of one imputation, where the frame holds several
        self.learnt_levels = contrast_levels(fit, fit.data)
        self.is_factor: dict[str, bool] = {}
        self._level_columns: dict[str, Column] = {}
        self.in_terms: set[str] = set()  # the columns that are read by more than offsets
        for part in parts:
            self.in_terms.update(*map(columns_read, fit.model.plan.formulas[part].factors.values()))
            for expression in fit.model.plan.formulas[part].expressions():
                as_labels = {name for name, as_label in value_uses(expression.tree) if as_label}
                for name, _ in column_uses(expression.tree):
                    is_factor = name in as_labels or self.frame.columns[name].kind == "text"
                    self.is_factor[name] = self.is_factor.get(name, False) or is_factor
        # A column that enters only by a grouping such as cut() is a factor; a value inside each group stands for it.
        self.intervals: dict[str, dict[str, Column]] = {}
        if cuts_are_factors and "mean" in parts:
            offsets = [offset for part in parts for offset in fit.model.plan.formulas[part].offsets]
            for name in self.in_terms.difference(*map(columns_read, offsets)):
                found = intervals(fit.model, name)
                if not found and not self.is_factor[name]:
                    found = value_groups(fit.model, self.frame, name)
                if found:
                    self.intervals[name], self.is_factor[name] = found, True

    def levels(self, name: str) -> list[str]:
        """The levels of a factor."""
        if name in self.intervals:
            return list(self.intervals[name])
        return self.learnt_levels.get(name) or self.frame[name].labels().present()

    def value(self, name: str, level: str) -> Column:
        if level in self.intervals.get(name, ()):
            return self.intervals[name][level]
        return one_value(self.frame.columns[name], level, self.is_factor[name] and name not in self.intervals)

    def at_means(self, names: Collection[str]) -> dict[str, Column]:
        """The numeric covariates among these columns, each at its mean over the rows."""
        shares, means = row_shares(self.data.design), {}
        for name in names:
            if name in self.in_terms and not self.is_factor[name]:
                column = self.frame[name]
                known = ~column.missing()  # ifelse() and the like keep rows in which a column is missing
                means[name] = Column(
                    np.array([np.average(column.values()[known], weights=shares[known])]), kind=column.kind
                )
        return means

    def products(self, columns: Columns, labels: Collection[str], setting: Setting) -> Array:
        """(columns,): the average of the matrix of just these factors, over all levels of what `setting` leaves.

        The grid is a product, so factors that share no column average apart, and its full size never matters.
        """
        row = np.ones(len(columns.names))
        reads = {label: columns_read(columns.formula.factors[label]) - set(setting) for label in labels}
        for names, linked in _linked(reads):
            row *= factor_products(columns, self._crossed(columns, names, setting), linked).mean(0)
        return row

    def _crossed(self, columns: Columns, names: Collection[str], setting: Setting) -> Evaluator:
        """A row for every combination of the levels of these columns."""
        levels = {name: self._all_levels(name) for name in sorted(names)}
        shape = [len(column.data) for column in levels.values()]
        size = math.prod(shape)
        limits.enforce(size, limits.MEANS, "Combinations of levels inside one term", "Make the term a column.")
        places = dict(zip(levels, np.indices(shape).reshape(len(shape), size), strict=True))

        def lookup(name: str) -> Column:
            return levels[name].take(places[name]) if name in levels else setting[name].take(np.zeros(size, int))

        return Evaluator(lookup, size, columns.coding.state)

    def _all_levels(self, name: str) -> Column:
        if name in self.intervals:
            return Column(
                np.concatenate([column.data for column in self.intervals[name].values()]),
                kind=self.frame.columns[name].kind,
            )
        if name not in self._level_columns:
            column = self.frame[name]
            self._level_columns[name] = column.take(np.unique(column.data, return_index=True)[1])
        return self._level_columns[name]


def _linked(reads: Mapping[str, set[str]]) -> list[tuple[set[str], list[str]]]:
    """The factors in groups that share no column, each as (its columns, its factors)."""
    groups: list[tuple[set[str], list[str]]] = []
    for label, names in reads.items():
        touching = [group for group in groups if group[0] & names]
        groups = [group for group in groups if not group[0] & names]
        together = names.union(*(group_names for group_names, _ in touching))
        groups.append((together, [label, *(other for _, labels in touching for other in labels)]))
    return groups


def spell_means(means: Mapping[str, Column]) -> list[str]:
    """Each as "age = 33.28"."""

    def spelt(column: Column) -> str:
        return spell(np.round(column.data), "date")[0] if column.kind == "date" else f"{column.data[0]:.5g}"

    return [f"{name} = {spelt(column)}" for name, column in means.items()]
