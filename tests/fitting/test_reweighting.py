"""Refits on the prepared design equal fits of data in which the clusters are copied or left out."""

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY_ESTIMATOR, clustered, has_code, model_data, numbers, spec_for
from numpy.testing import assert_allclose

import gcr_cli
from gcr_cli.fitting import standard_errors
from gcr_cli.fitting.estimation import estimate
from gcr_cli.fitting.reweighting import Reweighting, quick_refits
from gcr_cli.verbs.cv import training

DATA = clustered(4, 240, (1, 7))
SPECS = {
    **{name: EVERY_ESTIMATOR[name] for name in ("pl-binary", "pl-gamma-angles", "gee-ar1", "gee-odds-ratio")},
    "weights and trials": {**EVERY_ESTIMATOR["gee-trials"], "std_errors": "robust"},
    "liang-zeger": spec_for("gee", "gaussian", "exchangeable", weights="w"),
    "geepack": spec_for("gee", "gamma", "exchangeable", moments="geepack"),
    "independence": spec_for("pseudo-likelihood", "poisson", "independence"),
}


def no_quick_refits(estimate, task, frequencies, count):
    return [None] * count


@pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)
def test_frequencies_give_the_estimate_of_copies(spec):
    data = model_data(spec, DATA)
    whole = estimate(data.model, data.clusters())
    frequencies = np.random.default_rng(0).multinomial(240, np.full(240, 1 / 240))
    found = Reweighting.of(whole, 100).solve(frequencies * 1.0)
    drawn = np.repeat(np.asarray(data.design.labels).astype(int), frequencies)
    copies = pd.concat([DATA[DATA.id == label].assign(id=number) for number, label in enumerate(drawn)])
    expected, errors = numbers(gcr_cli.fit(spec, copies)).T
    assert np.abs((found - expected) / errors).max() < 1e-5 < np.abs((whole.theta - expected) / errors).max() / 1e4


@pytest.mark.parametrize("kind", ["jackknife", "bootstrap"])
def test_resampled_errors_are_those_of_full_refits(kind, monkeypatch):
    spec, frame = spec_for("gee", "binomial", "exchangeable", std_errors=kind), DATA[DATA.id < 70]
    spec |= {"bootstrap_replicates": 50} if kind == "bootstrap" else {}
    answers = []
    monkeypatch.setattr(standard_errors, "quick_refits", lambda *given: answers.extend(quick_refits(*given)) or answers)
    quick = gcr_cli.fit(spec, frame, jobs=1)
    assert any(theta is not None for theta in answers)  # with so few clusters, some resamples take the full route
    monkeypatch.setattr(standard_errors, "quick_refits", no_quick_refits)
    assert_allclose(numbers(quick), numbers(gcr_cli.fit(spec, frame, jobs=1)), rtol=1e-5)


def test_a_refit_that_loses_a_level_still_fails():
    frame = DATA[DATA.id < 50].assign(
        site=lambda rows: np.where(rows.id == rows.groupby("id").size().idxmax(), "b", "a")
    )
    spec = spec_for("gee", "gaussian", "exchangeable", mean="real ~ x + site", std_errors="jackknife")
    assert has_code(gcr_cli.fit(spec, frame, jobs=1), "failed-resamples")


@pytest.mark.parametrize("mean, is_shared", [("binary ~ x + arm", True), ("binary ~ bs(x, df=4)", False)])
def test_folds_share_the_design_unless_they_learn_knots(mean, is_shared, monkeypatch):
    spec, answers = spec_for("gee", "binomial", "exchangeable", mean=mean), []

    def recorded(*given):
        answers.append(quick_refits(*given))
        return answers[-1]

    monkeypatch.setattr(training, "quick_refits", recorded)
    quick = gcr_cli.cv(spec, DATA, folds=4, repeats=2, jobs=1)
    assert any(theta is not None for found in answers for theta in found) == is_shared
    monkeypatch.setattr(training, "quick_refits", no_quick_refits)
    full = gcr_cli.cv(spec, DATA, folds=4, repeats=2, jobs=1)
    pd.testing.assert_frame_equal(quick.scores, full.scores, rtol=1e-6)
