"""cv's scores, computed again with statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import clustered, spec_for
from numpy.testing import assert_allclose
from scipy import stats

import gcr_cli

DATA = clustered(2, 60).assign(fold=lambda rows: rows.id % 3, w=lambda rows: rows.w**3, b=lambda rows: rows.arm == "b")
BINOMIAL = spec_for("gee", "binomial", "independence", trials="n", weights="w", dispersion=1)


def held_out_chances(columns):
    """From weighted logistic regressions on the other folds."""
    matrix = sm.add_constant(DATA[columns].astype(float))
    outcomes = np.column_stack([DATA.successes, DATA.n - DATA.successes])
    chances = np.empty(len(DATA))
    for fold in range(3):
        training = (DATA.fold != fold).to_numpy()
        model = sm.GLM(outcomes[training], matrix[training], sm.families.Binomial(), var_weights=DATA.w[training])
        chances[~training] = model.fit(tol=1e-12).predict(matrix[~training])
    return chances


def binomial_losses(chances):
    values = np.arange(DATA.n.max() + 1)[:, None]
    gaps = stats.binom.pmf(values, DATA.n, chances) - (values == DATA.successes.to_numpy())
    return {
        "mse": (DATA.successes / DATA.n - chances) ** 2,
        "log_loss": -stats.binom.logpmf(DATA.successes, DATA.n, chances),
        "brier": (gaps**2).sum(0),
    }


@pytest.fixture(scope="module")
def result():
    rival = {**BINOMIAL, "mean": "successes ~ x"}
    return gcr_cli.cv(BINOMIAL, DATA, fold_column="fold", against=rival, predictions=True, jobs=1)


def test_held_out_predictions_are_weighted_fits_per_trial(result):
    rows = result.predictions.query("model == 'spec'")
    assert list(rows.row) == list(DATA.index + 1) and list(rows.fold.astype(int)) == list(DATA.fold)
    assert_allclose(rows.marginal, held_out_chances(["x", "b"]), rtol=1e-7)
    assert_allclose(rows.observed, DATA.successes / DATA.n)


@pytest.mark.parametrize("metric", ["mse", "log_loss", "brier"])
def test_a_score_is_the_weighted_mean_loss(result, metric):
    scores = result.scores.set_index(["model", "prediction", "metric"])["mean"]
    for model, columns in (("spec", ["x", "b"]), ("model 1", ["x"])):
        wanted = np.average(binomial_losses(held_out_chances(columns))[metric], weights=DATA.w)
        assert scores[model, "marginal", metric] == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("metric", ["mse", "log_loss", "brier"])
def test_a_difference_is_a_weighted_mean_with_a_cluster_robust_error(result, metric):
    own, rival = (binomial_losses(held_out_chances(columns))[metric] for columns in (["x", "b"], ["x"]))
    gaps = np.asarray(own - rival)
    wanted = sm.WLS(gaps, np.ones(len(DATA)), DATA.w).fit(cov_type="cluster", cov_kwds={"groups": DATA.id}, use_t=True)
    found = result.differences.set_index(["against", "prediction", "metric"]).loc["model 1", "marginal", metric]
    assert_allclose(
        found[["difference", "std_error", "p_value", "conf_low", "conf_high"]].astype(float),
        [*wanted.params, *wanted.bse, *wanted.pvalues, *np.ravel(wanted.conf_int())],
        rtol=1e-6,
    )


def test_conditional_scores_are_those_of_the_multivariate_normal():
    spec, parts = spec_for("gee", "gaussian", "exchangeable", mean="real ~ x"), []
    for fold, rows in DATA.groupby("fold"):
        intercept, slope, phi, alpha = gcr_cli.fit(spec, DATA[DATA.fold != fold]).estimates.estimate
        gap = rows.real - intercept - slope * rows.x
        others, count = gap.groupby(rows.id).transform("sum") - gap, gap.groupby(rows.id).transform("size") - 1
        share = alpha / (1 + (count - 1) * alpha)
        error, variance = gap - share * others, phi * (1 - count * alpha * share)
        parts.append(pd.DataFrame({"mse": error**2, "log_loss": -stats.norm.logpdf(error, 0, np.sqrt(variance))}))
    scores = gcr_cli.cv(spec, DATA, fold_column="fold", jobs=1).scores
    found = scores.query("model == 'spec' and prediction == 'conditional'").set_index("metric")["mean"]
    assert found.to_dict() == pytest.approx(pd.concat(parts).mean().to_dict(), rel=1e-7)


def test_scores_are_the_mean_and_sd_of_the_repeats():
    result = gcr_cli.cv(spec_for("gee", "gaussian"), DATA, folds=2, repeats=3, predictions=True, jobs=1)
    rows = result.predictions.query("model == 'spec'")
    by_repeat = ((rows.observed - rows.marginal) ** 2).groupby(rows.repeat).mean()
    line = "model == 'spec' and prediction == 'marginal' and metric == 'mse'"
    assert by_repeat.nunique() == 3
    assert_allclose(result.per_repeat.query(line).value, by_repeat)
    assert_allclose(result.scores.query(line)[["mean", "sd"]], [[by_repeat.mean(), by_repeat.std(ddof=1)]])


def test_an_ordinal_mean_keeps_the_scores_of_all_levels_when_training_lacks_one():
    """One cluster alone has the lowest grade, so the fit without its fold knows only the scores 2 to 4."""
    spec = spec_for("copula", "ordinal", "independence", mean="grade ~ x")
    frame = DATA.assign(grade=np.where(DATA.id == 0, 0, DATA.grade.clip(lower=1)))
    rows = gcr_cli.cv(spec, frame, fold_column="fold", predictions=True, jobs=1).predictions
    found = rows.query("model == 'spec' and fold == '0'")
    held_out = frame[(frame.fold == 0) & (frame.id != 0)]
    chances = gcr_cli.predict(gcr_cli.fit(spec, frame[frame.fold != 0]), held_out).predictions
    assert_allclose(found.marginal, chances[["p[1]", "p[2]", "p[3]"]] @ [2, 3, 4], rtol=1e-7)
    assert list(found.observed) == list(held_out.grade + 1)


def test_a_limit_that_stops_every_fold_is_an_error(monkeypatch):
    monkeypatch.setattr("gcr_cli.limits.EXACT_CLUSTER", 2)
    with pytest.raises(gcr_cli.InputError, match="above the limit of 2"):
        gcr_cli.cv(spec_for("qelr", "binomial", method="exact"), clustered(), jobs=1)


def test_a_failure_names_a_level_whole():
    frame = clustered().assign(arm=lambda rows: rows.arm.mask(rows.id == 3, "rare; see notes"))
    assert "'rare; see notes'" in gcr_cli.cv(spec_for("gee", "gaussian"), frame, jobs=1).failures.reason[0]
