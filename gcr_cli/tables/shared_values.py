"""The values that a column of text holds on all shards, so that each shard types and orders it as the whole does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.column import Column
from gcr_cli.tables.spellings import DATE_ORDERS, YEAR_FIRST, parse_dates, parse_numbers

MOST_VALUES = 2000  # that are listed one by one; each further one is stood for by a value that is spelt alike
NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class SharedValues:
    """A sample of L distinct values, which has every way of spelling a number or a date that the column has."""

    names: list[str]
    counts: Array  # (L,) of the rows in use
    records: Array  # (L,) the first of those rows in the file, or NEVER
    visit_numbers: dict[str, float]  # of each value, where another column numbers them

    @staticmethod
    def of(column: Column, rows: Array, records: Array, visit_numbers: dict[str, float]) -> SharedValues:
        """`records` (n,) number the `rows` in use."""
        size, codes = len(column.names or ()) + 1, column.data[rows]
        counts, first = np.bincount(codes + 1, minlength=size), np.full(size, NEVER)
        np.minimum.at(first, codes + 1, records)
        return SharedValues(column.names or [], counts[1:], first[1:], visit_numbers)._thinned()

    @staticmethod
    def merged(parts: Sequence[SharedValues]) -> SharedValues:
        codes, names = pd.factorize(np.array([name for part in parts for name in part.names], object))
        counts, first = np.zeros(len(names), np.int64), np.full(len(names), NEVER)
        np.add.at(counts, codes, np.concatenate([part.counts for part in parts]))
        np.minimum.at(first, codes, np.concatenate([part.records for part in parts]))
        numbered = sorted((item for part in parts for item in part.visit_numbers.items()), key=lambda item: -item[1])
        return SharedValues(names.tolist(), counts, first, dict(numbered))._thinned()

    def joined(self, column: Column, counts: Array) -> tuple[Column, Array]:
        """A shard's column with these values among its names, and how many rows of all shards hold each.

        `counts` are those of the shard's own names.
        """
        codes, names = pd.factorize(np.array([*self.names, *(column.names or ())], object))
        places, together = codes[len(self.names) :], np.zeros(len(names), np.int64)
        together[: len(self.names)] = self.counts
        together[places] = np.maximum(together[places], counts > 0)
        return replace(column, data=np.append(places, -1)[column.data], names=names.tolist()), together

    def first_of(self, names: Sequence[str]) -> tuple[int, str] | None:
        """The first row in use that holds one of these values, and its value."""
        found = np.flatnonzero(pd.Index(self.names).isin(names) & (self.records < NEVER))
        first = found[self.records[found].argmin()] if len(found) else None
        return None if first is None else (int(self.records[first]), self.names[first])

    def _thinned(self) -> SharedValues:
        if len(self.names) <= MOST_VALUES:
            return self
        order = np.argsort(self.records, kind="stable")
        listed, rest = order[:MOST_VALUES], order[MOST_VALUES:]
        spellings = 2 * _spellings([self.names[at] for at in rest]) + (self.counts[rest] > 0)
        _, first, alike = np.unique(spellings, return_index=True, return_inverse=True)
        kept = np.concatenate([listed, rest[first]])
        counts = np.concatenate([self.counts[listed], np.bincount(alike, self.counts[rest]).astype(np.int64)])
        return replace(self, names=[self.names[at] for at in kept], counts=counts, records=self.records[kept])


def _spellings(names: list[str]) -> Array:
    """A number for each name (L,), which is the same for names that can be read in the same ways."""
    numbers = [parse_numbers(names, mark) for mark in ".,"]
    dates = [parse_dates(names, order) for order in (*DATE_ORDERS, YEAR_FIRST)]
    is_padded = [name.lstrip("-")[:1] == "0" and name.lstrip("-")[1:2].isdigit() for name in names]
    marks = [*map(np.isnan, numbers + dates), numbers[0] == numbers[1], dates[0] == dates[1], is_padded]
    marks += [np.isinf(numbers[0]), np.abs(numbers[0]) >= 1e15]
    return (1 << np.arange(len(marks))) @ np.array(marks)
