"""Orders visits that are named in text by the column that numbers them, as AVISITN does AVISIT."""

from dataclasses import replace

import numpy as np

from gcr_cli.design.rows.unused_columns import readable_columns
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.cdisc import visit_number_column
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
    """The typed column with its visits in the order of their numbers. Any without a number come last.

    An order that the file declares stands, unless it is an unordered factor's and merely alphabetical.
    """
    names = column.names or []
    if column.kind != "text" or visit_number_column(table, name) is None:
        return column
    if column.ordered and not (column.nominal and _is_alphabetical(names)):
        return column
    shared = table.shared_values(name)
    numbers = shared.visit_numbers if shared else visit_numbers(table, name, rows)
    if len(set(numbers.values())) < 2:
        return column
    order = np.argsort([numbers.get(label, np.inf) for label in names], kind="stable")
    return replace(column.keep_names(order), ordered=True, nominal=False, doubt=None)


def _is_alphabetical(names: list[str]) -> bool:
    """As pandas or R would sort them."""
    return level_order(names) == list(range(len(names))) or names == sorted(names, key=str.casefold)
