"""Orders visits that are named in text by the column that numbers them, as AVISITN does AVISIT."""

from dataclasses import replace
from itertools import compress

import numpy as np

from gcr_cli.design.rows.unused_columns import readable_columns
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.cdisc import names_visits, visit_number_column
from gcr_cli.tables.column import Column, level_order
from gcr_cli.tables.table import Table
from gcr_cli.tables.typing import settle


def visit_numbers(table: Table, name: str, rows: Array) -> dict[str, float]:
    """The least number that each visit has in these rows. It is empty unless another column numbers the visits."""
    numbering = visit_number_column(table, name)
    if numbering is None or not readable_columns(table, [numbering], slice(0)):
        return {}
    labels, numbers = table.column(name).labels(), settle(table, numbering, rows, as_labels=True)
    if numbers.names is not None and numbers.numbers is None:
        return {}
    least = np.full(len(labels.names) + 1, np.nan)
    np.fmin.at(least, labels.codes[rows], numbers.values()[rows])
    return {label: number for label, number in zip(labels.names, least.tolist(), strict=False) if number == number}


def in_numbered_order(table: Table, name: str, column: Column, rows: Array) -> Column:
    """The typed column with its visits in the order of their numbers, each one step after the one before.

    Any without a number come last. An order that the file declares stands, unless it is merely alphabetical.
    """
    if column.kind != "text" or column.numbers is not None or not names_visits(table, name):
        return column
    names, shared = column.names or [], table.shared_values(name)
    numbers = shared.visit_numbers if shared else visit_numbers(table, name, rows)
    if len(set(numbers.values())) < 2 and (not column.ordered or column.nominal):
        return column
    in_use = {*column.take(rows).labels().present(), *(compress(shared.names, shared.counts) if shared else ())}
    order = [code for code, label in enumerate(names) if label in in_use]
    if not column.ordered or (column.nominal and _is_alphabetical(names)):
        order.sort(key=lambda code: numbers.get(names[code], np.inf))
        column = replace(column, nominal=False, doubt=None)
    return replace(column.keep_names(np.array(order, int)), ordered=True, in_steps=not column.nominal)


def _is_alphabetical(names: list[str]) -> bool:
    """As pandas or R would sort them."""
    return level_order(names) == list(range(len(names))) or names == sorted(names, key=str.casefold)
