"""The copula's sums by interpolation, against the sums over the pairs themselves."""

import numpy as np
import pytest
from helpers import clustered, model_data, spec_for
from numpy.testing import assert_allclose

from gcr_cli.estimators.copula import equations as copula_equations
from gcr_cli.estimators.copula import exchangeable
from gcr_cli.estimators.copula.equations import CopulaEquations
from gcr_cli.estimators.copula.margins import margins_for
from gcr_cli.numerics.pair_interpolation import interpolate_pairs

pytestmark = pytest.mark.usefixtures("numerics")
FRAME = clustered(4, 12, (1, 40))
FRAME = FRAME[(FRAME.id > 0) | ~FRAME.id.duplicated()]  # with a cluster of one row


@pytest.mark.parametrize(
    "family, correlation, options, theta, is_interpolated",
    [
        ("binomial", "exchangeable", {"weights": "w"}, [-0.5, 0.6, 0.3, 0.4], True),
        ("binomial", "exchangeable", {"pair_weights": "cluster"}, [-3.0, 0.3, 0.3, -0.02], True),
        ("binomial", "exchangeable", {}, [0.2, 0.0, 0.0, 0.8], True),
        ("binomial", "~ 1 + arm", {"weights": "w"}, [0.2, 0.3, 0.3, 0.05, 0.02], True),
        ("gamma", "~ 1 + arm", {"transform": "identity"}, [1.0, 0.3, 0.3, 0.4, 0.3, 0.2], True),
        ("binomial", "exchangeable", {}, [0.0, 2.0, 0.3, 0.995], False),
    ],
)
def test_the_sums_equal_those_over_the_pairs(family, correlation, options, theta, is_interpolated, monkeypatch):
    study = model_data(spec_for("copula", family, correlation, **options), FRAME)
    equations, found = CopulaEquations(study.model, study.model.parameters, margins_for(study.model)), []

    def recorded(*arguments):
        found.append(exchangeable.exchangeable_sums(*arguments))
        return found[-1]

    monkeypatch.setattr(exchangeable, "FIXED_COST", -1e9)
    monkeypatch.setattr(copula_equations, "exchangeable_sums", recorded)
    fast = equations.contribution(study.design, np.array(theta))
    assert (found[0] is not None) == is_interpolated
    monkeypatch.setattr(exchangeable, "FIXED_COST", 1e9)
    plain = equations.contribution(study.design, np.array(theta))
    assert fast.objective == pytest.approx(plain.objective, rel=1e-12)
    for ours, theirs in ((fast.scores, plain.scores), (fast.curvature, plain.curvature)):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12 * np.abs(theirs).max())


def test_a_function_with_a_kink_has_no_series():
    values = np.linspace(-1, 1, 50)
    assert interpolate_pairs(lambda x, _: np.abs(x[:, None] - x)[None, None], values, 0 * values, np.inf) is None
