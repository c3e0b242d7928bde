"""Sorts pairs of rows into the cells of a subgroup. The bins are set from all pairs, or from a sample of them."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gcr_cli import limits
from gcr_cli.design.formulas.lags import group_lags, is_of_lags
from gcr_cli.design.formulas.pairs import PairEvaluator, PairIndex, evaluate_inputs, input_key, row_inputs
from gcr_cli.design.relations.links import with_links
from gcr_cli.design.rows.excerpts import excerpt, join, one_of_each
from gcr_cli.design.rows.frame import Frame
from gcr_cli.design.rows.reading import Reading
from gcr_cli.numerics.arrays import Array, ragged_range, starts_of
from gcr_cli.spec.expression import column_uses, function_name, is_stateful
from gcr_cli.spec.spec import Spec
from gcr_cli.spec.transforms import State
from gcr_cli.tables.column import Column, match_levels, spell
from gcr_cli.tables.shard import ShardTable

MOST_VALUES = 20
DISTANCE_BINS = 6
NEAREST_PAIRS_A_ROW, FEWEST_NEAREST = 0.125, 30  # the size of a distance's first bin
LOOK_PAIRS = 2_000_000  # bins are set from all pairs, or if they are more than this from a quarter as many
CHECKED_PAIRS = 10_000  # where no bins are set
_SIZE = "\0size"  # among the inputs, the number of rows in each row's group
Cells = tuple[list[str], Callable[[PairEvaluator], Array]]  # their names, and each pair's cell or -1


@dataclass(frozen=True)
class Binding:
    """A pair expression with the column types, level orders and transform state learnt from the sampled pairs, so that
    every shard evaluates it alike.
    """

    tree: ast.expr
    reading: Reading
    state: State

    def inputs(self, frame: Frame, starts: Array, spec: Spec) -> dict[str, Column]:
        frame = _with_columns(frame, self.tree, spec, self.reading)
        return evaluate_inputs([self.tree], frame.evaluator(self.state), starts)


@dataclass(frozen=True)
class Split:
    """Assigns each pair of rows to one of the named cells, or to -1 for none."""

    names: list[str]
    cells: Callable[[PairEvaluator], Array]
    bindings: tuple[Binding, ...] = ()  # of the expressions that `cells` evaluates
    is_every_pair_across: bool = False  # its one cell holds just the pairs of rows in different clusters
    equal_in: tuple[str, ...] = ()  # the keys of inputs in which the two rows of every pair in a cell agree

    def within(self, other: Split) -> Split:
        def cells(pairs: PairEvaluator) -> Array:
            outer, inner = self.cells(pairs), other.cells(pairs)
            return np.where((outer < 0) | (inner < 0), -1, outer * len(other.names) + inner)

        names = [f"{outer}: {inner}" for outer in self.names for inner in other.names]
        return Split(names, cells, self.bindings + other.bindings, equal_in=self.equal_in + other.equal_in)

    def inputs(self, frame: Frame, starts: Array, spec: Spec) -> dict[str, Column]:
        """All that decides a pair's cell, for each row."""
        found = {
            key: column for binding in self.bindings for key, column in binding.inputs(frame, starts, spec).items()
        }
        sizes = np.diff(starts)
        return {**found, _SIZE: Column(np.repeat(sizes, sizes))}

    def sorter_of(self, inputs: dict[str, Column]) -> Callable[[Array, Array], Array]:
        """A function from the two rows of each pair, (m,) and (m,), to its cell (m,)."""
        state = {key: learnt for binding in self.bindings for key, learnt in binding.state.items()}
        return lambda first, second: self.cells(PairEvaluator(inputs, first, second, state))


EVERY_PAIR = Split(["all pairs"], lambda pairs: np.zeros(pairs.size, int))


def by_cluster_size(largest_small: int) -> Split:
    names = [f"clusters of up to {largest_small:,} rows", f"clusters of over {largest_small:,} rows"]
    return Split(names, lambda pairs: (pairs.inputs[_SIZE].data[pairs.first] > largest_small).astype(int))


@dataclass(frozen=True)
class Sample:
    """Some pairs of one part."""

    frame: Frame
    first: Array
    second: Array


def sample(tree: ast.expr, spec: Spec, frame: Frame, starts: Array, first: Array, second: Array) -> Sample:
    """The pairs (`first`, `second`) of one part, with any further rows that are needed to type the expression's columns
    and to learn its transforms.
    """
    frame = _with_columns(frame, tree, spec)
    bare = [argument for function, argument in row_inputs(tree) if not function]
    evaluate_inputs(bare, frame.evaluator(), starts)  # which refuses one that varies within a run
    names = [name for name, _ in column_uses(tree)]
    if not isinstance(frame.table, ShardTable) or any(is_stateful(argument) for _, argument in row_inputs(tree)):
        return Sample(excerpt(frame, names), first, second)
    kept = np.unique(np.concatenate([first, second, one_of_each(frame, _named_uses(tree))]))
    return Sample(excerpt(frame, names, kept), np.searchsorted(kept, first), np.searchsorted(kept, second))


def look(tree: ast.expr, spec: Spec, samples: Sequence[Sample]) -> tuple[Binding, PairEvaluator]:
    """Join the parts' samples, learn the expression's `Binding` from them, and return it with an evaluator of all the
    sampled pairs.
    """
    frame, state = _with_columns(join([part.frame for part in samples]), tree, spec), State()
    inputs = evaluate_inputs([tree], frame.evaluator(state, strict=True), np.arange(len(frame) + 1))
    offsets = starts_of(np.array([len(part.frame) for part in samples]))
    first, second = np.hstack([[part.first + at, part.second + at] for part, at in zip(samples, offsets, strict=False)])
    reading = Reading()
    if isinstance(frame.table, ShardTable):
        columns = {name: frame.columns[name] for name, _ in _named_uses(tree)}
        orders = {name: column.names or [] for name, column in columns.items() if column.kind == "text"}
        reading = Reading(dict.fromkeys(orders, "text"), orders)
    return Binding(tree, reading, state), PairEvaluator(inputs, first, second, state)


def _named_uses(tree: ast.expr) -> Iterator[tuple[str, bool]]:
    """The columns whose values matter, and not only whether two of them are the same."""
    for function, argument in row_inputs(tree):
        if function != "same" or not isinstance(argument, ast.Name):
            yield from column_uses(argument, function == "pair")


def _with_columns(frame: Frame, tree: ast.expr, spec: Spec, reading: Reading | None = None) -> Frame:
    reading = reading or Reading()
    uses = [(name, as_label) for name, as_label in column_uses(tree) if name not in frame.columns or not as_label]
    frame = with_links(frame.including(uses, spec, reading.kinds), [tree], spec)
    return frame.with_columns({name: reading.in_order(name, frame.columns[name]) for name in reading.orders or {}})


def look_share(pairs: int) -> float:
    return 1.0 if pairs <= LOOK_PAIRS else LOOK_PAIRS / 4 / pairs


def draw_pairs(pairs: PairIndex, names: Callable[[], Array], share: float) -> tuple[Array, Array]:
    """Sample about `share` of the pairs, and return their first and second rows.

    The draws are seeded by the `names` of the groups, so they do not depend on the sharding.
    """
    if share == 1:
        return pairs.all()[1:]
    counts, seeds = np.diff(pairs.offsets), pd.util.hash_array(names(), categorize=False)
    draws = np.floor(counts * share + _uniform(seeds)).astype(int)
    run, position = ragged_range(draws)
    places = _uniform(pd.util.hash_array(seeds[run] + position.astype(np.uint64)))
    # One pair from each of equal stretches of a run's pairs.
    return pairs.at(pairs.offsets[run] + ((position + places) * counts[run] / draws[run]).astype(np.int64))[1:]


def _uniform(hashes: Array) -> Array:
    return (hashes >> np.uint64(44)) / 2.0**20


def equal_inputs(tree: ast.expr) -> tuple[str, ...]:
    """The keys of the inputs in which two rows must agree for this condition to hold."""
    if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
        return tuple(key for part in tree.values for key in equal_inputs(part))
    return (input_key("same", tree.args[0]),) if isinstance(tree, ast.Call) and function_name(tree) == "same" else ()


def by_condition(text: str, tree: ast.expr, column: Column, bins: int) -> Cells:
    """The pairs for which `text` is true; if it is no condition, the pairs by its values."""
    if column.kind == "text" or not np.isin(column.values()[~column.missing()], (0, 1)).all():
        return by_values(text, tree, column, bins, MOST_VALUES)
    return [text], lambda pairs: np.where(pairs.numbers(tree) == 1, 0, -1)


def distance_shares(n_rows: int, n_pairs: int) -> Array:
    """The share of all pairs up to the end of each bin of a distance. The shares grow by one factor.

    A nugget or a wrong shape shows among a row's nearest neighbours, while most pairs of a field lie beyond the range.
    """
    nearest = min(max(NEAREST_PAIRS_A_ROW * n_rows, FEWEST_NEAREST) / max(n_pairs, 1), 1 / 8)
    return np.geomspace(nearest, 1.0, min(1 + round(-np.log2(nearest)), DISTANCE_BINS))


def by_values(text: str, tree: ast.expr, column: Column, bins: int | Array, most_values: int) -> Cells:
    """`bins` is a number of equal bins, or the share of the pairs up to the end of each."""
    if column.kind == "text":
        levels = column.labels().present()
        limits.enforce(len(levels), limits.BASIS_COLUMNS, "Values to split by", "Group them.")

        def level_cells(pairs: PairEvaluator) -> Array:
            labels = pairs.column(tree).labels()
            return np.append(match_levels(labels.names, levels), -1)[labels.codes]

        return [f"{text} = {level}" for level in levels], level_cells
    values = column.values()[np.isfinite(column.values())]
    tops = np.unique(values)
    if is_of_lags(tree) and len(tops) <= limits.DESIGN_COLUMNS:
        tops = np.array([lags[-1] for lags in group_lags(tops)])
    is_binned = len(tops) > most_values
    if is_binned:
        values = tops[np.searchsorted(tops, values)]
        shares = bins if isinstance(bins, np.ndarray) else np.linspace(0, 1, bins + 1)[1:]
        tops = np.unique(np.quantile(values, shares, method="inverted_cdf"))
    cell_of = np.searchsorted(tops, values)
    members = [values[cell_of == cell] for cell in range(len(tops))]
    names = [
        f"{text} = {spell(np.round(in_cell[:1], 6))[0]}"
        if np.ptp(in_cell) == 0 or not is_binned
        else f"{text} {in_cell.min():.4g} to {in_cell.max():.4g}"
        for in_cell in members
    ]

    def cells(pairs: PairEvaluator) -> Array:
        numbers = pairs.numbers(tree)
        return np.where(np.isnan(numbers) | (not len(tops)), -1, np.searchsorted(tops[:-1], numbers))

    return names or [text], cells
