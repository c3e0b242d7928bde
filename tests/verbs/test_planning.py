"""Planning a trial with `gcr simulate`."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, has_code, spec_for
from numpy.testing import assert_allclose
from scipy import stats

import gcr_cli

VISITS = ["Baseline", "Week 4", "Week 12"]
DESIGN = pd.DataFrame({"id": np.repeat([1, 2], 3), "arm": np.repeat(["a", "b"], 3), "visit": VISITS * 2, "y": np.nan})
SPEC = {"estimator": "likelihood", "family": "gaussian", "cluster": "id", "time": "visit", "mean": "y ~ arm * visit"}
SPEC["correlation"] = "exchangeable"
TERMS = ["Intercept", "arm[T.b]", "visit[T.Week 12]", "visit[T.Week 4]", "arm[T.b]:visit[T.Week 4]"]
TRUTH = {"mean": {**dict.fromkeys(TERMS, 0.2), "arm[T.b]:visit[T.Week 12]": 0.5}, "dispersion": {"phi": 1}}
TRUTH["correlation"] = {"alpha": 0.6}
CHANGE = {"by": "arm", "at": "visit=Week 12", "change_from": "visit=Baseline"}


def simulate(**flags):
    return gcr_cli.simulate(SPEC, DESIGN, truth=TRUTH, jobs=1, **flags)


def test_a_replicate_is_the_drawn_data_set_analysed_by_means():
    flags, tested = {"clusters": 30, "dropout": 0.4, "seed": 3}, {**CHANGE, "null": -0.5, "alternative": "greater"}
    (row,) = simulate(**flags, **tested, replicates=2)["contrasts"]
    (first,) = gcr_cli.means(SPEC, simulate(**flags).data, **tested)["contrasts"]
    assert row["truth"] == pytest.approx(0.5) and row["at"] == first["at"]
    assert abs(first["estimate"] - row["mean"]) == pytest.approx(row["sd"] / np.sqrt(2), rel=1e-5)


@pytest.mark.slow
def test_the_power_of_a_change_against_a_margin_is_that_of_the_t_test():
    (row,) = simulate(clusters=24, replicates=400, **CHANGE, null=-0.2, alternative="greater")["contrasts"]
    df, std_error = 2 * 22, np.sqrt(2 * 0.4 * 2 / 12)
    power = stats.nct.sf(stats.t.ppf(0.95, df), df, 0.7 / std_error)
    assert row["power"] == pytest.approx(power, abs=3 * np.sqrt(power * (1 - power) / 400))


def test_dropout_is_even_over_the_visits_in_order_of_time():
    drawn = simulate(clusters=100, dropout=0.3).data
    assert drawn.visit.value_counts()[VISITS].tolist() == [100, 85, 70]
    assert gcr_cli.check(SPEC, drawn)["missingness"]["n_gaps"] == 0


@pytest.mark.parametrize("count", [8, 10, 50])
def test_another_size_keeps_the_allocation(count):
    design = pd.DataFrame({"id": np.arange(40), "arm": np.arange(40) % 2})
    design[["u", "v"]] = np.random.default_rng(0).integers(2, size=(40, 2))
    spec = spec_for("gee", "gaussian", "independence", mean="y ~ u + v + arm", time=None)
    truth = {"mean": dict.fromkeys(["Intercept", "u", "v", "arm"], 0), "dispersion": {"phi": 1}}
    for seed in range(4):
        drawn = gcr_cli.simulate(spec, design, truth=truth, clusters=count, seed=seed).data
        assert (len(drawn), drawn.arm.astype(int).sum()) == (count, count / 2)


def test_a_pilots_terms_keep_their_basis_in_a_new_design(tmp_path):
    spec = spec_for("gee", "gaussian", "exchangeable", mean="real ~ arm + poly(t, 2) + scale(x)")
    pilot, design = gcr_cli.fit(spec, clustered()), clustered(1, 12).query("t < 4").drop(columns="real")
    wanted = gcr_cli.simulate(pilot, design).data.real
    assert_allclose(gcr_cli.simulate(spec, design, truth=pilot.to_dict()).data.real, wanted)
    pilot.save(tmp_path / "pilot.csv")
    assert has_code(gcr_cli.simulate(spec, design, truth=tmp_path / "pilot.csv"), "truth-basis")


@pytest.mark.parametrize(
    "flags, message",
    [
        ({"dropout": 20}, "write 0.2"),
        ({"by": "arm"}, "Add --replicates"),
        ({"null": 1, "replicates": 2}, "first --by column"),
        ({"by": "arm", "at": "visit=Week 8", "replicates": 2}, "Choose from 'Baseline'"),
    ],
)
def test_bad_requests(flags, message):
    with pytest.raises(gcr_cli.InputError, match=message):
        simulate(**flags)


def test_an_empty_response_needs_true_values():
    with pytest.raises(gcr_cli.InputError, match="--truth FILE"):
        gcr_cli.simulate(SPEC, DESIGN)


def test_another_size_keeps_the_sequences_of_a_crossover():
    cluster, period = np.indices((40, 2)).reshape(2, -1)
    design = pd.DataFrame({"id": cluster, "t": period, "drug": (cluster + period) % 2})
    spec = spec_for("gee", "gaussian", "independence", mean="y ~ t + drug")
    truth = {"mean": dict.fromkeys(["Intercept", "t", "drug"], 0), "dispersion": {"phi": 1}}
    for seed in range(4):
        drawn = gcr_cli.simulate(spec, design, truth=truth, clusters=12, seed=seed).data
        assert len(drawn.query("t == '0' and drug == '1'")) == 6


def test_a_pilot_of_another_model_or_with_other_arms():
    rows = clustered().assign(arm=lambda own: own.arm.mask(own.id % 3 == 0, "c"))
    spec = spec_for("gee", "binomial", "exchangeable")
    pilot = gcr_cli.fit(spec, rows).to_dict()
    assert not has_code(gcr_cli.simulate(spec, rows, truth=pilot), "truth-basis")
    assert has_code(gcr_cli.simulate({**spec, "link": "probit"}, rows, truth=pilot), "truth-basis")
    for model, flags in ((spec, {"truth": pilot}), (pilot, {})):
        with pytest.raises(gcr_cli.InputError, match="level 'c' of 'arm'"):
            gcr_cli.simulate(model, rows.query("arm != 'c'"), replicates=2, **flags)
