"""Weights by row that a pairwise likelihood multiplies by the size of the cluster."""

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit


def check(case: CheckedFit) -> None:
    spec, totals = case.model.spec, case.clusters.totals
    if spec.pair_weights != "equal" or not spec.weights or totals.largest <= 2:
        return
    sizes_differ = totals.rows < totals.clusters * totals.largest
    if sizes_differ and any(case.clusters.map(lambda batch: batch.relative_weights is not None)):
        notices.warn(
            "row-weights",
            f"A row counts by '{spec.weights}' times its number of pairs, so large clusters count for more than "
            "their weights say. For the weights alone, set `pair_weights: cluster`.",
        )
