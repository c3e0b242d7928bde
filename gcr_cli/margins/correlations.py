"""The correlations that a fit implies, averaged over the kinds of pair in the data."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from gcr_cli.design.clusters import Clusters, LocalClusters
from gcr_cli.design.design import Design
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.arrays import Array, group_codes, ragged_range
from gcr_cli.results.fit import ImpliedRow
from gcr_cli.spec.expression import CATEGORICAL, PAIR_FUNCTIONS, function_name, operands, unparse
from gcr_cli.tables.column import Labels

ALL_PAIRS, SAMPLE = 100_000, 25_000  # with more pairs than the first, about the second many are summarised
MOST_VALUES, MOST_KINDS = 8, 15
_WORDED = ("same", "both", "either")
ByKind = dict[tuple[Any, ...], dict[str, float]]


@dataclass(frozen=True)
class ImpliedCorrelations:
    rows: list[ImpliedRow]
    # The share of pairs whose correlation is outside the Fréchet bounds of two 0/1 responses with their means.
    share_impossible: float = 0.0


def implied_correlations(
    model: Model, clusters: Clusters, theta: Array, whole: Design | None = None
) -> ImpliedCorrelations:
    """For each kind of pair, its share of all pairs and the mean of each of the model's `summaries`.

    `whole` is the clusters as one design, if they are here. It changes nothing but the time taken.
    """
    if not model.parameters.indices("correlation"):
        return ImpliedCorrelations([])
    variables, pairs = dict(_variables(model)), clusters.totals.pairs
    share = SAMPLE / pairs if pairs > ALL_PAIRS else 1.0
    # Many clusters make the better sample, but each one is costly where its joint distribution must be computed.
    at_once = 10 if model.marginal_means else 200
    if whole is not None and share < 1:
        chosen = _choose(whole, share, at_once)[0]
        if len(chosen) < whole.n_clusters:  # the same sample, in a few batches rather than a little of each
            clusters = LocalClusters(model.batches(whole.take(chosen)))
    predictor = model.predictor(theta)
    checks_bounds = model.free_correlations and model.is_binary

    def distinct(batch: Design) -> list[Array]:
        part, first, second = _sample(batch, share, at_once)
        if not len(first):
            return [np.empty(0)] * len(variables)
        columns = (part.pair_evaluator(first, second).column(tree) for tree in variables.values())
        found = (np.empty(0) if column.kind == "text" else np.unique(column.values()) for column in columns)
        return [np.concatenate([values[: MOST_VALUES + 1], values[-1:]]) for values in found]

    seen = clusters.map(distinct) if variables else []
    values = [np.unique(np.concatenate(parts)) for parts in zip(*seen, strict=True)]
    bins = 5 if len(variables) == 1 else 3
    edges = [np.linspace(levels[0], levels[-1], bins + 1) if len(levels) > MOST_VALUES else None for levels in values]

    def sums(batch: Design) -> ByKind:
        part, first, second = _sample(batch, share, at_once)
        if not len(first):
            return {}
        evaluator, kinds = part.pair_evaluator(first, second), []
        for (label, tree), bin_edges in zip(variables.items(), edges, strict=True):
            column = evaluator.column(tree)
            kinds.append(
                _binned(label, column.values(), bin_edges) if bin_edges is not None else _named(label, tree, column)
            )
        heads, codes = group_codes(np.zeros(len(first)), *(labels.codes for labels, _ in kinds))
        found = {name: function(first, second) for name, function in predictor.summaries(part).items()}
        if checks_bounds:
            found["outside"] = _outside_bounds(predictor.mean(part)[0], first, second, found["correlation"])
        totals = {name: np.bincount(codes, summary) for name, summary in {**found, "n": np.ones(len(first))}.items()}
        keys = (
            tuple((rank[labels.codes[at]], labels.names[labels.codes[at]]) for labels, rank in kinds) for at in heads
        )
        return {key: {name: by_code[code] for name, by_code in totals.items()} for code, key in enumerate(keys)}

    merged = clusters.reduce(sums, _add_by_kind)
    total, outside = (
        sum(kind_sums["n"] for kind_sums in merged.values()),
        sum(kind_sums.pop("outside", 0) for kind_sums in merged.values()),
    )
    commonest = sorted(sorted(merged), key=lambda key: -merged[key]["n"])[:MOST_KINDS]
    rows = [_row(key, merged[key], total) for key in sorted(commonest)]
    return ImpliedCorrelations(rows, outside / total if outside else 0.0)


def _add_by_kind(parts: list[ByKind]) -> ByKind:
    merged: ByKind = {}
    for key, kind_sums in (item for part in parts for item in part.items()):
        merged[key] = {name: value + merged.get(key, {}).get(name, 0.0) for name, value in kind_sums.items()}
    return merged


def _row(kind: tuple[Any, ...], sums: dict[str, float], total: float) -> ImpliedRow:
    means = {name.replace(" ", "_"): value / sums["n"] for name, value in sums.items() if name != "n"}
    if "log_odds_ratio" in means:  # a geometric mean, which reversing one response would only invert
        means = {"odds_ratio": np.exp(means.pop("log_odds_ratio")), **means}
    pairs = ", ".join(name for _, name in kind) or "any two rows of a cluster"
    return cast(ImpliedRow, {"pairs": pairs, "share": sums["n"] / total, **means})


def _variables(model: Model) -> Iterator[tuple[str, ast.expr]]:
    """The label and expression of each variable that defines the kinds of pair, untransformed: lag(t) rather than its
    logarithm.
    """

    def atoms(node: ast.AST) -> Iterator[tuple[str, ast.expr]]:
        if isinstance(node, ast.Name) or (isinstance(node, ast.Call) and function_name(node) in PAIR_FUNCTIONS):
            yield unparse(node), node
        else:
            yield from (atom for child in operands(node) for atom in atoms(child))

    for label, factor in model.plan.formulas["correlation"].factors.items():
        is_factor = function_name(factor.tree) in ("pair", *CATEGORICAL) and not model.spec.structure
        yield from [(label, factor.tree)] if _is_condition(factor.tree) or is_factor else atoms(factor.tree)


def _is_condition(tree: ast.expr) -> bool:
    negated = isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
    return negated or isinstance(tree, ast.Compare | ast.BoolOp) or function_name(tree) in _WORDED


def _named(label: str, tree: ast.expr, column: Any) -> tuple[Labels, list[float]]:
    """Each pair's kind, and the kinds' ranks for display."""
    labels = column.labels()
    if column.kind == "text":
        return Labels(labels.codes, [f"{label} = {name}" for name in labels.names]), [0.0] * len(labels.names)
    numbers = np.zeros(len(labels.names))
    numbers[labels.codes] = column.values()
    if _is_condition(tree):
        return Labels(labels.codes, [label if number else f"not {label}" for number in numbers]), list(-numbers)
    return Labels(labels.codes, [f"{label} = {number:g}" for number in numbers]), list(numbers)


def _binned(label: str, values: Array, edges: Array) -> tuple[Labels, list[float]]:
    names = [f"{label} {low:.3g} to {high:.3g}" for low, high in zip(edges, edges[1:], strict=False)]
    return Labels(np.searchsorted(edges[1:-1], values), names), list(edges)


def _choose(design: Design, share: float, at_once: int) -> tuple[Array, Array, Array]:
    """Some clusters, how many pairs to draw from each, and a seed for each.

    Every pair is then drawn `share` times on average. A chosen cluster gives at least `at_once` pairs if it has
    them. The choice depends only on where a cluster begins in the file, and so not on the batches or shards.
    """
    pairs = np.diff(design.pairs.offsets)
    draws = np.minimum(pairs, np.maximum(np.ceil(share * pairs), at_once)).astype(int)
    seeds = pd.util.hash_array(design.table.record(design.rows[design.starts[:-1]]).astype(np.uint64))
    chosen = np.flatnonzero(seeds / 2.0**64 * np.maximum(draws, 1) < share * pairs)
    return chosen, draws[chosen], seeds[chosen]


def _sample(batch: Design, share: float, at_once: int) -> tuple[Design, Array, Array]:
    """The chosen clusters, and the rows of the pairs drawn from them."""
    if share == 1:
        return batch, *batch.pairs.all()[1:]
    chosen, draws, seeds = _choose(batch, share, at_once)
    if not len(chosen):
        return batch, chosen, chosen
    part = batch if len(chosen) == batch.n_clusters else batch.take(chosen)
    owner, position = ragged_range(draws)
    # One pair from each of equal stretches of the cluster's pairs, at a place that follows no pattern.
    places = (pd.util.hash_array(seeds[owner] + position.astype(np.uint64)) >> np.uint64(44)) / 2.0**20
    numbers = ((position + places) * (np.diff(part.pairs.offsets) / draws)[owner]).astype(np.int64)
    return part, *part.pairs.at(numbers + part.pairs.offsets[owner])[1:]


def _outside_bounds(mean: Array, first: Array, second: Array, correlation: Array) -> Array:
    """Whether each pair's correlation (m,) is outside the Fréchet bounds of two 0/1 responses with the means `mean`
    (n,).
    """
    root_odds = np.sqrt(mean / (1 - mean))
    ratio, product = root_odds[first] / root_odds[second], root_odds[first] * root_odds[second]
    return (correlation > np.minimum(ratio, 1 / ratio)) | (correlation < -np.minimum(product, 1 / product))
