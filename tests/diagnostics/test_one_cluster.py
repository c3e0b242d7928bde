"""Diagnostics where all rows form one cluster."""

import numpy as np
import pytest
from fields import BARE, DISTANCE, NUGGET, field_spec, fields
from helpers import has_code, warned
from scipy import stats

import gcr_cli
from gcr_cli.diagnostics.null_distributions import quadratic_form_p_value

FIELD = fields(1, 1, 80, share=0.7)


def test_the_statistic_is_the_restricted_score_test_of_the_cell():
    fit = gcr_cli.fit(field_spec(NUGGET), FIELD, jobs=1)
    row = gcr_cli.diagnose(fit, FIELD, subgroup=[f"{DISTANCE} < 90"], jobs=1).subgroups.iloc[0]
    phi, share, reach = fit.estimates.estimate[2:]
    places, design, y = FIELD[["east", "north"]].to_numpy(), np.column_stack([np.ones(80), FIELD.x]), FIELD.y.to_numpy()
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    decay = np.exp(-distances / reach) - np.eye(80)
    covariance = phi * (np.eye(80) + share * decay)
    values, vectors = np.linalg.eigh(covariance)
    root, inverse = (vectors * np.sqrt(values)) @ vectors.T, np.linalg.inv(covariance)
    p = inverse - inverse @ design @ np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)
    moves = [root @ ((distances < 90) & (distances > 0)) @ root, covariance, decay, decay * distances]
    score = (y @ p @ moves[0] @ p @ y - np.trace(p @ moves[0])) / 2
    information = np.array([[np.trace(p @ a @ p @ b) / 2 for a in moves] for b in moves])
    expected = score * np.sqrt(np.linalg.inv(information)[0, 0] * 80 / 78)  # the last factor is for the estimated scale
    assert row.statistic == pytest.approx(expected, rel=1e-5) and row.reference == "normal-model"


@pytest.mark.parametrize("above, below, level", [(3, 40, 0.02), (1, 100, 0.001), (10, 10, 0.05)])
def test_the_saddlepoint_matches_the_f_distribution(above, below, level):
    weights = np.repeat([1 / above, -stats.f.isf(level / 2, above, below) / below], [above, below])
    assert quadratic_form_p_value(weights, 10.0) == pytest.approx(level, rel=0.1)


def test_the_test_of_variances_is_brown_and_forsythes():
    frame = FIELD.assign(soil=np.resize(["clay", "sand", "silt"], 80))
    row = gcr_cli.diagnose(field_spec("independence", mean="y ~ soil"), frame, jobs=1).variances.iloc[0]
    assert row.p_value == pytest.approx(stats.levene(*(rows.y for _, rows in frame.groupby("soil"))).pvalue)


@pytest.mark.parametrize("flag", [{"influence": True}, {"within": "id"}])
def test_what_needs_many_clusters_says_so(flag):
    with pytest.raises(gcr_cli.InputError, match="single cluster"):
        gcr_cli.diagnose(field_spec("independence"), FIELD, jobs=1, **flag)


def test_a_line_has_no_intercept_and_few_groups_go_in_the_mean():
    rng, spec = np.random.default_rng(0), field_spec("independence")
    for count, line in [(20, "correlation: ~ 0 + same(plot)"), (4, None)]:
        plot = np.arange(80) % count
        frame = FIELD.assign(plot=[f"p{at}" for at in plot], y=rng.normal(size=80) + 2 * rng.normal(size=count)[plot])
        result = gcr_cli.diagnose(spec, frame, jobs=1)
        assert result.suggestion == line and (line or warned(result, "add C(plot) to `mean`"))


def test_the_checks_of_a_fit_see_unequal_variances_and_heavy_tails():
    frame = FIELD.assign(soil=np.resize(["clay", "sand"], 80))
    spread = gcr_cli.fit(field_spec("independence", mean="y ~ soil"), frame.assign(y=frame.y * ([1, 4] * 40)), jobs=1)
    assert warned(spread, "`dispersion: ~ soil`")
    outlying = FIELD.assign(y=FIELD.y + 12 * (FIELD.index == 7))
    assert has_code(gcr_cli.fit(field_spec(NUGGET), outlying, jobs=1), "heavy-tails")


@pytest.mark.slow
def test_the_size_holds_in_one_field():
    results = (
        gcr_cli.diagnose(field_spec(BARE), fields(seed, 1, 60), by=DISTANCE, bins=8, jobs=1) for seed in range(40)
    )
    p_values = np.concatenate([result.subgroups.p_value for result in results])
    assert 0.02 < np.mean(p_values < 0.05) < 0.08 and 0.4 < np.mean(p_values < 0.5) < 0.6
