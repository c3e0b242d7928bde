"""Recognises stacked imputed data sets by their content: rows that repeat under an index column.

Visits repeat a subject's rows too. Imputations differ from visits in that a cell is either observed, and then the
same in every copy, or imputed, and then drawn afresh in each; and in that the order of the copies means nothing.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gcr_cli.design.rows.unused_columns import readable_columns, unique_names
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column, as_number
from gcr_cli.tables.missing import numbers_imputations
from gcr_cli.tables.table import Table

MOST_IMPUTATIONS = 1000
COMPARED_ROWS = 5000  # of each copy
FEWEST_REPEATED, LEAST_SHARE = 5, 0.1  # of the rows that must be the same in all copies
_SUGGESTIVE_NAME = re.compile(r"(?i)imput|^[\W_]*(imp|mi|mj)[\W_]*(no|nr|num|number|id|index|m|set)?[\W_]*$")
_DESIGN_NAME = re.compile(r"(?i)visit|time|wave|period|occasion|session|week|month|year|day|eye|side|rater")


def suggests_imputations(name: str) -> bool:
    """Whether people give such a name to the column that numbers imputations. It may still mean something else."""
    return numbers_imputations(name) or _SUGGESTIVE_NAME.search(name) is not None


def find_imputation_index(table: Table) -> str | None:
    """The column that numbers the table's imputations, where no spec says what the other columns are."""
    return imputation_index(readable_columns(table, unique_names(table), slice(None)))


def imputation_index(
    columns: Mapping[str, Column],
    response: Collection[str] = (),
    cluster: Array | None = None,
    in_model: Collection[str] = (),
) -> str | None:
    """The column that numbers the imputations among these rows, which are in the file's order, if one does.

    `response` names the response's columns and `cluster` (n,) holds each row's cluster, where they are known. A column
    that is `in_model` is part of the design, unless its name says otherwise.
    """
    for name in sorted(columns, key=lambda name: not numbers_imputations(name)):
        numbers = _whole_numbers(columns[name])
        if numbers is None or name in response:
            continue
        if numbers_imputations(name) and np.ptp(numbers):
            return name
        is_suggestive = suggests_imputations(name)
        copies = (
            _copies(numbers, cluster) if is_suggestive or not (name in in_model or _DESIGN_NAME.search(name)) else None
        )
        if copies is None:
            continue
        others = {other: _values(column) for other, column in columns.items() if other != name}
        if _fill_the_original(np.flatnonzero(numbers == 0), copies, others.values()):
            return name
        for arranged in (copies, _sorted_alike(copies, others.values())):
            cells = {other: _Cells(values[arranged[:, :COMPARED_ROWS]]) for other, values in others.items()}
            if is_suggestive and any(found.is_copied for found in cells.values()):
                return name
            if _look_imputed(cells, response):
                return name
    return None


def _fill_the_original(original: Array, copies: Array, columns: Collection[Array]) -> bool:
    """Whether the copies (M, n) keep every value of the original rows (n,), and fill some of their gaps."""
    if len(original) != copies.shape[1]:
        return False
    filled = False
    for values in columns:
        seen = np.isfinite(values[original])
        if (values[copies] == values[original])[:, seen].all():
            filled |= bool(seen.any() and _Cells(values[copies]).differs)
        elif not _Cells(values[copies]).is_bookkeeping:
            return False
    return filled


def _look_imputed(cells: Mapping[str, _Cells], response: Collection[str]) -> bool:
    """Whether every column that differs between copies looks imputed, and some column is clearly a copy.

    A response with many values that is the same in some rows and drawn afresh in others settles it alone.
    """
    responses = [cells[name] for name in response if name in cells]
    if any(found.differs and found.is_many_valued and found.is_clearly_repeated for found in responses):
        return True
    differing = [found for found in cells.values() if found.differs and not found.is_bookkeeping]
    if not differing or not all(found.could_be_imputed for found in differing):
        return False
    return any(found.is_clearly_repeated for found in (*responses, *differing))


@dataclass(frozen=True)
class _Cells:
    """One column's values (M, n) in the M copies of n rows. A missing value is infinite."""

    values: Array

    @property
    def differs(self) -> bool:
        return bool((self.values != self.values[0]).any())

    @property
    def is_copied(self) -> bool:
        return not self.differs and len(np.unique(self.values[0])) > 1

    @property
    def is_bookkeeping(self) -> bool:
        """Whether it is another name for the copy's number, or counts on from copy to copy as a row number does."""
        ordered = np.sort(self.values, axis=1)
        is_label = (ordered[:, 0] == ordered[:, -1]).all()
        is_count = len(np.unique(self.values)) == self.values.size and (np.floor(ordered) == ordered).all()
        return bool(is_label or (is_count and np.ptp(ordered) < 2 * self.values.size))

    @cached_property
    def is_many_valued(self) -> bool:
        """Whether two rows seldom agree by chance."""
        counts = np.unique(self.values[0], return_counts=True)[1]
        return bool(counts @ (counts - 1) < 0.15 * counts.sum() * (counts.sum() - 1))

    @property
    def is_clearly_repeated(self) -> bool:
        """Whether it repeats in enough copies for its number of values. Two censored times are often equal."""
        return self._repeats and len(self.values) >= (3 if self.is_many_valued else 5)

    @property
    def could_be_imputed(self) -> bool:
        """A column with few values may agree in all copies but one by chance."""
        is_same = (self.values == self.values[0]).all(0)
        return self._repeats or (not self.is_many_valued and is_same.mean() > 0.5 and not self._drifts)

    @cached_property
    def _repeats(self) -> bool:
        """Whether many rows are the same in all copies, and few in all but one.

        Rows at the commonest value do not count, since they agree whenever events are rare.
        """
        count = len(self.values)
        typical = np.sort(self.values, axis=0)[count // 2]
        distinct, frequency = np.unique(self.values, return_counts=True)
        counted = (typical != distinct[frequency.argmax()]) & np.isfinite(typical)
        agreeing = (self.values == typical).sum(0)[counted]
        same = (agreeing == count).sum()
        near_misses = (agreeing == count - 1).sum() if count > 2 else 0
        is_common = same >= max(FEWEST_REPEATED, LEAST_SHARE * len(agreeing))
        return bool(is_common and near_misses <= same / (2 if self.is_many_valued else 4) and not self._drifts)

    @property
    def _drifts(self) -> bool:
        """Whether neighbouring copies agree better than the first and the last, as visits do."""
        neighbours = (self.values[1:] != self.values[:-1]).sum(1).mean()
        distant = (self.values[0] != self.values[-1]).sum()
        return bool(distant > 1.5 * neighbours + 2 * np.sqrt(neighbours))


def _values(column: Column) -> Array:
    """Numbers that are equal where the cells are. Text that spells a number is that number."""
    numbers = column.data if column.names is None else _spelt_numbers(column)
    return np.where(column.missing(), np.inf, column.data if numbers is None else numbers)


def _spelt_numbers(column: Column) -> Array | None:
    if column.numbers is not None and column.kind is not None:
        return column.values()
    if column.names and as_number(column.names[0]) is None:
        return None
    numbers = np.array([*map(as_number, column.names or ()), 0], float)
    return None if np.isnan(numbers).any() else numbers[column.data]


def _whole_numbers(column: Column) -> Array | None:
    """The column (n,), if it could number imputations."""
    if column.kind == "date" or len(column.names or ()) > MOST_IMPUTATIONS + 1 or not len(column.data):
        return None
    numbers = column.data if column.names is None else _spelt_numbers(column)
    if numbers is None:  # labels such as imp1 count in the order in which they first appear
        numbers = pd.factorize(column.data)[0] + 1
    if column.missing().any() or not 0 <= numbers.min() <= numbers.max() <= MOST_IMPUTATIONS:
        return None
    return numbers.astype(int) if (numbers % 1 == 0).all() else None


def _copies(numbers: Array, cluster: Array | None) -> Array | None:
    """The positions (M, n) of the rows numbered 1 to M, if each number has as many. Rows numbered 0 are left out."""
    counts = np.bincount(numbers)[1:]
    if len(counts) < 2 or np.ptp(counts) or counts[0] < FEWEST_REPEATED:
        return None
    order = np.lexsort((numbers,) if cluster is None else (cluster, numbers))
    copies = order[len(order) - counts.sum() :].reshape(len(counts), -1)
    return copies if cluster is None or (cluster[copies] == cluster[copies[0]]).all() else None


def _sorted_alike(copies: Array, columns: Collection[Array]) -> Array:
    """The copies with their rows sorted by the columns that hold the same values in each, for a shuffled file."""
    keys = [values[copies] for values in columns]
    common = [key for key in keys if (np.sort(key[0]) == np.sort(key[1:], axis=1)).all()]
    return np.take_along_axis(copies, np.lexsort(common[::-1]), 1) if common else copies
