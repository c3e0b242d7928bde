"""Assigns whole clusters to folds."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcr_cli import limits
from gcr_cli.data.model_data import ModelData, PreparedData
from gcr_cli.design.formulas.pairs import varies_within
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.execution.parts import Parts
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.shard import row_ids


@dataclass(frozen=True)
class Folding:
    """The flags that say how to form the folds."""

    folds: int | None
    repeats: int
    seed: int
    stratify: str | None
    fold_column: str | None

    def deal(self, data: PreparedData) -> tuple[Parts[Array], list[Any]]:
        """Assign the clusters to folds. Returns each shard's fold numbers (repeats, k), and the folds' names.

        One worker assigns all the clusters, in the order that a single design would have. It reads their labels from
        the file, since a shard knows the declared order only of the labels that it holds.
        """
        plan, read_rows = data.model.plan, data.file.row_reader(data.model.spec.read)

        def describe(shard: ModelData) -> tuple[Array, Array]:
            return row_ids(shard.table, shard.design.rows[self._representative_rows(shard)]), shard.design.sizes

        def deal_all(parts: list[tuple[Array, Array]]) -> tuple[list[Array], list[Any]]:
            rows, sizes = map(np.concatenate, zip(*parts, strict=True))
            clusters, order = read_rows(rows), np.arange(len(rows))
            if len(parts) > 1:
                uses = [(name, as_label) for _, name, as_label in plan.uses() if name in plan.cluster]
                order = np.lexsort((clusters.including(uses, plan.spec).groups(plan.cluster).codes, sizes))
            assigned, names = self._assign(clusters.take(order), sizes[order], plan.spec)
            ends = np.cumsum([len(shard_rows) for shard_rows, _ in parts])
            return np.split(np.array(assigned, np.int32)[:, np.argsort(order)], ends[:-1], axis=1), names

        dealt = data.map(describe).joined(deal_all).hear()
        return dealt.map(lambda found: found[0]).apart(len(data.frames)), dealt.collect(lambda found: found[1])[0]

    def _representative_rows(self, data: ModelData) -> Array:
        """For each cluster, the position in the design of a row from which to read its fold or its stratum; (k,)."""
        if self.fold_column:
            _check_fold_column(data, self.fold_column)
        elif self.stratify:
            return _commonest(data, self.stratify)
        return data.design.starts[:-1]

    def _assign(self, clusters: Frame, sizes: Array, spec: Spec) -> tuple[list[Array], list[Any]]:
        """For each repeat, each cluster's fold; and the folds' names. `clusters` has their `_representative_rows`."""
        if self.fold_column:
            labels = clusters.complete_labels(self.fold_column, spec, "--fold-column")
            if len(labels.names) < 2:
                raise InputError(
                    f"--fold-column: '{self.fold_column}' has one value, and cross-validation needs two or more folds."
                )
            if self.repeats != 1 or self.stratify or self.folds not in (None, len(labels.names)):
                raise InputError(
                    f"--fold-column fixes one set of {len(labels.names)} folds.",
                    "Leave out --folds, --repeats and --stratify.",
                )
            return [labels.codes], labels.names
        folds = 5 if self.folds is None else self.folds
        if not 2 <= folds <= len(sizes) or self.repeats < 1:
            raise InputError(f"--folds must be from 2 to the {len(sizes):,} clusters, and --repeats 1 or more.")
        limits.enforce(folds * self.repeats, limits.REPLICATES, "Folds times repeats", "Use fewer.")
        strata = np.zeros(len(sizes), int)
        if self.stratify:
            strata = clusters.complete_labels(self.stratify, spec, "--stratify").codes
        generators = (np.random.default_rng([self.seed, repeat]) for repeat in range(self.repeats))
        return [_random_folds(sizes, strata, folds, generator) for generator in generators], list(range(1, folds + 1))


def _check_fold_column(data: ModelData, column: str) -> None:
    frame, design = data.ordered_frame, data.design
    varies = varies_within(frame.complete_labels(column, data.model.spec, "--fold-column").codes, design.starts)
    if varies.any():
        position = int(np.flatnonzero(varies)[frame.rows[varies].argmin()])
        raise frame.refusal(
            varies,
            f"'{column}' varies within cluster '{design.per_row(design.labels)[position]}'.",
            "A fold holds whole clusters, so give all rows of a cluster the same fold.",
        )


def _commonest(data: ModelData, column: str) -> Array:
    """For each cluster, a row with its commonest value."""
    codes = data.ordered_frame.complete_labels(column, data.model.spec, "--stratify").codes
    cluster = data.design.cluster_of_rows()
    first, cells = group_codes(cluster, codes)
    by_count = first[np.argsort(np.bincount(cells), kind="stable")]
    rows = np.zeros(data.design.n_clusters, int)
    rows[cluster[by_count]] = by_count  # the last assignment wins
    return rows


def _random_folds(sizes: Array, strata: Array, folds: int, generator: np.random.Generator) -> Array:
    """Deals the clusters, roughly from large to small, each to the fold with the fewest rows of its stratum."""
    order = np.lexsort((-sizes * generator.uniform(0.5, 1.5, len(sizes)), strata))
    dealt, overall = [], [0] * folds
    for of_stratum in np.split(sizes[order], np.flatnonzero(np.diff(strata[order])) + 1):
        heap = sorted((0, rows, fold) for fold, rows in enumerate(overall))  # by rows in the stratum, and then in all
        for size in of_stratum.tolist():
            within, rows, fold = heap[0]
            heapq.heapreplace(heap, (within + size, rows + size, fold))
            dealt.append(fold)
        overall = [rows for _, rows, _ in sorted(heap, key=lambda entry: entry[2])]
    assigned = np.empty(len(sizes), int)
    assigned[order] = dealt
    return assigned
