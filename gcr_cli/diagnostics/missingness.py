"""How many clusters are seen at each time, and in which patterns."""

from __future__ import annotations

import numpy as np

from gcr_cli.data.model_data import ModelData
from gcr_cli.design.rows.times import has_order
from gcr_cli.design.visits import MOST_VISITS, clusters_never_seen, sort_keys, time_column
from gcr_cli.results.setup import Missingness

SHOWN_PATTERNS = 10
SEEN, MISSED = "x", "."


def missingness(data: ModelData) -> Missingness | None:
    """Of the rows in use. None unless `time` names visits that clusters share."""
    design = data.design
    whole = time_column(data.model.spec, data.frame.table, design.rows)
    if whole is None or (column := whole.take(design.rows)).missing().any():
        return None
    _, first, visit = np.unique(sort_keys(column), return_index=True, return_inverse=True)
    if not 1 < len(first) <= MOST_VISITS or len(first) > 2 * design.sizes[-1]:
        return None
    # A cluster's pattern is a binary number, whose highest digit is the first visit.
    digits = 1 << np.arange(len(first) - 1, -1, -1, dtype=np.int64)
    patterns, counts = np.unique(np.bitwise_or.reduceat(digits[visit], design.starts[:-1]), return_counts=True)
    seen = (patterns[:, None] & digits) > 0
    remaining = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    kinds = np.where(seen.all(1), "complete", np.where((seen == remaining).all(1), "dropout", "gaps"))
    if not has_order(whole):  # without which no one can be said to leave
        kinds = np.where(seen.all(1), "complete", "gaps")
    times = column.take(first).labels().text()
    return {
        "times": [
            {"time": time, "n_seen": n_seen, "n_remaining": n_remaining if has_order(whole) else None}
            for time, n_seen, n_remaining in zip(times, counts @ seen, counts @ remaining, strict=True)
        ],
        "patterns": [
            {"pattern": "".join(np.where(seen[at], SEEN, MISSED)), "kind": str(kinds[at]), "n_clusters": counts[at]}
            for at in np.lexsort((-patterns, -counts))[:SHOWN_PATTERNS]
        ],
        "n_patterns": len(patterns),
        "n_complete": counts[kinds == "complete"].sum(),
        "n_dropout": counts[kinds == "dropout"].sum(),
        "n_gaps": counts[kinds == "gaps"].sum(),
        "n_never_seen": clusters_never_seen(data.model.spec, data.frame),
    }
