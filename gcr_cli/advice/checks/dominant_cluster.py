"""One cluster that outweighs the others in a pairwise likelihood, which counts a cluster by its pairs."""

from gcr_cli.advice.checked_fit import CheckedFit, Subject
from gcr_cli.notices import Notice
from gcr_cli.spec.change import SpecChange

CODE, SUBJECT, RANK = "dominant-cluster", Subject.SUPPORT, 20
PAIR_SHARE = 0.25
EXCESS = 1.5  # of its share of the pairs over its share of the rows


def check(fit: CheckedFit) -> Notice | None:
    spec, totals = fit.model.spec, fit.clusters.totals
    if spec.pair_weights != "equal" or spec.std_errors != "robust" or not totals.pairs:
        return None
    of_pairs, of_rows = totals.largest * (totals.largest - 1) / 2 / totals.pairs, totals.largest / totals.rows
    if of_pairs < PAIR_SHARE or of_pairs <= EXCESS * of_rows:
        return None
    trial = fit.trials.first([SpecChange({"pair_weights": "cluster"})])
    text = (
        f"The largest cluster has {of_rows:.0%} of the rows but {of_pairs:.0%} of the pairs, so it outweighs the "
        f"others, and robust standard errors are too small.{f' Set {trial}.' if trial else ''}"
    )
    return Notice(CODE, text, {"share_of_rows": of_rows, "share_of_pairs": of_pairs})
