"""Turns a wide table, with one column an item, into a long one."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gcr_cli.errors import InputError
from gcr_cli.tables.column import Column
from gcr_cli.tables.table import Table


@dataclass(frozen=True)
class Stack:
    columns: tuple[str, ...]
    name: str = "item"
    value: str = "y"
    id: str | None = None  # a new column that numbers the wide rows, for files without an id


def stack_table(wide: Table, stack: Stack) -> Table:
    added = [stack.name, stack.value, *([stack.id] if stack.id else [])]
    wide.load(stack.columns, stack.columns)
    positions = [wide.position(name) for name in stack.columns]
    kept = [at for at in range(len(wide.names)) if at not in positions]
    names = [*added, *(wide.names[at] for at in kept)]
    for name in added:
        if names.count(name) > 1:
            raise InputError(f"`stack` would make a second column '{name}' in {wide.title}. Choose another name.")
    records, items = np.divmod(np.arange(len(wide) * len(positions)), len(positions))
    made = [
        Column(items, list(stack.columns), kind="text", ordered=True),
        _interleave([wide.column_at(at) for at in positions]),
        Column(records + 1.0, kind="number"),
    ]

    def loader(wanted: list[int], _: Collection[int]) -> list[Column]:
        return [made[at] if at < len(added) else wide.column_at(kept[at - len(added)]).take(records) for at in wanted]

    return replace(wide, names=names, loader=loader, records=records, loaded={})


def _interleave(columns: list[Column]) -> Column:
    first = columns[0]
    if all((column.names, column.kind) == (first.names, first.kind) for column in columns):
        return replace(first, data=np.column_stack([column.data for column in columns]).ravel())
    labels, places = [column.labels() for column in columns], dict[str, int]()
    codes = [np.array([*(places.setdefault(name, len(places)) for name in own.names), -1])[own.codes] for own in labels]
    return Column(np.column_stack(codes).ravel(), list(places))
