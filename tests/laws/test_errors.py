"""Every estimator's standard errors measure how far its estimates stray."""

import numpy as np
import pytest
from helpers import EVERY_ESTIMATOR, clustered, numbers
from laws.table import estimators
from numpy.testing import assert_allclose

import gcr_cli

COMPLETE = clustered(5, 70)


@estimators()
def test_simulated_data_give_the_parameters_back(key):
    fit = gcr_cli.fit(EVERY_ESTIMATOR[key], COMPLETE)
    drawn = gcr_cli.simulate(fit, clusters=4000, seed=3).data
    estimates, errors = numbers(gcr_cli.fit(EVERY_ESTIMATOR[key], drawn, jobs=1)).T
    assert drawn.id.nunique() == 4000
    assert np.abs((estimates - numbers(fit)[:, 0]) / errors).max() < 4


@pytest.mark.parametrize("key", ["pl-binary", "gee-ar1", "copula-gamma", "bp-component", "qelr"])
@pytest.mark.slow
def test_jackknife_and_bootstrap_are_near_the_sandwich(key):
    spec, frame = EVERY_ESTIMATOR[key], COMPLETE[COMPLETE.id < 45]
    robust = numbers(gcr_cli.fit(spec, frame))[:3, 1]
    for more in ({"std_errors": "jackknife"}, {"std_errors": "bootstrap", "bootstrap_replicates": 60}):
        fit = gcr_cli.fit({**spec, **more}, frame, jobs=1)
        assert fit.df == 44
        assert_allclose(numbers(fit)[:3, 1], robust, rtol=0.35)
