"""Finds the rows of a cluster that every pair covariate treats alike.

Rows with equal inputs are twins, and merge into a unit. A value of a `same()` input that only one
unit holds tells nothing about that unit's relation to the others, so units of equal shape that
differ only in such values are twins too, and merge again. A balanced nested design of any size
ends as one unit. The units left at the end are the cluster's classes.
"""

from dataclasses import dataclass

import numpy as np

from gcr_cli.design.design import Design
from gcr_cli.numerics.arrays import Array, group_codes

_MISSING = -1000  # below the mark of a private value, which falls by 1 in each round


@dataclass(frozen=True)
class Merge:
    """One round of merging."""

    parent: Array  # for each earlier unit, the unit that it joins
    first: Array  # for each unit, one of its earlier units
    other: Array  # and another one, if it has several


def find_merges(batch: Design) -> list[Merge]:
    cluster = batch.cluster_of_rows()
    keys = {name: column.data for name, column in batch.pair_inputs.items() if not name.startswith(":")}
    labels = [name for name in keys if name.startswith("same:")]
    for name in labels:  # a missing value is never private: same() is then unknown, and not false
        missing = batch.pair_inputs[name].missing()
        keys[name] = np.where(missing, _MISSING, np.unique(keys[name], return_inverse=True)[1])
    shape: list[Array] = []
    merges: list[Merge] = []
    while len(cluster) > batch.n_clusters:
        for name in labels:
            codes = group_codes(cluster, keys[name])[1]
            private = (np.bincount(codes)[codes] == 1) & (keys[name] >= 0)
            keys[name] = np.where(private, -1 - len(merges), keys[name])
        first, parent = group_codes(cluster, *shape, *keys.values())
        if len(first) == len(cluster):
            break
        other = np.zeros_like(first)
        np.maximum.at(other, parent, np.arange(len(parent)))
        merges.append(Merge(parent, first, other))
        cluster, keys = cluster[first], {name: key[first] for name, key in keys.items()}
        shape = [*(counts[first] for counts in shape), np.bincount(parent)]
    return merges
