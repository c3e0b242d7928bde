"""compare's criteria and tests, computed again, and the models that only look nested."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import clustered, has_code, spec_for
from numpy.testing import assert_allclose
from scipy import stats

import gcr_cli

DATA = clustered(2, 60).assign(dose=lambda rows: np.array(["low", "mid", "high"])[rows.t % 3])
LARGE = spec_for("gee", "gaussian", "independence")
SMALL = {**LARGE, "mean": "real ~ 1"}


def least_squares(columns):
    matrix = np.column_stack([np.ones(len(DATA)), DATA.x, DATA.arm == "b"])[:, :columns]
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id, "use_correction": False}}
    return sm.OLS(DATA.real.to_numpy(), matrix).fit(**robust)


def test_criteria_use_the_dispersion_of_the_largest_model():
    small, large = least_squares(1), least_squares(3)
    found = gcr_cli.compare([SMALL, LARGE], DATA).models
    cic = np.array([np.trace(own.model.exog.T @ own.model.exog @ own.cov_params()) for own in (small, large)])
    cic /= large.scale
    misfit = np.array([small.ssr, large.ssr]) / large.scale
    qic = misfit + 2 * cic
    assert_allclose(found[["CIC", "QIC", "QICu"]].T, [cic, qic, misfit + [2, 6]], rtol=1e-7)
    assert_allclose(found.difference, qic - qic.min(), rtol=1e-6)
    assert list(found["rank"]) == list(stats.rankdata(qic))


def test_the_wald_test_is_that_of_the_larger_models_further_terms():
    wanted = least_squares(3).wald_test(np.eye(3)[1:], use_f=False, scalar=True)
    found = gcr_cli.compare([LARGE, SMALL], DATA).tests
    assert list(found[["smaller", "larger", "df"]].itertuples(index=False, name=None)) == [("model 2", "model 1", 2)]
    assert (found.statistic[0], found.p_value[0]) == pytest.approx((wanted.statistic, wanted.pvalue), rel=1e-6)


def test_the_wald_test_takes_the_larger_models_kind_of_errors():
    large = {**LARGE, "std_errors": "jackknife"}
    wanted = gcr_cli.test(large, DATA, term="mean").tests.iloc[0]
    found = gcr_cli.compare([SMALL, large], DATA).tests.iloc[0]
    assert (found.df_denominator, found.p_value) == pytest.approx((58, wanted.p_value))


def test_the_likelihood_ratio_is_scaled_by_the_sandwich():
    """Exact qelr under independence is logistic regression."""
    large = spec_for("qelr", "binomial", "independence", method="exact", mean="binary ~ x + w")
    matrix = sm.add_constant(DATA[["x", "w"]])
    plain, smaller = (sm.Logit(DATA.binary, own).fit(disp=0, tol=1e-12) for own in (matrix, matrix[["const", "x"]]))
    robust = plain.model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": DATA.id, "use_correction": False})
    statistic = 2 * (plain.llf - smaller.llf) * (plain.bse["w"] / robust.bse["w"]) ** 2
    result = gcr_cli.compare([{**large, "mean": "binary ~ x"}, large], DATA)
    assert_allclose(result.models.objective, [smaller.llf, plain.llf], rtol=1e-9)
    found = result.tests.set_index("test").loc["adjusted likelihood ratio"]
    assert (found.statistic, found.p_value) == pytest.approx((statistic, stats.chi2.sf(statistic, 1)), rel=1e-5)


RISING, FALLING = {"dose": ["low", "mid", "high"]}, {"dose": ["high", "mid", "low"]}
ABOVE = 'real ~ I(dose > "mid")'


@pytest.mark.parametrize(
    "small, nested, lookalike",
    [
        ({"mean": "real ~ x + offset(w)"}, {"mean": "real ~ x + arm + offset(w)"}, {"mean": "real ~ x + arm"}),
        (
            {"mean": ABOVE, "levels": RISING},
            {"mean": f"{ABOVE} + x", "levels": RISING},
            {"mean": f"{ABOVE} + x", "levels": FALLING},
        ),
        (
            {"correlation": "~ 1 + near", "pairs": {"near": "lag(t) < 2"}},
            {"correlation": "~ 1 + near + same(family)", "pairs": {"near": "lag(t) < 2"}},
            {"correlation": "~ 1 + near + same(family)", "pairs": {"near": "lag(t) < 4"}},
        ),
        ({"mean": "real ~ x"}, {}, {"link": "log"}),
    ],
    ids=["offset", "column", "pair", "link"],
)
def test_equal_names_make_models_nested_only_if_they_mean_the_same(small, nested, lookalike):
    assert list(gcr_cli.compare([{**LARGE, **small}, {**LARGE, **nested}], DATA).tests.df) == [1]
    assert gcr_cli.compare([{**LARGE, **small}, {**LARGE, **lookalike}], DATA).tests.empty


def test_one_mean_under_any_coding_is_ranked_by_cic():
    specs = [{**LARGE, "mean": "real ~ x * arm"}, {**LARGE, "mean": "real ~ 0 + arm + arm:x", "correlation": "ar1"}]
    found = gcr_cli.compare(specs, DATA)
    assert found.ranked_by == "CIC" and list(found.models["rank"]) == list(stats.rankdata(found.models.CIC))
    assert gcr_cli.compare([SMALL, specs[1]], DATA).ranked_by == "QIC"


@pytest.mark.parametrize("estimator, family", [("gee", "poisson"), ("copula", "poisson"), ("qelr", "binomial")])
def test_the_unit_of_the_weights_changes_no_criterion(estimator, family):
    specs = [spec_for(estimator, family, own, weights="w") for own in ("~ 1", "~ 1 + same(family)")]
    one, other = (gcr_cli.compare(specs, DATA.assign(w=unit * DATA.w)).models for unit in (1, 5000))
    assert_allclose(one[["difference", "rank"]], other[["difference", "rank"]], rtol=1e-5)


def test_correlations_that_give_one_estimate_share_a_rank():
    balanced = clustered(2, 40, (4, 4))
    specs = [spec_for("gee", "gaussian", own, mean="real ~ arm") for own in ("independence", "exchangeable")]
    result = gcr_cli.compare(specs, balanced)
    assert list(result.models["rank"]) == [1, 1] and not result.models.difference.any()
    assert has_code(result, "tied-models") and not has_code(gcr_cli.compare(specs, DATA), "tied-models")


def test_the_order_of_an_interactions_factors_does_not_hide_nesting():
    small, large = ({**LARGE, "mean": f"real ~ {terms}"} for terms in ("x * arm", "t + arm * x"))
    assert list(gcr_cli.compare([small, large], DATA).tests.df) == [1]
