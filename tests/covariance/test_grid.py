"""Covariates that are stored once for a grid of visits, against those that each pattern stores in full."""

import numpy as np
import pandas as pd
import pytest
from helpers import model_data
from numpy.testing import assert_allclose

import gcr_cli
from gcr_cli.covariance import grid
from gcr_cli.covariance.grid import GridLayout
from gcr_cli.covariance.structure import LinearStructure
from gcr_cli.data.data_input import DataInput
from gcr_cli.design.formulas.coding import UnseenLevelError
from gcr_cli.fitting import pair_moments
from gcr_cli.fitting.pair_moments import GridMoments, PairMoments
from gcr_cli.numerics.lanczos import largest_eigenvalues

pytestmark = pytest.mark.usefixtures("numerics")
SPEC = {"family": "gaussian", "cluster": "id", "time": "t", "mean": "y ~ x + arm"}


def visits(clusters=60, count=7):
    """Shuffled rows with a quarter of the visits missed, and a cluster of one row."""
    rng, rows = np.random.default_rng(0), np.arange(clusters * count)
    frame = pd.DataFrame({"id": rows // count, "t": rows % count, "x": rng.normal(size=len(rows))})
    frame = frame.assign(arm=frame.id % 2, y=rng.normal(size=len(rows)) + rng.normal(size=clusters)[frame.id] / 2)
    return frame[(rng.random(len(rows)) > 0.25) & (rows >= count) | (rows == 2)].sample(frac=1, random_state=0)


def everything(matrices, batch, count):
    rng, n = np.random.default_rng(1), batch.n_rows
    values, weights, directions = rng.normal(size=(n, 3)), rng.random(batch.n_clusters), rng.normal(size=(count, 2))
    vector, applied, (_, first, second) = values[:, 0], matrices.derivatives_on(values), batch.pairs.all()
    return [
        *(method(values) for method in (matrices.solve, matrices.multiply, matrices.whiten)),
        *(method(weights) for method in (matrices.information, matrices.gradient_gram)),
        *(matrices.inverse_diagonal(), matrices.squares(), *matrices.log_determinants()),
        *(matrices.derivatives_times(vector), matrices.derivatives_times_columns(values)),
        *(matrices.derivative_forms(values, batch.starts), matrices.derivative_products(values, weights, batch.starts)),
        *(*matrices.least_squares(vector, weights), matrices.second_derivative_terms(vector, weights)),
        *(*matrices.product_moments(weights), matrices.projection(matrices.value, weights)),
        *(*matrices.entries(first, second), matrices.pair_second_derivatives(rng.random(len(first)))),
        *(applied.along(directions), applied.squares(directions), applied.grams(batch.per_row(weights))),
        applied.forms(rng.normal(size=(n, 3, 2))),
        *applied.scaling_terms(rng.normal(size=(n, 3)), rng.integers(0, 2, (n, 4)) * 0.5, batch.per_row(weights)),
        matrices.layout.largest_covariates(),
    ]


@pytest.mark.parametrize(
    "correlation, lookup_cost", [("unstructured", 0), ("toeplitz", 1e9), ("~ C(lag(t)) * arm + mean(t)", 0)]
)
def test_every_operation_equals_that_of_full_matrices(correlation, lookup_cost, monkeypatch):
    monkeypatch.setattr(grid, "LOOKUP_COST", lookup_cost)
    monkeypatch.setattr(pair_moments, "MOST_DENSE_TERMS", 0)
    time = None if correlation.startswith("~") else "t"  # without it the rows stay shuffled
    study = model_data({**SPEC, "estimator": "gee", "correlation": correlation, "time": time}, visits())
    model, count, rng = study.model, len(study.design.pair_columns.names), np.random.default_rng(2)
    alpha, whitener, found = rng.random(count) / 50, rng.normal(size=(count, count)), []
    for shares_grid in (True, False):
        monkeypatch.setattr(LinearStructure, "shares_grid", shares_grid)
        batch = study.design.take(slice(0, study.design.n_clusters))
        matrices, moments = (
            model.structure.at(batch, alpha),
            PairMoments.of(model.predictor(model.parameters.join({})), batch),
        )
        assert isinstance(matrices.layout, GridLayout) == isinstance(moments, GridMoments) == shares_grid
        factors = np.array([np.ones(len(moments.sizes)), -0.3 / moments.sizes, 0.1 / moments.sizes**2])
        found.append(
            [
                *everything(matrices, batch, count),
                *model.structure.survey(batch)[:2],
                moments.sums[moments.pattern],
                moments.summed(moments.totals(batch.sizes) * factors),
                moments.largest_eigenvalues(factors, whitener)[moments.pattern],
            ]
        )
    for ours, full in zip(*found, strict=True):
        assert_allclose(ours, full, rtol=1e-9, atol=1e-10)


def test_a_kenward_roger_fit_equals_that_with_full_matrices(monkeypatch):
    spec = {**SPEC, "estimator": "likelihood", "correlation": "unstructured", "dispersion": "~ C(t)"}
    spec, frame = {**spec, "std_errors": "kenward-roger"}, visits(count=5)
    monkeypatch.setattr(pair_moments, "MOST_DENSE_TERMS", 0)
    fast = gcr_cli.fit(spec, frame)
    monkeypatch.setattr(LinearStructure, "shares_grid", False)
    columns = ["estimate", "std_error", "df"]
    assert_allclose(fast.estimates[columns], gcr_cli.fit(spec, frame).estimates[columns], rtol=1e-7)


def test_a_repeated_visit_rules_out_the_grid():
    frame = visits().assign(t=lambda rows: rows.t.where(rows.id != 5, 3))
    study = model_data({**SPEC, "estimator": "gee", "correlation": "~ C(lag(t))", "time": None}, frame)
    assert grid.shared_visits(study.design) is None


def test_an_unseen_pair_of_visits_is_refused_in_every_cluster_that_has_it():
    frame = visits()
    has_both = frame.groupby("id").t.transform(lambda times: {0, 6} <= set(times))
    model = model_data({**SPEC, "estimator": "gee", "correlation": "unstructured"}, frame[~has_both]).model
    design = model.encoder.design(model.encoder.rows(DataInput(frame).table(model.spec)))
    assert grid.shared_visits(design) is not None
    with pytest.raises(UnseenLevelError) as refusal:
        model.structure.layout(design)
    assert set(frame.id.iloc[refusal.value.rows]) == set(frame.id[has_both])


def test_lanczos_finds_the_largest_of_crowded_equal_and_zero_eigenvalues():
    rng = np.random.default_rng(0)
    basis, crowded = np.linalg.qr(rng.normal(size=(120, 120)))[0], 1 + rng.random(120) / 20
    values = np.array([crowded, crowded * (np.arange(120) % 3 > 0) * 1e-8, np.ones(120), np.zeros(120)])
    found = largest_eigenvalues(lambda vectors, chosen: (vectors @ basis * values[chosen]) @ basis.T, 4, 120)
    assert_allclose(found, values.max(1), rtol=1e-9)
