"""What LS-means and type III tests average over: every level of a factor alike, and numeric columns at their means."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import cached_property, partial

import numpy as np

from gcr_cli import limits
from gcr_cli.data.model_data import ModelData, PreparedData
from gcr_cli.data.sample import sample_of
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.design.formulas.covariates import value_uses
from gcr_cli.design.ties.tie import ColumnSource
from gcr_cli.design.ties.ties import Ties
from gcr_cli.fitting.fit import Fit
from gcr_cli.margins.averages import average, varies_in_any_cluster
from gcr_cli.margins.changed_rows import Setting, columns_read, evaluator_under, factor_products, unset_columns
from gcr_cli.margins.levels import contrast_levels, intervals, one_value, value_groups
from gcr_cli.margins.nesting import Nest
from gcr_cli.margins.structure import Structure
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import column_uses
from gcr_cli.tables.column import Column, spell


class ReferenceGrid:
    """The columns that some parts' formulas read, offsets included, in the fit's own rows.

    `rows` are all of those, here or on shards. `frame` holds only a sample of them, in which every level and range
    shows, so nothing may be averaged over it.
    """

    def __init__(
        self,
        fit: Fit,
        parts: Collection[str] | None = None,
        cuts_are_factors: bool = True,
        data: PreparedData | None = None,
    ) -> None:
        """The parts are by default those on which the mean depends. Other `data` may stand for the fit's own rows."""
        self.rows, self.copies = data or fit.averaged, 1 if data else len(fit.members)
        self.model, self.sample = self.rows.model, sample_of(self.rows)
        parts = list(self.sample.design.mean_predictors if parts is None else parts)
        self.frame, self.parts = self.sample.ordered_frame, parts
        self.n_rows = self.rows.n_rows // self.copies  # of one imputation, where the rows are those of several
        self.learnt_levels = contrast_levels(fit, self.sample, self.rows in (fit.known_data, fit.known_shards))
        self.is_factor: dict[str, bool] = {}
        self._level_columns: dict[str, Column] = {}
        self._means: dict[str, Column] = {}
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

    @property
    def ties(self) -> Ties:
        return self._structure.ties

    @property
    def nests(self) -> list[Nest]:
        return self._structure.nests

    @cached_property
    def nested_shares(self) -> Array:
        return self._structure.nested_shares(self.rows)

    @cached_property
    def _structure(self) -> Structure:
        is_factor = {name: as_factor and name not in self.intervals for name, as_factor in self.is_factor.items()}
        return Structure.of(self.rows, self.sample, self.parts, is_factor, self.in_terms, self.copies)

    def varies_in_clusters(self, name: str) -> bool:
        return varies_in_any_cluster(self.rows, name)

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
        return {name: self._mean(name) for name in names if name in self.in_terms and not self.is_factor[name]}

    def _mean(self, name: str) -> Column:
        if name not in self._means:
            total, share = average(self.rows, partial(_known_part, name))
            self._means[name] = Column(np.array([total / share]), kind=self.frame.columns[name].kind)
        return self._means[name]

    def products(self, columns: Columns, labels: Collection[str], setting: Setting) -> Array:
        """(columns,): the average of the matrix of just these factors, over all levels of what `setting` leaves.

        The grid is a product, so factors that share no column average apart, and its full size never matters.
        """
        row = np.ones(len(columns.names))
        for names, group in self.linked_factors(columns, labels, setting):
            row *= factor_products(
                columns, evaluator_under(*self.crossed(names), setting, columns.coding.state), group
            ).mean(0)
        return row

    def linked_factors(
        self, columns: Columns, labels: Collection[str], setting: Setting
    ) -> list[tuple[set[str], list[str]]]:
        """The factors in groups that share no column that the setting leaves, each as (those columns, its factors)."""
        reads = {label: unset_columns(setting, columns_read(columns.formula.factors[label])) for label in labels}
        for nest in self.nests:
            for names in reads.values():
                names |= unset_columns(setting, [nest.outer]) if nest.inner in names else set()
        return linked(reads)

    def crossed(self, names: Collection[str]) -> tuple[ColumnSource, int]:
        """The columns and the number of rows of a table with every combination of these factors that can occur."""
        levels = {name: self._all_levels(name) for name in sorted(names)}
        shape = [len(column.data) for column in levels.values()]
        size = math.prod(shape)
        limits.enforce(size, limits.GRID_ROWS, "Combinations of levels inside one term", "Make the term a column.")
        places = np.indices(shape).reshape(len(shape), size)
        table = {name: column.take(own) for (name, column), own in zip(levels.items(), places, strict=True)}
        for nest in self.nests:
            if {nest.outer, nest.inner} <= table.keys():
                occurs = nest.combinations.find(table.__getitem__, size) >= 0
                table, size = {name: column.take(occurs) for name, column in table.items()}, int(occurs.sum())
        return table.__getitem__, size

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


def _known_part(name: str, data: ModelData, shares: Array) -> Array:
    """The weighted sum of a column, and the share of rows that have it. ifelse() keeps some that do not."""
    values = data.ordered_frame[name].values()
    known = ~np.isnan(values)
    return np.array([shares[known] @ values[known], shares[known].sum()])


def linked(reads: Mapping[str, set[str]]) -> list[tuple[set[str], list[str]]]:
    """The keys in groups that share no column, each as (its columns, its keys)."""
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
