"""Orders visits that are named in text by the column that numbers them, as AVISITN does AVISIT."""

from dataclasses import replace
from itertools import compress, groupby, pairwise

import numpy as np

from gcr_cli.design.rows.unused_columns import readable_columns
from gcr_cli.design.rows.visit_names import natural_order
from gcr_cli.errors import listing
from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.cdisc import names_visits, visit_number_column
from gcr_cli.tables.column import Column, as_number, level_order, match_levels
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
    names = column.names or []
    if column.kind != "text" or not names_visits(table, name) or None not in map(as_number, names):
        return column
    shared = table.shared_values(name)
    numbers = shared.visit_numbers if shared else visit_numbers(table, name, rows)
    is_numbered = len(set(numbers.values())) > 1
    in_use = {*column.take(rows).labels().present(), *(compress(shared.names, shared.counts) if shared else ())}
    labels = [label for label in names if label in in_use]
    if is_numbered and (not column.ordered or _is_alphabetical(names)):
        labels, doubt = _by_number(name, labels, numbers)
        column = replace(column, numbers=None, ordered=True, nominal=False, doubt=doubt)
    elif is_numbered and any(one > other for one, other in pairwise(numbers[own] for own in labels if own in numbers)):
        doubt = (
            f"The file declares the order {listing(labels)} for '{name}', which is kept, although the visits' numbers "
            "give another. Set the order with `levels`."
        )
        column = replace(column, doubt=doubt)
    if not column.ordered or column.nominal or column.numbers is not None:  # value labels keep their codes for lags
        return column
    return replace(column.keep_names(match_levels(labels, names)), in_steps=True)


def _by_number(name: str, labels: list[str], numbers: dict[str, float]) -> tuple[list[str], str | None]:
    """The labels in order, with a doubt if some share a number and their words do not settle it."""
    ordered, doubt, by_words = [], None, natural_order(labels) or []
    known = [numbers[label] for label in by_words if label in numbers]
    if by_words and known == sorted(known):  # which also places a visit that lacks its number
        return by_words, None
    for _, run in groupby(sorted(labels, key=lambda own: numbers.get(own, np.inf)), lambda own: numbers.get(own)):
        tied = list(run)
        if len(tied) > 1 and not natural_order(tied):
            doubt = f"The visits' numbers do not order {listing(tied)} in '{name}'. Set the order with `levels`."
        ordered += natural_order(tied) or tied
    return ordered, doubt


def _is_alphabetical(names: list[str]) -> bool:
    """As pandas or R would sort them."""
    return level_order(names) == list(range(len(names))) or names == sorted(names, key=str.casefold)
