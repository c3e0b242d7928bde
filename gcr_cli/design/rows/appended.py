"""The typed rows of two tables as one frame."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gcr_cli.design.rows.frame import Frame
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column, as_number, match_levels
from gcr_cli.tables.table import Table


class AppendedTable(Table):
    """The rows of one table and then those of another, in the columns that both have."""

    def __init__(self, first: Table, second: Table) -> None:
        super().__init__(first.title, list(filter(second.has, first.names)), self._load, first.options)
        self.first, self.second = first, second

    def _load(self, positions: list[int], _: Collection[int]) -> list[Column]:
        names = [self.names[at] for at in positions]
        for table in (self.first, self.second):
            table.load(names, names)
        return [_appended(self.first.column(name), self.second.column(name)) for name in names]

    def __len__(self) -> int:
        return len(self.first) + len(self.second)

    def row_name(self, row: int) -> str:
        if row < len(self.first):
            return self.first.row_name(row)
        return f"{self.second.row_name(row - len(self.first))} of {self.second.title}"

    def place(self, row: int) -> str:
        return self.first.place(row) if row < len(self.first) else self.second.place(row - len(self.first))


def appended(new: Frame, fitted: Frame) -> Frame:
    """The rows of `new` and then those of `fitted`, with the columns of `new`. One reading must have typed both."""
    return Frame(
        AppendedTable(new.table, fitted.table),
        np.concatenate([new.rows, len(new.table) + fitted.rows]),
        {name: _appended(column, fitted.columns[name]) for name, column in new.columns.items()},
        reading=new.reading,
    )


def _appended(new: Column, fitted: Column) -> Column:
    """The fitted levels keep their order and their spelling, and any others follow them."""
    if None in (new.names, fitted.names) and all(_has_numbers(column) for column in (new, fitted)):
        return Column(np.concatenate([new.values(), fitted.values()]), kind=fitted.kind)
    labels, levels = new.labels(), fitted.labels()
    places = match_levels(labels.names, levels.names)
    further = np.flatnonzero(places < 0)
    places[further] = len(levels.names) + np.arange(len(further))
    names = [*levels.names, *(labels.names[at] for at in further)]
    numbers = None
    if fitted.names is not None and fitted.numbers is not None:
        numbers = np.concatenate([fitted.numbers, _numbers(new, labels.names)[further]])
    codes = np.concatenate([np.append(places, -1)[labels.codes], levels.codes])
    return replace(fitted, data=codes, names=names, numbers=numbers, kind=fitted.kind if fitted.names else "text")


def _has_numbers(column: Column) -> bool:
    return column.names is None or (column.numbers is not None and column.kind in ("number", "date"))


def _numbers(column: Column, names: list[str]) -> Array:
    if column.names is not None and column.numbers is not None:
        return column.numbers
    return np.array([as_number(name) for name in names], float)
