"""Assigns whole clusters to folds."""

import numpy as np

from gcr_cli.analysis.study import Study
from gcr_cli.design.frame import Frame
from gcr_cli.design.pairs import varies_within
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.tables.column import Labels


def complete_labels(study: Study, column: str, flag: str) -> tuple[Frame, Labels]:
    """A column that a flag names, in the design's order of rows, with none missing."""
    try:
        frame = study.ordered_frame.including([(column, True)], study.model.spec)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    for position in np.flatnonzero(frame[column].missing())[:1]:
        raise InputError(f"{frame.place(position)}: '{column}' is missing, and {flag} needs it. Fill it in.")
    return frame, frame.groups([column])


def folds_from_column(study: Study, column: str) -> tuple[Array, list[str]]:
    """Each cluster's fold, and the folds' names."""
    (frame, labels), design = complete_labels(study, column, "--fold-column"), study.design
    for position in np.flatnonzero(varies_within(labels.codes, design.starts))[:1]:
        raise InputError(
            f"{frame.place(position)}: '{column}' varies within cluster '{design.per_row(design.labels)[position]}'. "
            "A fold holds whole clusters, so give all rows of a cluster the same fold."
        )
    if len(labels.names) < 2:
        raise InputError(f"--fold-column: '{column}' has one value, and cross-validation needs two or more folds.")
    return labels.codes[design.starts[:-1]], labels.names


def strata_from_column(study: Study, column: str) -> Array:
    """Each cluster's commonest value."""
    codes, cluster = complete_labels(study, column, "--stratify")[1].codes, study.design.cluster_of_rows()
    first, cells = group_codes(cluster, codes)
    by_count = first[np.argsort(np.bincount(cells), kind="stable")]
    strata = np.zeros(study.design.n_clusters, int)
    strata[cluster[by_count]] = codes[by_count]  # the last assignment wins
    return strata


def random_folds(sizes: Array, strata: Array, folds: int, generator: np.random.Generator) -> Array:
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
