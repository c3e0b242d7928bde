"""A sample of the pairs of large data, which is the same in any batches and on any shards."""

import numpy as np
import pandas as pd

from gcr_cli.design.design import Design
from gcr_cli.numerics.arrays import Array, ragged_range


def choose_clusters(design: Design, share: float, at_once: int) -> tuple[Array, Array, Array]:
    """Some clusters, how many pairs to draw from each, and a seed for each.

    Every pair is then drawn `share` times on average. A chosen cluster gives at least `at_once` pairs if it has
    them. The choice depends only on where a cluster begins in the file, and so not on the batches or shards.
    """
    pairs = np.diff(design.pairs.offsets)
    draws = np.minimum(pairs, np.maximum(np.ceil(share * pairs), at_once)).astype(int)
    seeds = pd.util.hash_array(design.table.record(design.rows[design.starts[:-1]]).astype(np.uint64))
    chosen = np.flatnonzero(seeds / 2.0**64 * np.maximum(draws, 1) < share * pairs)
    return chosen, draws[chosen], seeds[chosen]


def sample_pairs(batch: Design, share: float, at_once: int) -> tuple[Design, Array, Array]:
    """The chosen clusters, and the rows of the pairs drawn from them."""
    if share == 1:
        return batch, *batch.pairs.all()[1:]
    chosen, draws, seeds = choose_clusters(batch, share, at_once)
    if not len(chosen):
        return batch, chosen, chosen
    part = batch if len(chosen) == batch.n_clusters else batch.take(chosen)
    owner, position = ragged_range(draws)
    # One pair from each of equal stretches of the cluster's pairs, at a place that follows no pattern.
    places = (pd.util.hash_array(seeds[owner] + position.astype(np.uint64)) >> np.uint64(44)) / 2.0**20
    numbers = ((position + places) * (np.diff(part.pairs.offsets) / draws)[owner]).astype(np.int64)
    return part, *part.pairs.at(numbers + part.pairs.offsets[owner])[1:]
