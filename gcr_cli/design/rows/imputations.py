"""A table of stacked imputed data sets: which rows are whose."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gcr_cli.design.formulas.plan import Plan
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.column import Column
from gcr_cli.tables.table import Table

ORIGINAL = 0  # the number of the rows as they were before imputing


def rows_by_imputation(spec: Spec, table: Table) -> dict[int, Array]:
    """In the order of their numbers, with the original rows if the table has them."""
    name = spec.imputation
    with spec.blaming("imputation"):
        table.load([name])
        column = Frame(table, np.arange(len(table)), {}).including([(name, False)], spec).columns[name]
    if column.kind == "date" or (column.names is not None and column.numbers is None):
        raise spec.error(
            f"'{name}' must number the imputations 1, 2, 3 and so on, but holds no numbers.",
            "imputation",
            remedy="Replace its labels by such numbers, with 0 for any original rows.",
        )
    numbers = column.values()
    bad = ~np.isfinite(numbers) | (numbers < 0) | (numbers != np.round(numbers))
    if bad.any():
        row = int(bad.argmax())
        found = "is missing" if np.isnan(numbers[row]) else f"is {numbers[row]:g}"
        raise InputError(
            f"{table.place(row)}: '{name}' {found}, and `imputation` needs the number of the row's imputation: 1, 2, "
            "3 and so on, or 0 for an original row.",
            "Correct it.",
        )
    order = np.argsort(numbers, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
    return {int(numbers[rows[0]]): rows for rows in parts if len(rows)}


def part_of(table: Table, rows: Array) -> Table:
    """These rows as a table of their own, whose messages still name the rows of the file."""

    def loader(wanted: list[int], as_labels: Collection[int]) -> list[Column]:
        table.load_at(set(wanted), set(as_labels))
        return [table.column_at(at).take(rows) for at in wanted]

    part = replace(table, loader=loader, records=table.record(rows) - 1, loaded={}, spelt=set())
    known = next(iter(table.loaded))  # a table learns its length from any one column
    part.load_at({known}, set())
    return part


def apart_by_imputation(plan: Plan, table: Table) -> Plan:
    """The plan for rows of several imputations at once, in which each has its own copy of every cluster."""
    name = plan.spec.imputation
    return replace(plan, cluster=(name, *plan.cluster)) if name and table.has(name) else plan
