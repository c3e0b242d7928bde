"""Constraints that are smooth functions of the parameters."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, clustered, data, spec_for
from numpy.testing import assert_allclose
from scipy import stats

import gcr_cli
from gcr_cli import InputError

DATA = clustered()
LIMITS = ["conf_low", "conf_high"]


def fitted(correlation="exchangeable", frame=DATA, **more):
    return gcr_cli.fit(spec_for("likelihood", "gaussian", correlation, **{"mean": "real ~ x + when", **more}), frame)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def row(fit, constraint):
    return gcr_cli.test(fit, constraint=constraint).tests.iloc[-1]


def codes(fit, constraint):
    return gcr_cli.test(fit, constraint=constraint)["warning_codes"]


def term(fit, name):
    return fit.estimates.set_index("term").loc[name]


def test_estimates_and_standard_errors_are_those_of_cars_delta_method():
    peer = pd.read_csv(ROOT / "tests/peers/constraints.csv")
    spec = {"estimator": "likelihood", "family": "gaussian", "cluster": "Pig", "correlation": "independence"}
    fit = gcr_cli.fit({**spec, "mean": "Weight ~ Time + Start + Feed"}, data("dietox"))
    found = gcr_cli.test(fit, constraint=list(peer.constraint)).tests[:-1]
    assert_allclose(found[["estimate", "std_error"]].astype(float), peer[["estimate", "std_error"]], rtol=1e-7)


@pytest.mark.parametrize("std_errors", ["model", "kenward-roger", "cr2"])
def test_a_ratio_has_the_reference_of_its_tangent(std_errors):
    fit = fitted(std_errors=std_errors)
    x, intercept = (float(value) for value in fit.estimates.estimate.iloc[[1, 0]])
    tangent = f"x / {intercept!r} - {x / intercept**2!r} * mean/Intercept + {x / intercept!r} = 0.03"
    columns = ["estimate", "std_error", *LIMITS, "df_denominator", "p_value"]
    for others in ([], ["when = 0"]):
        found, wanted = (row(fit, [text, *others])[columns] for text in ("x / mean/Intercept = 0.03", tangent))
        assert_allclose(found.astype(float), wanted.astype(float), rtol=1e-9)


def test_a_monotone_function_takes_the_limits_and_the_test_of_its_argument(fit):
    for function, inner, equation, linear, transform in (
        ("exp(x)", "x", "exp(x) = 1", "x = 0", np.exp),
        ("1 / x", "x", "1 / x = 2", "x = 0.5", np.reciprocal),
        ("exp(2 * x - when)", "2 * x - when", "exp(2 * x - when) = 2", "2 * x - when = log(2)", np.exp),
        ("sqrt(phi)", "phi", "sqrt(phi) = 0.9", "phi = 0.81", np.sqrt),
    ):
        wanted = np.sort(transform(row(fit, inner)[LIMITS].to_numpy(float)))
        assert_allclose(row(fit, function)[LIMITS].astype(float), wanted, rtol=1e-12)
        assert row(fit, equation).p_value == pytest.approx(row(fit, linear).p_value, rel=1e-9)


def test_the_range_of_an_ar1_correlation_follows_the_unit_of_time():
    days, hours = (fitted("ar1", DATA.assign(t=DATA.t * unit)) for unit in (1, 24))
    wanted = -1 / np.log(term(days, "alpha")[["estimate", *LIMITS]].to_numpy(float))
    assert_allclose(row(hours, "-1 / log(alpha)")[["estimate", *LIMITS]].astype(float), 24 * wanted, rtol=1e-5)
    assert row(hours, "-1 / log(alpha) = 24").p_value == pytest.approx(row(days, "alpha = exp(-1)").p_value, rel=1e-4)
    # This function has a maximum within the interval, and neither alpha's scale nor its range may touch it.
    alpha = term(hours, "alpha")
    peak = float(alpha.estimate + alpha.std_error / 2)
    found = gcr_cli.test(hours, constraint=f"5 - (alpha - {peak!r})^2")
    assert found["warning_codes"][-1] == "unreliable-interval"
    found = found.tests.iloc[0]
    assert found.std_error == pytest.approx(alpha.std_error**2)
    assert found.conf_high - found.estimate == pytest.approx(found.estimate - found.conf_low)


def test_a_value_that_cannot_be_reached_has_no_test(fit):
    assert pd.isna(row(fit, "exp(x)").p_value) and not codes(fit, ["exp(x)", "exp(when)"])
    for text in ("exp(x) = -1", "1 / x = -1"):
        assert pd.isna(row(fit, text).p_value) and row(fit, text).std_error > 0 and codes(fit, text) == ["untestable"]


def test_a_denominator_near_zero_is_warned_of(fit):
    assert not codes(fit, "when / x")
    for text in ("x / when", "1 / when", "x * when^-1"):
        assert codes(fit, text) == ["unreliable-interval"]


def test_joint_tests_leave_out_what_is_implied(fit):
    for implied in (["when / x = 0.1", "when = 0.1 * x"], ["exp(x) = 1", "x = 0"]):
        together = row(fit, implied)
        assert together.df == 1 and together.p_value == pytest.approx(row(fit, implied[0]).p_value)
    assert row(fit, ["exp(x) = 1", "exp(when) = 1"]).p_value == pytest.approx(row(fit, ["x", "when"]).p_value)
    for contradictory in (["when / x = 1", "when / x = 2"], ["when / x = 1", "when = 2 * x"], ["exp(x) = 2", "x"]):
        assert pd.isna(row(fit, contradictory).p_value) and codes(fit, contradictory) == ["untestable"]


def test_imputations_pool_the_function():
    frames = [DATA.assign(m=m, x=DATA.x + np.random.default_rng(m).normal(0, 0.3, len(DATA))) for m in (1, 2, 3)]
    spec = spec_for("gee", "gaussian", "independence", mean="real ~ x + when")
    pooled = gcr_cli.fit({**spec, "imputation": "m"}, pd.concat(frames))
    each = pd.DataFrame([row(gcr_cli.fit(spec, frame), "when / x") for frame in frames])
    added = 4 / 3 * each.estimate.var()
    total = (each.std_error**2).mean() + added
    wanted = stats.t.interval(0.95, 2 * (total / added) ** 2, each.estimate.mean(), np.sqrt(total))
    assert_allclose(row(pooled, "when / x")[LIMITS].astype(float), wanted, rtol=1e-9)
    columns = ["estimate", *LIMITS]
    assert_allclose(row(pooled, "exp(x)")[columns].astype(float), np.exp(term(pooled, "x")[columns].astype(float)))


def test_a_term_at_a_boundary_leaves_its_functions_untested():
    frame = DATA.assign(spread=3 + DATA.index % 2)
    fit = gcr_cli.fit(spec_for("pseudo-likelihood", "negative-binomial", "independence"), frame)
    assert pd.isna(term(fit, "log_tau").std_error)
    for text in ("exp(log_tau)", "x * log_tau"):
        assert pd.isna(row(fit, text).std_error) and "untestable" in codes(fit, text)
    assert row(fit, "exp(x)").std_error > 0


def test_a_terms_name_comes_before_a_function():
    fit = fitted(mean="real ~ when + log(when + 1) + pmax(x, 0.5) + exp", frame=DATA.assign(exp=DATA.w))
    for text, wanted in (
        ("log(when+1)", term(fit, "log(when + 1)").estimate),
        ("log((when + 1))", np.log1p(term(fit, "when").estimate)),
        ("exp(exp)/pmax(x,0.5)", np.exp(term(fit, "exp").estimate) / term(fit, "pmax(x, 0.5)").estimate),
    ):
        assert row(fit, text).estimate == pytest.approx(wanted)


@pytest.mark.parametrize(
    "text, message",
    [
        ("log(-x)", r"has no value at the estimates \(x = 0\.\d+\)"),
        ("exp(-1 / (x * when - when * x))", "has no value"),
        ("sqrt(x * when - when * x)", "has no derivative"),
        ("x / x", "does not change"),
        ("x / 0", "not finite"),
        ("sin(x)", "no function 'sin'"),
        ("exp(wen)/x", "no parameter 'wen'. Did you mean 'when'"),
        ("log(x, 2)", "must be one equation"),
        ("exp(1) = 2", "must be one equation"),
    ],
)
def test_refusals(fit, text, message):
    with pytest.raises(InputError, match=message):
        gcr_cli.test(fit, constraint=text)
