"""The kinds of pair that some pair expressions tell apart."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli.design.design import Design
from gcr_cli.design.formulas.pairs import PairEvaluator, input_key, level_pair_rank
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import (
    CATEGORICAL,
    PAIR_FUNCTIONS,
    RECODING,
    function_name,
    is_condition,
    operands,
    unparse,
)
from gcr_cli.tables.column import Column


@dataclass(frozen=True, order=True)
class Level:
    """One value of one expression. Levels sort in the order of the implied table."""

    rank: float
    phrase: str  # such as "lag(t) = 2" or "not same(home)"
    value: str  # such as "2" or "false"

    @property
    def natural_order(self) -> tuple[float, list[tuple[float, str]]]:
        """False before true, and the numbers inside text by their values."""
        pieces = re.split(r"(\d+(?:\.\d+)?)", self.value)
        words = [(float(piece), "") if at % 2 else (0.0, piece) for at, piece in enumerate(pieces)]
        return (0.0 if self.value in ("false", "true") else self.rank), words


@dataclass(frozen=True)
class PairVariables:
    trees: dict[str, ast.expr]  # by label
    evaluator: Callable[[Design, Array, Array], PairEvaluator]  # for some pairs of a batch
    most_values: int  # a variable with more numbers than this is cut into bins of equal width
    bins: int
    declared_order: bool = False  # whether text follows the order of its `levels`

    @staticmethod
    def of(model: Model) -> PairVariables:
        """Those of the model's correlation, in plain terms: lag(t) rather than its logarithm."""
        trees = dict(_variables(model))
        return PairVariables(trees, Design.pair_evaluator, 8, 5 if len(trees) == 1 else 3)

    def distinct(self, batch: Design, first: Array, second: Array) -> list[Array]:
        """Of each variable's numbers, enough to tell whether they are few, and their range."""
        if not len(first):
            return [np.empty(0)] * len(self.trees)
        columns = map(self.evaluator(batch, first, second).column, self.trees.values())
        found = (
            np.empty(0) if column.kind == "text" else np.unique(column.values()[~column.missing()])
            for column in columns
        )
        return [np.concatenate([values[: self.most_values + 1], values[-1:]]) for values in found]

    def edges(self, distinct: Sequence[list[Array]]) -> list[Array | None]:
        values = [np.unique(np.concatenate(parts)) for parts in zip(*distinct, strict=True)]
        return [
            np.linspace(seen[0], seen[-1], self.bins + 1) if len(seen) > self.most_values else None for seen in values
        ]

    def levels(
        self, batch: Design, first: Array, second: Array, edges: list[Array | None]
    ) -> Iterator[tuple[Array, list[Level]]]:
        """For each variable, each pair's place among its levels, which is -1 where it is missing."""
        evaluator = self.evaluator(batch, first, second)
        for (label, tree), cuts in zip(self.trees.items(), edges, strict=True):
            column = evaluator.column(tree)
            if cuts is not None:
                yield _binned(label, column.values(), cuts)
            elif column.kind == "text":
                labels, ranks = column.labels(), self._ranks(tree, column, evaluator)
                named = zip(ranks, labels.names, strict=True)
                yield labels.codes, [Level(rank, f"{label} = {name}", name) for rank, name in named]
            else:
                yield self._numbered(label, tree, column)

    def _ranks(self, tree: ast.expr, column: Column, evaluator: PairEvaluator) -> Sequence[int]:
        """Of a text variable's levels; all 0 unless an order is declared."""
        names = column.labels().names
        if self.declared_order and isinstance(tree, ast.Call) and function_name(tree) == "pair":
            ends = evaluator.inputs[input_key("pair", tree.args[0])]
            if ends.ordered:
                return list(map(level_pair_rank(ends.names or []), names))
        has_fixed_levels = isinstance(tree, ast.Name) or function_name(tree) in RECODING  # the same in every batch
        return range(len(names)) if self.declared_order and column.ordered and has_fixed_levels else [0] * len(names)

    def _numbered(self, label: str, tree: ast.expr, column: Column) -> tuple[Array, list[Level]]:
        labels = column.labels()
        numbers = np.zeros(len(labels.names) + 1)
        numbers[labels.codes] = column.values()
        if is_condition(tree):
            levels = [Level(-1, label, "true") if number else Level(0, f"not {label}", "false") for number in numbers]
            return labels.codes, levels
        return labels.codes, [Level(number, f"{label} = {number:g}", f"{number:g}") for number in numbers]


def _binned(label: str, values: Array, edges: Array) -> tuple[Array, list[Level]]:
    # Edges far from 0, such as years, need more digits to differ.
    digits = max(3, 1 + int(np.ceil(np.log10(np.abs(edges).max() / (edges[1] - edges[0])))))
    names = [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in zip(edges, edges[1:], strict=False)]
    codes = np.where(np.isnan(values), -1, np.searchsorted(edges[1:-1], values))
    return codes, [Level(low, f"{label} {name}", name) for low, name in zip(edges, names, strict=False)]


def _variables(model: Model) -> Iterator[tuple[str, ast.expr]]:
    """The label and expression of each variable that defines the kinds of pair, untransformed: lag(t) rather than its
    logarithm.
    """

    def atoms(node: ast.AST) -> Iterator[tuple[str, ast.expr]]:
        if isinstance(node, ast.Name) or (isinstance(node, ast.Call) and function_name(node) in PAIR_FUNCTIONS):
            yield unparse(node), node
        else:
            yield from (atom for child in operands(node) for atom in atoms(child))

    formula = model.plan.formulas["correlation"]
    for offset in formula.offsets:
        yield from atoms(offset.tree)
    for label, factor in formula.factors.items():
        if label in formula.decays:
            yield formula.decays[label].distance, factor.tree
            continue
        is_factor = function_name(factor.tree) in ("pair", *CATEGORICAL) and not model.spec.structure
        yield from [(label, factor.tree)] if is_condition(factor.tree) or is_factor else atoms(factor.tree)
