"""What LS-means and type III tests average over: every level of a factor alike, and numeric columns at their means."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np

from gcr_cli import limits, notices
from gcr_cli.data.model_data import ModelData
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.design.formulas.covariates import value_uses
from gcr_cli.design.ties.tie import ColumnSource
from gcr_cli.design.ties.ties import Ties
from gcr_cli.design.ties.variables import Variable
from gcr_cli.errors import InputError
from gcr_cli.fitting.fit import Fit
from gcr_cli.margins.averages import row_shares, varies_within_clusters
from gcr_cli.margins.changed_rows import Setting, columns_read, evaluator_under, factor_products, unset_columns
from gcr_cli.margins.levels import contrast_levels, intervals, one_value, value_groups
from gcr_cli.margins.nesting import Nest, find_nests
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import column_uses
from gcr_cli.tables.column import Column, spell


class ReferenceGrid:
    """The columns that some parts' formulas read, offsets included, in the fit's own rows."""

    def __init__(
        self, fit: Fit, parts: Collection[str], cuts_are_factors: bool = True, data: ModelData | None = None
    ) -> None:
        """Other `data` may take the place of the fit's own rows."""
        self.data, self.copies = data or fit.data, 1 if data else len(fit.members)
        self.frame, self._parts = self.data.ordered_frame, list(parts)
        self.n_rows = len(self.frame) // self.copies  # of one imputation, where the frame holds several
        self.learnt_levels = contrast_levels(fit, self.data)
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
        return self._ties_and_nests[0]

    @property
    def nests(self) -> list[Nest]:
        return self._ties_and_nests[1]

    @cached_property
    def _ties_and_nests(self) -> tuple[Ties, list[Nest]]:
        study, clusters = self.data.study(), self._clusters

        def variable(name: str | None, is_factor: bool) -> Variable | None:
            column = study.whole_column(name) if name else None
            if name is None or column is None or column.missing().any():
                return None
            if column.kind != "text" and not is_factor:  # whose spelling is not needed
                column = Column(column.values(), kind=column.kind)
            return Variable(name, column, is_factor or column.kind == "text", clusters)

        found = {
            name: variable(name, is_factor and name not in self.intervals) for name, is_factor in self.is_factor.items()
        }
        clock = found.get(study.clock or "") or variable(study.clock, False)
        ties = Ties({name: own for name, own in found.items() if own}, self.in_terms, clock, self.copies)
        return ties, find_nests([self.data.model.columns[part] for part in self._parts], ties)

    @cached_property
    def _clusters(self) -> Array:
        """Each row's cluster (n,). New rows may name theirs although no mean needs it."""
        names, frame = self.data.model.plan.cluster, self.frame
        if not self.data.encoder.plan.cluster and all(map(frame.table.has, names)):
            with notices.collecting(), suppress(InputError):
                return frame.including([(name, True) for name in names], self.data.model.spec).groups(names).codes + 1
        return self.data.design.cluster_of_rows().astype(np.int32)

    def varies_in_clusters(self, name: str) -> bool:
        return varies_within_clusters(self.frame, self.data.design, name)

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
            column = self.frame[name]
            known = ~column.missing()  # ifelse() and the like keep rows in which a column is missing
            mean = np.average(column.values()[known], weights=row_shares(self.data.design)[known])
            self._means[name] = Column(np.array([mean]), kind=column.kind)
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
