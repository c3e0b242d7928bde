"""How a fit read its columns, so that other rows are read in the same way."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gcr_cli.design.relations.known_pedigree import KnownPedigree
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.transforms import State
from gcr_cli.tables.column import Column, Kind, level_order, match_levels


@dataclass(frozen=True)
class Reading:
    """A field is None in a saved fit that does not record it."""

    kinds: dict[str, Kind] = field(default_factory=dict)  # of the columns that are used as more than labels
    orders: dict[str, list[str]] | None = None  # of levels, where the order matters and the file declared one
    where: State | None = None  # the centres and scales inside `where`
    pedigrees: dict[str, KnownPedigree] = field(default_factory=dict)  # by the text of each relatedness()

    def merge(self, other: Reading) -> Reading:
        """The reading of two shards of one data set together."""
        for name, kind in self.kinds.items():
            if other.kinds[name] != kind:
                raise InputError(
                    f"Column '{name}' holds {kind} values in some clusters and {other.kinds[name]} values in others.",
                    "Correct it, or give its `levels`.",
                )
        orders = dict(self.orders or {})
        for name, levels in (other.orders or {}).items():
            orders[name] = list(dict.fromkeys([*orders.get(name, ()), *levels]))
        return replace(self, orders=orders)

    def in_order(self, name: str, column: Column, names_visits: bool = False) -> Column:
        """The column with its levels in the fit's order, whatever order its own file declares."""
        if self.orders is None:
            return column
        learnt = self.orders.get(name)
        if learnt is not None and column.names is None:
            column = _as_levels(column)
        if column.names is None:
            return column
        if learnt is None:
            return _reordered(column, np.array(level_order(column.names), int), False) if column.ordered else column
        places = match_levels(column.names, learnt)
        # A visit that these rows lack is still a step between those that they have.
        in_steps = names_visits and column.numbers is None and not column.nominal and bool((places >= 0).all())
        if column.ordered and (np.diff(places[places >= 0]) > 0).all() and not in_steps:
            return column  # it agrees with the fit, and may place further levels too
        if (places < 0).any():  # nothing says where a new level belongs
            return _reordered(column, np.argsort(np.where(places < 0, len(learnt), places), kind="stable"), False)
        numbers = None
        if column.numbers is not None:
            numbers = np.full(len(learnt), np.nan)
            numbers[places] = column.numbers
        column = replace(column, data=np.append(places, -1)[column.data], names=learnt, numbers=numbers)
        return replace(column, ordered=True, in_steps=column.in_steps or in_steps)


def _as_levels(column: Column) -> Column:
    labels = column.labels()
    return Column(labels.codes, labels.names, np.unique(column.data[~column.missing()]), column.kind)


def _reordered(column: Column, order: Array, ordered: bool) -> Column:
    """`order` lists the present codes in their new order."""
    assert column.names is not None
    return replace(
        column,
        data=np.append(np.argsort(order), -1)[column.data],
        names=[column.names[code] for code in order],
        numbers=None if column.numbers is None else column.numbers[order],
        ordered=ordered,
        in_steps=False,
    )
