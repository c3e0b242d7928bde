"""Against statsmodels, run here, and R packages, whose values and versions are in peers/values.csv."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import RESPONSES, ROOT, clustered, data, model_data, numbers, spec_for
from numpy.testing import assert_allclose

import gcr_cli

R = pd.read_csv(ROOT / "tests" / "peers" / "values.csv").set_index("case")[["estimate", "std_error"]]
FULL = {"estimator": "copula", "correlation": "independence", "pair_weights": "cluster", "std_errors": "model"}
SEIZURES = {"estimator": "gee", "family": "poisson", "cluster": "subject", "time": "period", "moments": "geepack"}
SEIZURES["mean"] = "y ~ trt + lbase"
PIGS = {"estimator": "gee", "family": "gaussian", "cluster": "Pig", "mean": "Weight ~ Time + Cu"}


@pytest.mark.parametrize("family, case", [("zip", "zeroinfl_poisson"), ("zinb", "zeroinfl_negbin")])
def test_zero_inflation_equals_pscl(family, case):
    spec = {**FULL, "family": family, "cluster": "site", "mean": "count ~ mined + cover", "zero": "~ mined"}
    found = numbers(gcr_cli.fit(spec, data("salamanders")))
    assert_allclose(found[:, 0], R.loc[case].estimate, atol=1e-5)
    assert_allclose(found[:, 1], R.loc[case].std_error, rtol=1e-4)


@pytest.mark.parametrize("link, method", [("logit", "logistic"), ("probit", "probit"), ("cloglog", "cloglog")])
def test_ordinal_equals_polr(link, method):
    spec = {**FULL, "family": "ordinal", "link": link, "cluster": "id", "mean": "y ~ trt + day"}
    found = numbers(gcr_cli.fit(spec, data("koch")))
    assert_allclose(found[:, 0], R.loc[f"polr_{method}"].estimate, atol=1e-5)
    assert_allclose(found[:, 1], R.loc[f"polr_{method}"].std_error, rtol=1e-3)  # polr's Hessian is numerical


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured"])
def test_gee_equals_geepack(structure):
    found = numbers(gcr_cli.fit({**SEIZURES, "correlation": structure}, data("thall_vail")))
    assert_allclose(found[:, 0], R.loc[f"geese_{structure}"].estimate, rtol=1e-6)
    assert_allclose(found[:3, 1], R.loc[f"geese_{structure}"].std_error[:3], rtol=1e-5)


def test_model_based_standard_errors_equal_geepack():
    fit = gcr_cli.fit({**SEIZURES, "correlation": "exchangeable", "std_errors": "model"}, data("thall_vail"))
    assert_allclose(numbers(fit)[:3], R.loc["geese_naive"], rtol=1e-5)


def test_jackknife_equals_geepack_up_to_its_factor():
    """geepack multiplies by (K − parameters)/K where gcr has (K − 1)/K, and centres at the estimate."""
    spec = {**PIGS, "correlation": "exchangeable", "moments": "geepack", "std_errors": "jackknife"}
    fit = gcr_cli.fit(spec, data("dietox"), jobs=1)
    assert fit.df == 71
    assert_allclose(numbers(fit)[:4, 1] * np.sqrt((72 - 6) / 71), R.loc["geese_jackknife"].std_error, rtol=1e-4)


@pytest.mark.parametrize("kind, case", [("kauermann-carroll", "CR2"), ("mancl-derouen", "CR3")])
def test_leverage_corrections_equal_clubsandwich(kind, case):
    fit = gcr_cli.fit({**PIGS, "correlation": "independence", "std_errors": kind}, data("dietox"))
    assert_allclose(numbers(fit)[:4], R.loc[case], rtol=1e-7)
    assert fit.df == 72 - 3


def test_criteria_equal_geepack():
    spec = {**SEIZURES, "family": "binomial", "cluster": "id", "time": "age", "mean": "resp ~ age + smoke"}
    criteria = gcr_cli.fit({**spec, "correlation": "exchangeable"}, data("ohio")).criteria
    # geepack evaluates the independence information at the independence fit, and gcr at this one.
    assert_allclose([criteria[name] for name in ("QIC", "QICu", "CIC")], R.loc["qic"].estimate, atol=0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize(
    "family, link, peer",
    [
        ("gaussian", "identity", sm.families.Gaussian()),
        ("binomial", "logit", sm.families.Binomial()),
        ("binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("binomial", "cloglog", sm.families.Binomial(sm.families.links.CLogLog())),
        ("poisson", "log", sm.families.Poisson()),
        ("gamma", "log", sm.families.Gamma(sm.families.links.Log())),
        ("gaussian", "log", sm.families.Gaussian(sm.families.links.Log())),
    ],
)
def test_gee_equals_statsmodels(seed, structure, family, link, peer):
    frame = clustered(seed)
    working = sm.cov_struct.Exchangeable() if structure == "exchangeable" else sm.cov_struct.Independence()
    model = sm.GEE.from_formula(f"{RESPONSES[family]} ~ x + arm", "id", frame, family=peer, cov_struct=working)
    theirs, order = (model.fit(ctol=1e-11, maxiter=200, cov_type="bias_reduced"), ["Intercept", "x", "arm[T.b]"])
    for kind, covariance in (("robust", theirs.cov_robust), ("mancl-derouen", theirs.cov_robust_bc)):
        ours = numbers(gcr_cli.fit(spec_for("gee", family, structure, link=link, std_errors=kind), frame))
        assert_allclose(ours[:3, 0], theirs.params[order], atol=1e-7)
        assert_allclose(ours[:3, 1], pd.Series(np.sqrt(np.diag(covariance)), theirs.params.index)[order], rtol=1e-5)
    if structure == "exchangeable":
        assert ours[-1, 0] == pytest.approx(working.dep_params, abs=1e-7)


def test_average_effects_equal_statsmodels():
    frame = clustered(4).assign(b=lambda rows: (rows.arm == "b") * 1.0)
    peer = sm.Logit.from_formula("binary ~ x + b", frame)
    theirs = peer.fit(disp=0, cov_type="cluster", cov_kwds={"groups": frame.id, "use_correction": False})
    margins = theirs.get_margeff(dummy=True)
    ours = gcr_cli.predict(spec_for("gee", "binomial", "independence"), frame, what="effects").predictions
    assert list(ours.contrast) == ["slope", "b - a"]
    assert_allclose(ours[["estimate", "std_error"]].T, [margins.margeff, margins.margeff_se], rtol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        "x * arm",
        "0 + x:arm + C(t)",
        "0 + x + arm + C(n)",
        "arm / x + C(t):arm",
        "(x + arm + w)**2 - x:w",
        "bs(x, df=4) + poly(w, 2) + center(when) + scale(n)",
        "C(t, contr.sum) + C(arm, contr.treatment('b')) + np.log(w) + I(x ** 2) + {x * w}",
    ],
)
def test_design_equals_formulaic(terms, numerics):

    frame = clustered(1)
    study = model_data({"family": "gaussian", "cluster": "id", "mean": f"real ~ {terms}"}, frame)
    theirs = formulaic.model_matrix(terms, frame, context={})
    assert study.model.columns["mean"].names == list(theirs.columns)
    assert_allclose(study.design.mean.matrix, theirs.to_numpy(float)[study.design.rows], atol=1e-12)
