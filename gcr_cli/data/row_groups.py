"""Groups of rows by the value of a column, which are the same in every batch and on every shard."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gcr_cli.design.clusters import Clusters
from gcr_cli.design.design import Design
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import Evaluator
from gcr_cli.spec.expression import bare_column
from gcr_cli.spec.transforms import State
from gcr_cli.tables.column import Column, Kind, level_order, spell

MOST_LISTED = 500  # distinct numbers; of more, only the range is kept


@dataclass(frozen=True)
class Variable:
    name: str
    tree: ast.expr
    state: State
    levels: Sequence[str] = ()  # in order, if it is a factor that no column holds

    @staticmethod
    def of_column(name: str) -> Variable:
        return Variable(name, ast.Name(name, ast.Load()), {})

    def read(self, batch: Design) -> Column:
        evaluator = Evaluator(lambda name: batch.columns[name].take(batch.rows), batch.n_rows, self.state)
        return evaluator.column(self.tree)


@dataclass(frozen=True)
class RowGroups:
    variable: Variable
    kind: Kind
    values: list[str] | list[float]  # in order; the least and the greatest alone if not `listed`
    listed: bool = True
    ordered: bool = True  # false for text whose order is only alphabetical
    bins: int = 0  # of equal width; with 0, each value is a group

    def __len__(self) -> int:
        return self.bins or len(self.values)

    def at_most(self, most: int, bins: int) -> RowGroups:
        """In bins, if it has more than `most` numbers."""
        is_few = self.listed and len(self.values) <= most
        return self if is_few or self.kind == "text" else replace(self, bins=bins)

    def codes(self, batch: Design) -> Array:
        """Each row's group (n,)."""
        column = self.variable.read(batch)
        if self.kind == "text":
            return pd.Index(self.values).get_indexer(pd.Index(column.names or []))[column.data]
        return self._bin(column.values()) if self.bins else np.searchsorted(self.values, column.values())

    def _bin(self, numbers: Array) -> Array:
        least, greatest = float(self.values[0]), float(self.values[-1])
        places = (numbers - least) / (greatest - least) * self.bins
        return np.minimum((places + 1e-9).astype(np.int64), self.bins - 1)  # so that no unit moves a value on an edge

    def level(self, group: int) -> str:
        """The value of a group that is no bin."""
        value = self.values[group]
        return value if isinstance(value, str) else spell(np.array([value]), self.kind)[0]

    def label(self, group: int) -> str:
        if self.kind == "text":
            return f"{self.variable.name} = {self.values[group]}"
        numbers = np.array(self.values)
        if not self.bins:
            ends = numbers[[group, group]]
        elif self.listed:
            ends = numbers[self._bin(numbers) == group][[0, -1]]
        else:
            ends = np.linspace(numbers[0], numbers[-1], self.bins + 1)[group : group + 2]
        low, high = spell(np.round(ends), "date") if self.kind == "date" else (f"{end:g}" for end in ends)
        return f"{self.variable.name} = {low}" if ends[0] == ends[1] else f"{self.variable.name} {low} to {high}"


def find_groups(model: Model, clusters: Clusters, variables: Sequence[Variable]) -> list[RowGroups]:
    """In one pass. A variable that some batch lacks, or that has a missing value, is left out."""

    def look(batch: Design) -> list[Column | None]:
        return [_distinct(variable, batch) for variable in variables]

    found = []
    for variable, parts in zip(variables, zip(*clusters.map(look), strict=True), strict=True):
        if any(column is None for column in parts) or len({column.kind for column in parts}) > 1:
            continue
        if parts[0].kind == "text":
            names = sorted({name for column in parts for name in column.names})
            order = variable.levels or _declared_order(model, variable.name)
            is_ordered = set(names) <= set(order)
            names = (
                [level for level in order if level in names] if is_ordered else [names[at] for at in level_order(names)]
            )
            found.append(RowGroups(variable, "text", names, ordered=is_ordered))
        else:
            numbers = np.unique(np.concatenate([column.data for column in parts]))
            listed = len(numbers) <= MOST_LISTED
            found.append(RowGroups(variable, parts[0].kind, (numbers if listed else numbers[[0, -1]]).tolist(), listed))
    return found


def _distinct(variable: Variable, batch: Design) -> Column | None:
    """A column with each of the batch's values once; of too many numbers, some and the extremes."""
    if isinstance(variable.tree, ast.Name) and variable.tree.id not in batch.columns:
        return None
    column = variable.read(batch)
    if column.missing().any():
        return None
    if column.kind == "text":
        return Column(np.empty(0), column.labels().present(), kind="text")
    numbers = pd.unique(column.values())
    return Column(np.append(numbers[: MOST_LISTED + 1], [numbers.min(), numbers.max()]), kind=column.kind)


def _declared_order(model: Model, name: str) -> list[str]:
    return model.spec.levels.get(name) or (model.encoding.reading.orders or {}).get(name, [])


def factor_columns(model: Model, part: str) -> list[str]:
    """The columns that a formula takes as factors."""
    factors = model.plan.formulas[part].factors
    names = (bare_column(factors[label].tree) for label in model.encoding.codings[part].levels if label in factors)
    return list(dict.fromkeys(name for name in names if name))
