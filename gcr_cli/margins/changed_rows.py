"""A formula's linear predictor for rows in which some columns are set to other values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli import notices
from gcr_cli.design.design import LinearPredictor
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.design.rows.frame import Frame
from gcr_cli.design.ties.tie import ColumnSource, Tie
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import Evaluator
from gcr_cli.spec.expression import Expression, column_uses
from gcr_cli.spec.transforms import State
from gcr_cli.tables.column import Column


@dataclass(frozen=True)
class Shifted:
    """A numeric column with a step added. Ties without a derivative still see it as it was."""

    base: Column | Tie | None  # None for the column as it was observed
    step: float


SettingValue = Column | Tie | Shifted  # a column has one row, which stands for all
Setting = Mapping[str, SettingValue]


def columns_read(expression: Expression) -> set[str]:
    return {name for name, _ in column_uses(expression.tree)}


def rows_under(frame: Frame, setting: Setting, state: State) -> Evaluator:
    return evaluator_under(frame.__getitem__, len(frame), setting, state)


def evaluator_under(observed: ColumnSource, size: int, setting: Setting, state: State) -> Evaluator:
    """An evaluator of `size` rows, whose columns are as `observed` unless the setting has them."""

    def column(name: str, value: SettingValue | None, is_shifted: bool) -> Column:
        if isinstance(value, Shifted):
            base = column(name, value.base, is_shifted)
            return Column(base.values() + value.step, kind=base.kind) if is_shifted else base
        if isinstance(value, Tie):
            return value.column(lambda key: column(key, setting.get(key), is_shifted and value.is_smooth_in(key)), size)
        return observed(name) if value is None else value.take(np.zeros(size, int))

    return Evaluator(lambda name: column(name, setting.get(name), True), size, state)


def unset_columns(setting: Setting, names: Iterable[str]) -> set[str]:
    """The columns on which these still depend under the setting."""
    found: set[str] = set()
    for name in names:
        value = setting.get(name)
        value = value.base if isinstance(value, Shifted) else value
        if not isinstance(value, Column):
            found |= {name} if value is None else unset_columns(setting, value.keys)
    return found


def is_one_value(setting: Setting, name: str) -> bool:
    return not unset_columns(setting, [name])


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
        fixed = {name for name in settings[0] if all(is_one_value(setting, name) for setting in settings)}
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
