"""The scan along a distance, and the warning of a missing nugget."""

import numpy as np
import pandas as pd
import pytest
from fields import BARE, DISTANCE, NUGGET, field_spec, fields
from helpers import has_code, warned

import gcr_cli
from gcr_cli.advice import trials

NOISY = fields(1, 40, 15, share=0.6, side=250)


def test_a_distance_is_binned_once_and_the_nugget_is_proposed():
    result = gcr_cli.diagnose(field_spec(f"ar1({DISTANCE})", pairs={"d": DISTANCE}), NOISY, jobs=1)
    bins = result.subgroups[result.subgroups.subgroup != "all pairs"]
    assert bins.n_pairs.sum() == 40 * 105 and bins.n_pairs.min() < 80
    assert result.suggestion == f"correlation: {NUGGET}"


def test_the_warning_gives_the_ranges_of_both_fits():
    fit = gcr_cli.fit(field_spec(f"ar1({DISTANCE})"), NOISY, jobs=1)
    longer = gcr_cli.fit(field_spec(NUGGET), NOISY, jobs=1).estimates.estimate.iloc[-1]
    shorter = -1 / np.log(fit.estimates.estimate.iloc[-1])
    assert fit.warning_codes == ["no-nugget"] and warned(fit, f"a range of {longer:.3g} in place of {shorter:.3g}.")


def test_large_data_are_warned_without_a_trial_and_a_right_model_costs_none(monkeypatch):
    monkeypatch.setattr(trials, "fit_on_trial", None)
    assert not gcr_cli.fit(field_spec(BARE), fields(1, 40, 10, side=250), jobs=1).warnings
    monkeypatch.setattr(trials, "MOST_PAIRS", 10)
    assert warned(gcr_cli.fit(field_spec(BARE), NOISY, jobs=1), f"`correlation: {NUGGET}` (not tried")


@pytest.mark.parametrize("estimator", ["likelihood", "pseudo-likelihood", "gee"])
def test_an_offset_alone_is_the_fitted_correlation(estimator):
    keys = {} if estimator == "gee" else {"transform": "identity"}
    spec = field_spec(f"~ 0 + offset(0.6 * exp(-{DISTANCE} / 200))", estimator=estimator, **keys)
    frame = NOISY[NOISY.id < 10]
    row = gcr_cli.diagnose(spec, frame, subgroup=[f"{DISTANCE} < 100"], jobs=1).subgroups.iloc[0]
    pairs = frame.merge(frame, on="id")
    distances = np.hypot(pairs.east_x - pairs.east_y, pairs.north_x - pairs.north_y)
    assert row.fitted == pytest.approx(np.mean(0.6 * np.exp(-distances[distances.between(1e-9, 100)] / 200)))


@pytest.mark.slow
def test_lines_keep_the_decay_or_add_one():
    frame, rng = fields(4, 30, 12), np.random.default_rng(0)
    home = 4 * frame.id + rng.integers(0, 4, len(frame))
    shared = frame.assign(home=home, y=frame.y + rng.normal(size=120)[home])
    assert gcr_cli.diagnose(field_spec(NUGGET), shared, jobs=1).suggestion == f"correlation: {NUGGET} + same(home)"
    spec = field_spec("~ 1", transform="matrix-log", pairs={"d": DISTANCE})
    lines = gcr_cli.diagnose(spec, fields(2, 40, 10, share=0.5, shared=0.3), jobs=1).suggestion
    assert lines == "correlation: ~ 1 + exponential(d)\ntransform: identity"


@pytest.mark.slow
def test_ar1_over_irregular_times_gets_a_decay():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.2, 2, (150, 6)), axis=1)
    lags = np.abs(times[:, :, None] - times[:, None])
    y = np.linalg.cholesky(np.where(lags > 0, 0.7 * np.exp(-lags / 6), 1.0)) @ rng.normal(size=(150, 6, 1))
    frame = pd.DataFrame({"id": np.arange(900) // 6, "t": times.ravel(), "y": y.ravel()})
    result = gcr_cli.diagnose(field_spec("ar1", time="t", mean="y ~ 1"), frame, jobs=1)
    assert result.suggestion == "correlation: ~ 0 + exponential(lag(t))"


@pytest.mark.slow
def test_the_warning_is_rare_under_a_right_model_and_usual_without_a_needed_nugget():
    def warns(seed, share):
        return has_code(gcr_cli.fit(field_spec(BARE), fields(seed, 40, 8, share, side=250), jobs=1), "no-nugget")

    assert sum(warns(seed, 1.0) for seed in range(25)) <= 1 and sum(warns(seed, 0.6) for seed in range(5)) >= 4
