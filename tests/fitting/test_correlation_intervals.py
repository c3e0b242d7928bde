"""The evidence behind a correlation term, the warnings about it, and the range of confidence limits."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, has_code, model_data, spec_for, warnings_with
from numpy.testing import assert_allclose

import gcr_cli
from gcr_cli.fitting.correlation_support import PairMoments
from studies.awkward import DOUBTS, Setting, draw


def drawn(seed=0, **design):
    setting = Setting(**design)
    return setting.spec, draw(setting, np.random.default_rng(seed))


def by_arm(sizes, variances=(1, 1), clusters=150):
    """One correlation of 0.4 in both arms."""
    rng, arm = np.random.default_rng(4), np.arange(clusters) % 2
    cluster = np.repeat(np.arange(clusters), np.array(sizes)[arm])
    noise = np.sqrt(0.4) * rng.normal(size=clusters)[cluster] + np.sqrt(0.6) * rng.normal(size=len(cluster))
    return pd.DataFrame({"id": cluster, "arm": arm[cluster], "y": noise * np.sqrt(variances)[arm[cluster]]})


OF_ARM = {"family": "gaussian", "cluster": "id", "mean": "y ~ arm", "correlation": "~ 1 + arm"}


@pytest.mark.parametrize("correlation", ["~ 1 + same(family)", "~ 1 + lag(when) + arm", "~ same(family) + same(t)"])
def test_the_sums_over_a_pattern_are_those_over_its_pairs(correlation):
    rows = clustered(1, 8, (2, 40)).assign(t=lambda rows: rows.t % 2)
    study = model_data(spec_for("pseudo-likelihood", "gaussian", correlation, time=None), rows)
    for batch in study.model.batches(study.design):
        moments = PairMoments.of(study.model.predictor(study.model.parameters.join({})), batch)
        values, counts = study.model.structure.layout(batch).pair_values()
        for start, size, pattern in zip(batch.starts, batch.sizes, moments.pattern, strict=False):
            first, second = np.triu_indices(size, 1)
            covariates = batch.pair_covariates(start + first, start + second)
            by_row = np.array([covariates[(first == row) | (second == row)].sum(0) for row in range(size)])
            assert_allclose(moments.sums[pattern], covariates.sum(0), atol=1e-8)
            assert_allclose(moments.gram[pattern], covariates.T @ covariates, atol=1e-8)
            assert_allclose(moments.row_gram[pattern], by_row.T @ by_row, atol=1e-7)
            assert_allclose(values[pattern] ** 3 @ counts[pattern], (covariates**3).sum(0), atol=1e-7)


def test_ample_data_keep_the_normal_reference_and_draw_no_warning():
    spec, rows = drawn(responses="40% events", estimator="gee", clusters=400, size=4)
    fit = gcr_cli.fit({**spec, "correlation": "~ 1 + same(home) + arm"}, rows)
    assert fit.estimates.df.isna().all() and not DOUBTS & set(fit.warning_codes)


def test_the_degrees_of_freedom_do_not_depend_on_the_coding():
    spec, rows = drawn(responses="normal", estimator="gee", clusters=30, size=6)
    contrast, cells = (gcr_cli.fit({**spec, "correlation": own}, rows) for own in ("~ 1 + C(arm)", "~ 0 + C(arm)"))
    names = cells.estimates.term.iloc[-2:]
    difference = gcr_cli.test(cells, constraint=" = ".join(f"`correlation/{name}`" for name in names)).tests
    assert 2 < contrast.estimates.df.iloc[-1] < 20
    assert difference.p_value[0] == pytest.approx(contrast.estimates.p_value.iloc[-1])
    assert contrast.estimates.df.iloc[-2] == pytest.approx(cells.estimates.df.iloc[-2])


def test_few_pairs_of_events_are_thin_evidence():
    spec, rows = drawn(responses="2% events", estimator="gee", clusters=800, size=3, icc=0)
    (text,) = warnings_with(gcr_cli.fit({**spec, "correlation": "exchangeable"}, rows), "thin-evidence")
    assert "too few pairs of two rows with the rarer outcome" in text and "`correlation: independence`" in text


def test_a_few_large_clusters_are_thin_evidence_until_they_are_weighed_evenly():
    spec, rows = drawn(responses="normal", estimator="gee", clusters=100, size=5, spread=1.0)
    (text,) = warnings_with(gcr_cli.fit(spec, rows), "thin-evidence")
    assert "of the 100" in text and "`estimator: pseudo-likelihood`" in text
    assert not has_code(gcr_cli.fit({**spec, "estimator": "pseudo-likelihood"}, rows), "thin-evidence")


def test_a_skewed_count_is_no_thin_evidence_on_the_latent_scale():
    spec, rows = drawn(responses="negative binomial", estimator="copula", clusters=25, size=3)
    assert not has_code(gcr_cli.fit(spec, rows), "thin-evidence")


def test_a_term_that_only_reflects_unequal_variances():
    spec, rows = {**OF_ARM, "estimator": "gee"}, by_arm((4, 4), (1, 1.8), 600)
    fit, mended = gcr_cli.fit(spec, rows), gcr_cli.fit({**spec, "dispersion": "~ arm"}, rows)
    assert fit.estimates.p_value.iloc[-1] < 0.05 < mended.estimates.p_value.iloc[-1]
    assert "`dispersion: ~ " in warnings_with(fit, "unequal-variances")[0] and not mended.warnings


def test_a_variance_that_explains_a_term_need_not_be_significant_itself():
    spec, rows = drawn(
        4, responses="normal", estimator="pseudo-likelihood", clusters=100, size=4, icc=0.6, variance_ratio=1.5
    )
    spec["correlation"] = "~ 1 + arm"
    fit, mended = gcr_cli.fit(spec, rows), gcr_cli.fit({**spec, "dispersion": "~ arm"}, rows)
    tests = mended.estimates.query("term == 'arm'").set_index("part").p_value
    assert fit.estimates.p_value.iloc[-1] < 0.05 < tests["dispersion"] < tests["correlation"]
    assert has_code(fit, "unequal-variances")


def test_a_real_difference_in_correlation_draws_no_warning():
    spec, rows = drawn(responses="normal", estimator="pseudo-likelihood", clusters=200, size=4, second_icc=0.7)
    fit = gcr_cli.fit({**spec, "correlation": "~ 1 + arm"}, rows)
    assert fit.estimates.p_value.iloc[-1] < 0.001 and not fit.warnings


def test_heavy_tails_lower_the_degrees_of_freedom_of_a_term_that_is_not_skewed():
    for responses, is_lowered in (("normal", False), ("t on 4 df", True)):
        spec, rows = drawn(responses=responses, estimator="pseudo-likelihood", clusters=100, size=4)
        fit = gcr_cli.fit({**spec, "correlation": "~ 1 + lag(t)"}, rows)
        assert fit.estimates.df.notna().iloc[-1] == is_lowered


def test_heavy_tails_put_model_based_intervals_in_doubt():
    spec, rows = drawn(responses="normal", estimator="likelihood", clusters=300, size=4, icc=0.5)
    heavy = rows.assign(y=rows.y * np.where(rows.id % 10, 1, 3))
    (text,) = warnings_with(gcr_cli.fit(spec, heavy), "heavy-tails")
    assert "`std_errors: cr2`" in text and not gcr_cli.fit({**spec, "std_errors": "cr2"}, heavy).warnings
    assert not gcr_cli.fit(spec, rows).warnings


def test_a_term_that_only_reflects_the_size_of_clusters():
    rows = by_arm((3, 12))
    fit, mended = gcr_cli.fit(OF_ARM, rows), gcr_cli.fit({**OF_ARM, "transform": "identity"}, rows)
    assert fit.estimates.p_value.iloc[-1] < 0.05 < mended.estimates.p_value.iloc[-1]
    assert "`transform: identity`" in warnings_with(fit, "cluster-size")[0] and not has_code(mended, "cluster-size")
    assert gcr_cli.correlations(fit, by="arm").contrasts.p_value[0] > 0.05
    assert not has_code(gcr_cli.fit(OF_ARM, by_arm((6, 6))), "cluster-size")


@pytest.mark.parametrize("estimator", ["gee", "pseudo-likelihood", "likelihood", "copula"])
@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_no_limit_leaves_its_range(estimator, correlation):
    _, rows = drawn(responses="gamma", estimator=estimator, clusters=5, size=4, icc=0.8, sites=1)
    spec = {"estimator": estimator, "cluster": "id", "time": "t", "mean": "y ~ 1", "correlation": correlation}
    fit = gcr_cli.fit({**spec, "family": "gamma" if estimator == "copula" else "gaussian"}, rows, level=0.9999)
    terms = fit.estimates.set_index("part")
    for limits in (terms.loc[["correlation"]], fit.implied_correlations, gcr_cli.test(fit, level=0.9999).tests[-1:]):
        assert (limits.conf_low >= -1).all() and (limits.conf_high <= 1).all()
    assert terms.conf_high["correlation"] > 0.99 and (terms.query("term == 'phi'").conf_low >= 0).all()


def test_a_column_of_0_and_1_has_the_limits_of_a_factor():
    spec, rows = drawn(responses="normal", estimator="gee", clusters=10, size=3, icc=0.5, sites=1)
    fits = [gcr_cli.fit({**spec, "correlation": own}, rows, level=0.9999) for own in ("~ arm", "~ C(arm)")]
    for result in (*(fit.estimates for fit in fits), gcr_cli.test(fits[0], level=0.9999).tests):
        assert list(result.conf_high[-1:]) == [2.0]
    assert [fit.estimates.conf_high.iloc[-2] for fit in fits] == [1.0, 1.0]
