"""Assigns whole clusters to folds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gcr_cli import limits
from gcr_cli.data.model_data import ModelData
from gcr_cli.design.formulas.pairs import varies_within
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.spec.spec import Spec


@dataclass(frozen=True)
class Folding:
    """What the flags ask for."""

    folds: int | None
    repeats: int
    seed: int
    stratify: str | None
    fold_column: str | None

    def telling_rows(self, data: ModelData) -> Array:
        """For each cluster, a place in the design's rows at which it has its fold or its stratum."""
        if self.fold_column:
            _check_fold_column(data, self.fold_column)
        elif self.stratify:
            return _commonest(data, self.stratify)
        return data.design.starts[:-1]

    def assign(self, clusters: Frame, sizes: Array, spec: Spec) -> tuple[list[Array], list[Any]]:
        """For each repeat, each cluster's fold; and the folds' names. `clusters` has their `telling_rows`."""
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
        return [_random_folds(sizes, strata, folds, own) for own in generators], list(range(1, folds + 1))


def _check_fold_column(data: ModelData, column: str) -> None:
    frame, design = data.ordered_frame, data.design
    varies = varies_within(frame.complete_labels(column, data.model.spec, "--fold-column").codes, design.starts)
    if varies.any():
        position = int(varies.argmax())
        raise InputError(
            f"{frame.place(position)}: '{column}' varies within cluster '{design.per_row(design.labels)[position]}'. "
            "A fold holds whole clusters, so give all rows of a cluster the same fold."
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
    assigned, overall, within, current = np.empty(len(sizes), int), [0] * folds, [0] * folds, None
    for cluster, size, stratum in zip(order.tolist(), sizes[order].tolist(), strata[order].tolist(), strict=True):
        if stratum != current:
            within, current = [0] * folds, stratum
        assigned[cluster] = fold = min(zip(within, overall, range(folds), strict=True))[2]
        within[fold] += size
        overall[fold] += size
    return assigned
