"""Log probabilities keep their digits as a dispersion nears 0: against mpmath, in 80 digits."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gcr_cli.families.binomial import BetaBinomial
from gcr_cli.families.continuous import Gamma
from gcr_cli.families.poisson import NegativeBinomial
from gcr_cli.families.registry import FAMILIES

pytestmark = pytest.mark.usefixtures("numerics")
DISPERSIONS = [1e-14, 1e-8, 1e-5, 1e-3, 0.0999, 0.1001, 0.999]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(80):
        yield


@pytest.mark.parametrize("correlation", DISPERSIONS)
@pytest.mark.parametrize("probability", [1e-9, 0.3, 0.97])
@pytest.mark.parametrize("trials", [1, 8, 40])
def test_beta_binomial(trials, probability, correlation):
    size = 1 / mp.mpf(correlation) - 1
    a, b = size * probability, size * (1 - mp.mpf(probability))
    wanted = [mp.binomial(trials, y) * mp.beta(a + y, b + trials - y) / mp.beta(a, b) for y in range(trials + 1)]
    row = BetaBinomial(np.array([probability]), np.array([float(trials)]), np.array([correlation]))
    found = row.take((slice(None), None)).log_probability(np.arange(trials + 2.0)[None])[0]
    assert_allclose(found, [*(float(mp.log(value)) for value in wanted), -np.inf], rtol=1e-14, atol=2e-13)


@pytest.mark.parametrize("tau", DISPERSIONS)
@pytest.mark.parametrize("rate", [0.1, 40.0])
@pytest.mark.parametrize("by_row", [False, True])
def test_negative_binomial(by_row, rate, tau):
    y, size = np.array([0.0, 1, 7, 50]), 1 / mp.mpf(tau)
    share = rate / (rate + size)
    wanted = [float(mp.log(mp.binomial(size + k - 1, k) * share**k * (1 - share) ** size)) for k in y.tolist()]
    found = NegativeBinomial(np.full(4, rate), np.full(4, tau) if by_row else tau).log_probability(y)
    assert_allclose(found, wanted, rtol=1e-14, atol=2e-13)


@pytest.mark.parametrize("phi", [*DISPERSIONS, 30.0])
@pytest.mark.parametrize("z", [-2, 0.1, 3])
def test_gamma_and_its_derivatives_in_phi(z, phi):
    y = 2 * np.exp([z * min(phi**0.5, 1)])

    def log_density(at):
        x = y.item() / (2 * at)
        return mp.log(x) / at - x - mp.loggamma(1 / at) - mp.log(y.item())

    wanted = [float(mp.diff(log_density, mp.mpf(phi), order)) * phi**order for order in (0, 0, 1, 2)]
    row = Gamma(np.array([2.0]), phi)
    jet = row.jet(y)
    found = np.concatenate([row.log_probability(y), jet.value, jet.gradient[1] * phi, jet.hessian[1, 1] * phi**2])
    # The last digit of y itself moves the log density by about 1e-16/√φ.
    assert_allclose(found, wanted, rtol=1e-13, atol=1e-13 + 2e-15 / phi**0.5)


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_an_underdispersed_row_has_one_probability_whatever_the_other_rows(name):
    family, mean, trials, y = FAMILIES[name], np.full(2, 0.3), np.full(2, 8.0 if name == "binomial" else 1), np.ones(2)
    variance = family.variance(mean, 0.0)[0] / trials * [0.9, 2]
    alone = family.matched(mean[:1], variance[:1], trials[:1]).log_probability(y[:1])
    assert_allclose(family.matched(mean, variance, trials).log_probability(y)[:1], alone, rtol=1e-12)
