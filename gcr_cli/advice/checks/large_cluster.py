"""One cluster that outweighs the others in a pairwise likelihood, which counts a cluster by its pairs."""

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit

PAIR_SHARE = 0.25
EXCESS = 1.5  # of its share of the pairs over its share of the rows


def check(case: CheckedFit) -> None:
    spec, totals = case.model.spec, case.clusters.totals
    if spec.pair_weights != "equal" or spec.std_errors != "robust" or not totals.pairs:
        return
    of_pairs, of_rows = totals.largest * (totals.largest - 1) / 2 / totals.pairs, totals.largest / totals.rows
    if of_pairs >= PAIR_SHARE and of_pairs > EXCESS * of_rows:
        notices.warn(
            "dominant-cluster",
            f"The largest cluster has {of_rows:.0%} of the rows but {of_pairs:.0%} of the pairs, so it outweighs the "
            "others, and robust standard errors are too small. Set `pair_weights: cluster`.",
        )
