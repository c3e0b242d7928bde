"""A formula's linear predictor for rows in which some columns are set to other values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from gcr_cli import notices
from gcr_cli.design.design import LinearPredictor
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import Evaluator
from gcr_cli.spec.expression import Expression, column_uses
from gcr_cli.spec.transforms import State
from gcr_cli.tables.column import Column

Setting = Mapping[str, Column]  # each column has one row, which stands for all, or every row of the table


def columns_read(expression: Expression) -> set[str]:
    return {name for name, _ in column_uses(expression.tree)}


def rows_under(frame: Frame, setting: Setting, state: State) -> Evaluator:
    def lookup(name: str) -> Column:
        if name not in setting:
            return frame[name]
        return setting[name].take(np.zeros(len(frame), int) if len(setting[name].data) == 1 else frame.rows)

    return Evaluator(lookup, len(frame), state)


def factor_products(columns: Columns, rows: Evaluator, labels: Sequence[str]) -> Array:
    """(n, columns): the matrix with 1 in place of every factor but these. Empty cells are not marked."""
    with notices.collecting():  # a spline would blame the data for a value that was set
        matrix = columns.products(columns.values(rows, labels), rows.size)
    if not np.isfinite(matrix.sum()):
        term = columns.terms[int(np.isfinite(matrix).all(0).argmin())]
        raise InputError(f"the term '{term}' is not a finite number at the values that are set.")
    return matrix


def offset_values(offset: Expression, rows: Evaluator) -> Array:
    with notices.collecting():
        values = rows.numbers(offset.tree)
    if not np.isfinite(values.sum()):
        raise InputError(f"the term '{offset.label}' is not a finite number at the values that are set.")
    return values


class ChangedRows:
    """Builds a formula's linear predictor under each of several settings of some columns.

    All `settings` name the same columns, and `frame` may be any frame with at least one row. A column of the matrix is
    a product of factors. Factors that no setting touches are computed once for each chunk of rows, and those that a
    setting fixes once for each setting, so most settings cost one multiplication.
    """

    def __init__(self, columns: Columns, frame: Frame, settings: Sequence[Setting], in_offsets: bool) -> None:
        self.columns, self.settings, self.in_offsets = columns, settings, in_offsets
        fixed = {name for name in settings[0] if all(len(setting[name].data) == 1 for setting in settings)}
        reads = {label: columns_read(factor) for label, factor in columns.formula.factors.items()}
        self.untouched = [label for label, names in reads.items() if names.isdisjoint(settings[0])]
        constant = [label for label, names in reads.items() if names and names <= fixed]
        self.mixed = [label for label in reads if label not in (*self.untouched, *constant)]
        first, state = frame.take(slice(0, 1)), columns.coding.state
        self.constants = [factor_products(columns, rows_under(first, setting, state), constant) for setting in settings]

    def predictors(self, chunk: Frame) -> Iterator[LinearPredictor]:
        """The chunk's linear predictor under each setting in turn."""
        columns, state = self.columns, self.columns.coding.state
        observed = chunk.evaluator(state)
        shared = factor_products(columns, observed, self.untouched)
        for setting, constant in zip(self.settings, self.constants, strict=True):
            rows, matrix, offset = rows_under(chunk, setting, state), shared * constant, np.zeros(len(chunk))
            if self.mixed:
                matrix *= factor_products(columns, rows, self.mixed)
            for expression in columns.formula.offsets:
                offset += offset_values(expression, rows if self.in_offsets else observed)
            yield LinearPredictor(matrix, offset)
