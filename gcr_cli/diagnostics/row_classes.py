"""Rows that a split cannot tell apart. A sum over pairs of rows is then a sum over the far fewer pairs of classes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gcr_cli.design.formulas.pairs import PairIndex
from gcr_cli.design.rows.frame import Frame
from gcr_cli.diagnostics.splits import Split
from gcr_cli.numerics.arrays import Array, group_codes, starts_of, summing_matrix
from gcr_cli.spec.spec import Spec


class RowClasses:
    """The C classes of a frame whose groups of rows begin at `starts`. Rows that differ in `apart` stay apart."""

    def __init__(self, split: Split, frame: Frame, starts: Array, spec: Spec, *apart: Array) -> None:
        inputs, group = split.inputs(frame, starts, spec), np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self.rows, codes = group_codes(group, *apart, *(column.data for column in inputs.values()))  # one of each
        self.codes = codes  # (n,) each row's class
        self.group, self.sizes = group[self.rows], np.bincount(codes)
        self.adder = summing_matrix(codes, len(self.rows))  # (C, n)
        self.pairs, self._cells_of = PairIndex(starts_of(np.bincount(self.group))), split.sorter_of(inputs)
        self._last_rows = np.zeros(len(self.rows), int)
        self._last_rows[codes] = np.arange(len(codes))

    def inside(self) -> tuple[Array, Array]:
        """The classes whose own pairs of rows are in some cell, and those cells."""
        classes = np.flatnonzero(self.sizes > 1)
        cells = self._cells_of(self.rows[classes], self._last_rows[classes]) if len(classes) else classes
        return classes[cells >= 0], cells[cells >= 0]

    def between(self, size: int) -> Iterator[tuple[Array, Array, Array]]:
        """In chunks: the pairs of classes that are in some cell, and those cells."""
        for _, first, second in self.pairs.chunks(size):
            cells = self._cells_of(*np.sort([self.rows[first], self.rows[second]], axis=0))
            yield first[cells >= 0], second[cells >= 0], cells[cells >= 0]
