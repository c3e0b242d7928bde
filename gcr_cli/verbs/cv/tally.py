"""Adds the folds' losses up by cluster, and summarises them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from gcr_cli.design.design import Design
from gcr_cli.execution.parts import Parts
from gcr_cli.inference.wald import summarise
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.cv import DifferenceRow, RepeatRow, ScoreLabel, ScoreRow
from gcr_cli.verbs.cv.scoring import PREDICTIONS, ShardScores

# Of a score. On a balanced schedule two correlations can give one fit, and rounding error must not be tested.
SAME = 1e-9


@dataclass(frozen=True)
class Observed:
    """The rows of some k clusters, in the table's order."""

    records: Array  # (n,) their numbers in the file
    cluster: Array  # (n,)
    response: Array  # (n,) per trial
    weights: Array  # (n,)
    labels: Array  # (k,)

    @staticmethod
    def of(design: Design) -> Observed:
        order = np.argsort(design.rows)
        records, response = design.table.record(design.rows), design.response / design.trials
        by_row = (records[order], design.cluster_of_rows()[order], response[order], design.row_weights[order])
        return Observed(*by_row, design.labels)

    def predictions(self, scores: ShardScores, names: list[str], labels: dict[str, Any]) -> list[pd.DataFrame]:
        """A table for each model, whose first columns are the `labels`."""
        if not len(scores.rows):
            return []
        at = scores.rows
        rows = {"row": self.records[at], "cluster": self.labels[self.cluster[at]], "observed": self.response[at]}
        return [
            pd.DataFrame({**labels, "model": name, **rows, **dict(zip(PREDICTIONS, values[:, 0], strict=True))})
            for name, values in zip(names, scores.values, strict=True)
        ]


@dataclass(frozen=True)
class Tally:
    """One shard's sums by cluster, in one repeat."""

    losses: Array  # (models, predictions, metrics, k)
    rows: Array  # (k,): the weight of those that were scored

    @staticmethod
    def of(shape: tuple[int, int], observed: Observed, *folds: ShardScores) -> Tally:
        """`shape` is the numbers of models and of metrics."""
        count = len(observed.labels)
        losses, rows = np.zeros((shape[0], len(PREDICTIONS), shape[1], count)), np.zeros(count)
        for fold in folds:
            cluster, weight = observed.cluster[fold.rows], observed.weights[fold.rows]
            for place in np.ndindex(losses.shape[:-1]):
                losses[place] += np.bincount(cluster, fold.values[:, :, 1:][place] * weight, count)
            rows += np.bincount(cluster, weight, count)
        return Tally(losses, rows)


def summarise_tallies(
    names: list[str], metrics: list[str], tallies: Parts[Sequence[Tally]], level: float
) -> tuple[list[ScoreRow], list[DifferenceRow], list[RepeatRow]]:
    """`tallies` has one for each repeat, on each shard."""
    scores: list[ScoreRow] = []
    differences: list[DifferenceRow] = []
    per_repeat: list[RepeatRow] = []
    add = partial(np.sum, axis=0)
    rows = tallies.reduce(lambda shard: np.array([tally.rows.sum() for tally in shard]), add)
    used: list[int] = np.flatnonzero(rows).tolist()
    if not used:
        return scores, differences, per_repeat
    means = tallies.reduce(lambda shard: np.array([shard[at].losses.sum(-1) for at in used]), add)
    means = means / rows[used, None, None, None]
    count = int(tallies.reduce(lambda shard: np.any([tally.rows for tally in shard], axis=0).sum(), add))
    mean_differences, per_row = (means[:, :1] - means).mean(0), 1 / (rows[used] * len(used))

    def sizes(shard: Sequence[Tally]) -> Array:
        """The sum of absolute values and the centred sum of squares of the clusters' contributions to each mean
        difference; (2, models, predictions, metrics). Repeats are averaged first, since only clusters are independent.
        """
        parts = sum((shard[at].losses[:1] - shard[at].losses) * share for at, share in zip(used, per_row, strict=True))
        centred = parts - mean_differences[..., None] * (per_row @ np.array([shard[at].rows for at in used]))
        return np.array([np.abs(parts).sum(-1), (centred**2).sum(-1)])

    absolute, squares = tallies.reduce(sizes, add)
    differs = ~(absolute < SAME * np.abs(means).mean(0))
    mean_differences, std_errors = (
        np.where(differs, mean_differences, 0.0),
        np.sqrt(squares * differs * count / np.float64(count - 1)),
    )
    for (m, name), (p, prediction), (k, metric) in itertools.product(*map(enumerate, (names, PREDICTIONS, metrics))):
        label: ScoreLabel = {"model": name, "prediction": prediction, "metric": metric}
        values = means[:, m, p, k]
        scores.append({**label, "mean": values.mean(), "sd": values.std(ddof=1) if len(used) > 1 else None})
        per_repeat += [
            {"repeat": repeat + 1, **label, "value": value} for repeat, value in zip(used, values, strict=True)
        ]
        if m:
            found = summarise(mean_differences[m, p, k], std_errors[m, p, k], count - 1, level)
            difference = {**label, "model": "spec", "against": name, "difference": found.pop("estimate"), **found}
            differences.append(cast(DifferenceRow, difference))
    return scores, differences, per_repeat
