"""The copula's conditional predictions, against rectangle probabilities of the multivariate normal."""

import numpy as np
import pandas as pd
import pytest
from helpers import model_data
from numpy.testing import assert_allclose
from scipy import special, stats

from gcr_cli.errors import InputError
from gcr_cli.families.binomial import Binomial
from gcr_cli.families.conditional import ShiftedDiscrete
from gcr_cli.families.poisson import NegativeBinomial, Poisson
from gcr_cli.families.zero_inflated import ZeroInflated
from gcr_cli.numerics.censored_normal import given_other_intervals
from gcr_cli.numerics.normal import FAR


def probabilities_of_one(matrix, cuts, y):
    lower, upper = np.where(y, cuts, -FAR), np.where(y, FAR, cuts)
    mean, variance = given_other_intervals(np.repeat(matrix[None], len(y), 0), lower, upper)
    return special.ndtr((mean - cuts) / np.sqrt(variance))


@pytest.mark.parametrize(
    ("size", "rho", "slack"), [(2, 0.5, 0.004), (5, 0.5, 0.004), (5, 0.9, 0.04), (20, 0.8, 0.02), (32, 0.5, 0.02)]
)
def test_exchangeable_probabilities_are_close_to_exact(size, rho, slack):
    rng = np.random.default_rng(size)
    matrix, cuts = rho + (1 - rho) * np.eye(size), rng.normal(0.3, 0.5, size)
    y = rng.multivariate_normal(np.zeros(size), matrix, 30) > cuts
    shared = np.linspace(-8, 8, 801)[:, None, None]
    one = special.ndtr((np.sqrt(rho) * shared - cuts) / np.sqrt(1 - rho))
    logs = special.log_ndtr(np.where(y, 1, -1) * (np.sqrt(rho) * shared - cuts) / np.sqrt(1 - rho))
    others = np.exp(logs.sum(2, keepdims=True) - logs) * stats.norm.pdf(shared)
    assert_allclose(probabilities_of_one(matrix, cuts, y), (others * one).sum(0) / others.sum(0), atol=slack)


@pytest.mark.parametrize(("size", "rho"), [(2, -0.9), (6, -0.15), (30, 0.9)])
def test_the_closed_form_for_exchangeable_matrices_equals_the_general_one(size, rho):
    rng, matrix = np.random.default_rng(size), rho + (1 - rho) * np.eye(size)
    cuts, y, nearly = rng.normal(size=size), rng.random((4, size)) > 0.5, matrix.copy()
    nearly[0, 1] += 1e-14
    assert_allclose(probabilities_of_one(matrix, cuts, y), probabilities_of_one(nearly, cuts, y), atol=1e-9)


def test_unstructured_probabilities_are_close_to_rectangle_probabilities():
    matrix = np.array([[1, 0.7, -0.3, 0.2], [0.7, 1, 0.1, 0.5], [-0.3, 0.1, 1, 0.6], [0.2, 0.5, 0.6, 1]])
    cuts, y = np.array([-0.8, 0.2, 0.5, 1.0]), np.arange(16)[:, None] >> np.arange(4) & 1
    normal = stats.multivariate_normal(cov=matrix, seed=0)
    joint = np.array([normal.cdf(np.where(row, 9, cuts), lower_limit=np.where(row, cuts, -9)) for row in y])
    states, bits = np.arange(16)[:, None], 1 << np.arange(4)
    exact = joint[states | bits] / (joint[states | bits] + joint[states & ~bits])
    assert_allclose(probabilities_of_one(matrix, cuts, y), exact, atol=0.015)


@pytest.mark.parametrize("size", [2, 6, 40])
def test_a_row_does_not_predict_itself(size):
    y = np.random.default_rng(0).random((1, size)) > 0.5
    y = np.vstack([y, y ^ (np.arange(size) == 0)])
    probabilities = probabilities_of_one(0.7 + 0.3 * np.eye(size), np.linspace(-1, 1, size), y)
    assert_allclose(probabilities[0, 0], probabilities[1, 0], rtol=1e-10)


@pytest.mark.parametrize("centre", [-12.0, 0.5, 14.0])
def test_a_latent_moved_far_out_still_gives_one_distribution(centre):
    values = np.arange(3000.0)
    ones = np.ones(len(values))
    for margins in (
        Poisson(400 * ones),
        NegativeBinomial(3 * ones, 0.2),
        Binomial(0.4 * ones, 2999 * ones),
        ZeroInflated(Poisson(40 * ones), -ones),
    ):
        shifted = ShiftedDiscrete(margins, centre * ones, 0.6 * ones)
        mean = shifted.take(slice(1)).moments()[0][0]
        near = np.abs(values - mean) < 150
        probabilities = np.exp(shifted.take(near).log_probability(values[near]))
        assert_allclose([probabilities.sum(), probabilities @ values[near]], [1, mean], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("family", "margin"), [("binomial", [0.0]), ("gaussian", [0.0, 1.0])])
def test_correlations_with_no_joint_distribution_are_refused(family, margin):
    frame = pd.DataFrame({"id": [7, 7, 7, 8, 8], "t": [1, 2, 3, 1, 2], "y": [1, 0, 1, 0, 0]})
    spec = {"estimator": "copula", "family": family, "cluster": "id", "time": "t", "mean": "y ~ 1"}
    data = model_data({**spec, "correlation": "unstructured"}, frame)
    with pytest.raises(InputError, match="cluster '7'.*no joint distribution"):
        data.model.predictor(np.array([*margin, 0.7, 0.7, -0.2])).conditional(data.design)
