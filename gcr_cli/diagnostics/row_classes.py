"""Rows that a split cannot tell apart. A sum over pairs of rows is then a sum over the far fewer pairs of classes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gcr_cli import limits
from gcr_cli.design.formulas.pairs import CHUNK, PairIndex
from gcr_cli.diagnostics.splits import Split
from gcr_cli.numerics.arrays import Array, group_codes, starts_of, summing_matrix
from gcr_cli.tables.column import Column


class RowClasses:
    """The C classes of n rows, whose groups begin at `starts` and whose `inputs` are those of the split.

    Rows that differ in a key of `apart` (n,) stay apart. Rows that differ in one of `unpaired` form no pair either.
    """

    def __init__(
        self,
        split: Split,
        inputs: dict[str, Column],
        starts: Array,
        apart: Sequence[Array] = (),
        unpaired: Sequence[Array] = (),
    ) -> None:
        group = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        runs = [group, *unpaired, *(inputs[key].data for key in split.equal_in)]
        others = [column.data for key, column in inputs.items() if key not in split.equal_in]
        self.rows, self.codes = group_codes(*runs, *apart, *others)  # one row of each class, and each row's class
        self.group, self.sizes = group[self.rows], np.bincount(self.codes)
        is_new = np.any([np.diff(key[self.rows]) != 0 for key in runs], axis=0)
        self.pairs = PairIndex(np.flatnonzero(np.concatenate([[True], is_new, [True]])))
        self._cells_of = split.sorter_of(inputs)
        self.last_rows = np.zeros(len(self.rows), int)
        self.last_rows[self.codes] = np.arange(len(self.codes))

    @cached_property
    def adder(self) -> Any:
        """(C, n), which adds up the rows of each class."""
        return summing_matrix(self.codes, len(self.rows))

    @property
    def n_pairs_in_groups(self) -> int:
        """Of classes, whether or not the split can take them."""
        return len(PairIndex(starts_of(np.bincount(self.group))))

    def inside(self) -> tuple[Array, Array]:
        """The classes whose own pairs of rows are in some cell, and those cells."""
        classes = np.flatnonzero(self.sizes > 1)
        cells = self._cells_of(self.rows[classes], self.last_rows[classes]) if len(classes) else classes
        return classes[cells >= 0], cells[cells >= 0]

    def between(self, size: int = CHUNK) -> Iterator[tuple[Array, Array, Array]]:
        """In chunks that are not empty: the pairs of classes that are in some cell, and those cells."""
        remedy = "Use `where` to take fewer clusters, or choose a subgroup with fewer distinct values."
        limits.enforce(len(self.pairs), limits.PAIRS_VISITED, "Pairs to diagnose one by one", remedy)
        for _, first, second in self.pairs.chunks(size):
            cells = self._cells_of(*self.rows_of(first, second))
            if (is_in_a_cell := cells >= 0).all():
                yield first, second, cells
            elif is_in_a_cell.any():
                yield first[is_in_a_cell], second[is_in_a_cell], cells[is_in_a_cell]

    def rows_of(self, first: Array, second: Array) -> tuple[Array, Array]:
        """A pair of rows for each pair of classes, with the earlier row first."""
        one, other = self.rows[first], self.rows[second]
        return np.minimum(one, other), np.maximum(one, other)
