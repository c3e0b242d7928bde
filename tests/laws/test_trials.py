"""Binomial rows give the same result as counts or as shares, and aggregated or long."""

from functools import cache

import numpy as np
import pytest
from helpers import EVERY_ESTIMATOR, spec_for
from laws.cases import DATA, CheckedFit, run
from laws.documents import assert_same, edited
from laws.table import verbs
from numpy.testing import assert_allclose

WITHOUT_TRIALS = {"qelr", "bivariate-poisson", "likelihood"}
with_trials = pytest.mark.parametrize(
    "estimator", sorted({spec["estimator"] for spec in EVERY_ESTIMATOR.values()} - WITHOUT_TRIALS)
)

# In fold 0 all trials of a row agree, so its shares are 0 and 1, and would pass for counts.
COUNTS = DATA.assign(n=DATA.n.where(DATA.fold == 1, 2))
COUNTS["successes"] = COUNTS.successes.where(COUNTS.fold == 1, COUNTS.binary * COUNTS.n)
SHARES = COUNTS.assign(successes=COUNTS.successes / COUNTS.n)


@cache
def counts_and_shares(estimator):
    spec = spec_for(estimator, "binomial", "exchangeable", trials="n")
    return CheckedFit(spec, COUNTS), CheckedFit(spec, SHARES)


def as_counts(line):
    """Shares are drawn where shares were fitted."""
    if "successes" in line:
        assert 0 <= line["successes"] <= 1
        line["successes"] = round(line["successes"] * int(line["n"]), 9)
    return line


@verbs()
@with_trials
@pytest.mark.slow
def test_shares_are_counts(estimator, verb):
    counts, shares = (case.result(verb).to_dict() for case in counts_and_shares(estimator))
    assert not counts.get("failed_fits")
    assert_same(edited(shares, as_counts), counts, but=["provenance", "encoding", "max"])


@verbs(lambda verb: verb.other_data == "new rows")
@with_trials
def test_new_rows_whose_shares_are_all_0_or_1_are_still_shares(estimator, verb):
    counts, shares = (run(verb, case.fit, case.data.query("fold == 0")) for case in counts_and_shares(estimator))
    assert_same(edited(shares.to_dict(), as_counts), counts.to_dict())


@cache
def aggregated_and_long(estimator, weights):
    rows = DATA.dropna()
    long = rows.loc[rows.index.repeat(rows.n)]
    long = long.assign(binary=(long.groupby(level=0).cumcount() < long.successes).astype(int))
    more = {"weights": weights} if weights else {}
    if estimator == "copula":  # else a row counts once for each of its pairs, and long clusters have more
        more["pair_weights"] = "cluster"
    aggregated_spec = spec_for(estimator, "binomial", "independence", trials="n", **more)
    return CheckedFit(aggregated_spec, rows), CheckedFit(spec_for(estimator, "binomial", "independence", **more), long)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("verb", ["fit", "test", "effects", "means"])
@with_trials
def test_aggregated_rows_give_the_mean_terms_and_effects_of_long_ones(estimator, verb, weights):
    aggregated, long = (case.result(verb).to_frame() for case in aggregated_and_long(estimator, weights))
    if "part" in aggregated:
        aggregated, long = aggregated[aggregated.part == "mean"], long[long.part == "mean"]
    label, last = ("arm", "conf_low") if verb == "means" else ("term", "p_value")
    assert list(aggregated[label]) == list(long[label])
    columns = [name for name in ("estimate", "std_error", "statistic", last) if name in long]
    assert np.isfinite(long[last]).all()
    assert_allclose(aggregated[columns].to_numpy(float), long[columns].to_numpy(float), rtol=1e-6, atol=1e-8)
