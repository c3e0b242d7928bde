"""Responses whose F(y − 1) and F(y) round together, against mpmath and finite differences."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from helpers import model_data
from numpy.testing import assert_allclose

import gcr_cli as gcr
from gcr_cli.estimators.copula.equations import CopulaEquations
from gcr_cli.estimators.copula.margins import margins_for
from gcr_cli.families.conditional import ShiftedDiscrete
from gcr_cli.families.ordinal import Ordinal
from gcr_cli.families.poisson import Poisson
from gcr_cli.families.zero_inflated import ZeroInflated

CLOSE = [-1.0, 0.3, 0.3 + 2.0**-40, 1.5]


def zip_cdf(y, rate=50, logit=-1):
    extra = 1 / (1 + mp.exp(-logit))
    counts = mp.fsum(mp.exp(-rate) * mp.mpf(rate) ** k / mp.factorial(k) for k in range(y + 1))
    return extra + (1 - extra) * counts if y >= 0 else mp.mpf(0)


def ordinal_cdf(link):
    inverse = {"logit": mp.sigmoid, "probit": mp.ncdf, "cloglog": lambda x: -mp.expm1(-mp.exp(x))}[link]
    return lambda y: inverse(mp.mpf(CLOSE[y - 1])) if 0 < y < 5 else mp.mpf(y > 0)


def limits(cdf, y):
    return [mp.sqrt(2) * mp.erfinv(2 * cdf(cut) - 1) for cut in (y - 1, y)]


def log_pair(cdf, narrow, other, rho):
    (a, b), (c, d), sd = limits(cdf, narrow), limits(cdf, other), mp.sqrt(1 - mp.mpf(rho) ** 2)

    def slice_at(share):
        z = a + share * (b - a)
        return mp.npdf(z) * (mp.ncdf((d - rho * z) / sd) - mp.ncdf((c - rho * z) / sd))

    return float(mp.log((b - a) * mp.quad(slice_at, [0, 1], method="gauss-legendre", maxdegree=2)))


def pair_terms(pairs, **keys):
    """The function from θ to the terms of these pairs."""
    y = np.ravel(pairs)
    frame = pd.DataFrame({"id": np.arange(len(y)) // 2, "y": y, "x": np.cos(np.arange(len(y)))})
    spec = {"estimator": "copula", "cluster": "id", "mean": "y ~ x", "correlation": "exchangeable", **keys}
    data = model_data(spec, frame)
    equations = CopulaEquations(data.model, data.model.parameters, margins_for(data.model))
    return lambda theta: equations.contribution(data.design, np.array(theta, float))


def assert_derivatives(terms, theta, directions):
    here = terms(theta)
    for direction in directions:
        up, down = terms(theta + 1e-5 * direction), terms(theta - 1e-5 * direction)
        assert_allclose(here.scores.sum(0) @ direction, (up.objective - down.objective) / 2e-5, rtol=2e-6, atol=1e-6)
        change = directions @ (down.scores - up.scores).sum(0) / 2e-5
        assert_allclose(directions @ here.curvature @ direction, change, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("rho", [-0.6, 0.3, 0.97])
def test_zero_inflated_pairs_match_mpmath(rho):
    pairs = [(5, 48), (1, 0), (3, 7), (27, 60), (29, 28), (31, 40)]
    with mp.workdps(50):
        exact = sum(log_pair(zip_cdf, *pair, rho) for pair in pairs)
    for ordered in (pairs, np.fliplr(pairs)):
        terms = pair_terms(ordered, family="zip")
        assert_allclose(terms([np.log(50), 0, -1, rho]).objective, exact, rtol=1e-10)


@pytest.mark.parametrize(
    ("family", "theta"),
    [("zip", [3.9, 0.1, -1, 0.5]), ("zip", [7.0, 0.1, -1, -0.4]), ("zinb", [3.9, 0.1, -1, -5, 0.8])],
)
def test_zero_inflated_derivatives(family, theta):
    terms = pair_terms([(5, 48), (0, 1), (3, 7), (60, 27), (29, 28), (50, 200), (45, 0)], family=family)
    assert_derivatives(terms, np.array(theta), np.eye(len(theta)))


def test_a_far_geometric_tail_has_accurate_derivatives():
    terms = pair_terms([(5000, 3), (900, 2500)], family="negative-binomial")
    assert_derivatives(terms, np.array([7.2, 0.1, 0.2, 0.4]), np.eye(4))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_ordinal_levels_whose_thresholds_nearly_meet(link):
    pairs = [(3, 1), (3, 2), (3, 3), (3, 4), (3, 5)]
    terms = pair_terms([*pairs[:3], *np.fliplr(pairs[3:])], family="ordinal", link=link)
    with mp.workdps(50):
        cdf = ordinal_cdf(link)
        exact, single = sum(log_pair(cdf, *pair, 0.5) for pair in pairs), float(mp.log(cdf(3) - cdf(2)))
    assert_allclose(terms([0, *CLOSE, 0.5]).objective, exact, rtol=1e-10)
    assert_allclose(Ordinal(np.zeros(1), np.array([CLOSE]), link).log_probability(np.array([3.0])), single, rtol=1e-12)
    assert_derivatives(terms, np.array([0.4, *CLOSE, 0.5]), np.eye(6)[[0, 1, 4, 5]])
    assert_derivatives(terms, np.array([0.4, -1, 0.3, 0.3002, 1.5, 0.5]), np.diag([1, 1, 1e-3, 1e-3, 1, 1]))


def test_a_conditional_outlier_keeps_its_probability():
    y, ones = np.array([1.0, 5, 28, 50]), np.ones(4)
    shifted = ShiftedDiscrete(ZeroInflated(Poisson(50 * ones), -ones), 0.7 * ones, 0.6 * ones)
    with mp.workdps(50):
        ends = [[mp.ncdf(z, 0.7, 0.6) for z in limits(zip_cdf, int(value))] for value in y]
        assert_allclose(shifted.log_probability(y), [float(mp.log(b - a)) for a, b in ends], rtol=1e-10)


def test_one_low_count_among_large_ones_is_fitted():
    rng = np.random.default_rng(0)
    y = rng.poisson(50, 200) * (rng.random(200) > 0.3)
    y[0] = 5
    spec = {"estimator": "copula", "family": "zip", "cluster": "id", "mean": "y ~ 1", "correlation": "exchangeable"}
    fit = gcr.fit(spec, pd.DataFrame({"id": np.arange(200) // 4, "y": y}))
    assert fit.converged
    assert_allclose(fit.estimates.estimate[0], np.log(y[y > 0].mean()), atol=0.003)
