"""A Dask cluster gives the same result as one machine, however the rows are sharded."""

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY_ESTIMATOR, data, spec_for
from laws.cases import DATA, expected, plain_case, run
from laws.documents import assert_same
from laws.table import ONE_OF_EACH, estimators, verbs

import gcr_cli
from studies.dropout import GEE as DROPOUT_GEE
from studies.dropout import trial

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("dask")]
GEE = spec_for("gee", "gaussian", "independence")  # few iterations, each of which is a round trip


def one_piece(frame, folder):
    frame.to_parquet(folder / "data.parquet", index=False)
    return folder / "data.parquet"


def scattered(frame, folder):
    """Every cluster's rows lie in several files, and its label sends it to another shard."""
    frame = frame.assign(id=[f"c{number}" for number in frame.id])
    for part in range(2):
        frame[part::2].to_parquet(folder / f"part{part}.parquet", row_group_size=40, index=False)
    return folder


def sorted_by_arm(frame, folder):
    """Some pieces hold one level of the factor, and the last holds one row."""
    frame.sort_values("arm").to_parquet(folder / "data.parquet", row_group_size=len(frame) // 2 - 1, index=False)
    return folder / "data.parquet"


shardings = pytest.mark.parametrize("write", [one_piece, scattered, sorted_by_arm])


def assert_same_on_dask(verb, spec, path, scheduler):
    local = run(verb, spec, path)
    assert_same(run(verb, spec, path, scheduler=scheduler).to_dict(), local.to_dict())
    return local


@estimators()
def test_a_sharded_fit(key, scheduler, tmp_path):
    assert assert_same_on_dask("fit", EVERY_ESTIMATOR[key], scattered(DATA, tmp_path), scheduler).converged


@verbs(lambda verb: verb.other_data != "no fit")
def test_every_verb_on_a_data_set_that_can_be_sharded(verb, scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr("gcr_cli.diagnostics.influence.REFITTED", 2)  # each is a whole fit on the shards
    spec = {**GEE, "correlation": "~ 1 + same(family)"} if verb == "correlations" else GEE
    assert_same_on_dask(verb, spec, one_piece(DATA, tmp_path), scheduler)


@verbs(lambda verb: verb.spreads and not verb.slow)
@pytest.mark.parametrize("key", ONE_OF_EACH)
def test_refits_on_the_workers(key, verb, scheduler):
    assert run(verb, plain_case(key).fit, DATA, scheduler=scheduler).to_dict() == expected(key, verb).to_dict()


@shardings
def test_shards_whose_shares_are_all_0_or_1(write, scheduler, tmp_path):
    """One cluster alone has other shares, so no sharding can show them to every shard."""
    frame = DATA.dropna().assign(n=4, share=DATA.binary)
    frame.loc[frame.id == 1, "share"] = 0.25
    spec = spec_for("gee", "binomial", "independence", trials="n", mean="share ~ x + arm")
    local = assert_same_on_dask("fit", spec, write(frame, tmp_path), scheduler)
    counts = gcr_cli.fit(spec, frame.assign(share=4 * frame.share))
    np.testing.assert_allclose(local.estimates.estimate, counts.estimates.estimate, rtol=1e-6)


@shardings
def test_a_where_that_learns_from_all_rows(write, scheduler, tmp_path):
    spec = {**GEE, "where": "scale(w) > -0.5", "mean": "real ~ scale(x) + bs(when, df=4) + arm"}
    local = assert_same_on_dask("fit", spec, write(DATA, tmp_path), scheduler)
    assert local.n_obs == len(DATA[(DATA.w - DATA.w.mean()) / DATA.w.std() > -0.5].dropna())


@shardings
def test_a_where_on_a_level_that_one_cluster_holds(write, scheduler, tmp_path):
    frame = DATA.assign(site=np.where(DATA.id == 2, "rare", "usual"))
    local = assert_same_on_dask("fit", {**GEE, "where": 'site != "rare"'}, write(frame, tmp_path), scheduler)
    assert local.n_filtered == (DATA.id == 2).sum()


@shardings
def test_a_where_with_a_misspelt_level_is_refused(write, scheduler, tmp_path):
    spec, path, messages = {**GEE, "where": 'arm != "bb"'}, write(DATA, tmp_path), []
    for address in (None, scheduler):
        with pytest.raises(gcr_cli.InputError, match="'bb'") as refusal:
            gcr_cli.fit(spec, path, scheduler=address)
        messages.append(str(refusal.value))
    assert messages[0] == messages[1]


def test_times_whose_order_the_file_declares(scheduler, tmp_path):
    visits = ["screen", "base", "week 2", "week 10", "month 6", "end", "after"]
    frame = DATA.assign(visit=pd.Categorical.from_codes(DATA.t, visits, ordered=True))
    spec = {
        **GEE,
        "estimator": "pseudo-likelihood",
        "correlation": "~ 1",
        "transform": "hyperspherical",
        "time": "visit",
    }
    assert assert_same_on_dask("fit", spec, scattered(frame, tmp_path), scheduler).converged


@shardings
def test_aliased_columns_and_visits_named_in_text(write, scheduler, tmp_path):
    frame = DATA.assign(visit=[f"Week {4 * t}" for t in DATA.t])
    spec = {**GEE, "mean": "real ~ visit + arm:t", "time": "visit", "correlation": "exchangeable"}
    assert "aliased-column" in assert_same_on_dask("fit", spec, write(frame, tmp_path), scheduler).warning_codes


def with_row(**cells):
    return pd.concat([DATA.assign(id=DATA.id.astype(str)), DATA[:1].assign(**cells)], ignore_index=True)


def with_cells(name, cells, kind=str):
    """The data with a column of text in which some rows, by their positions, have other values."""
    column = DATA[name].map(kind, na_action="ignore").astype(object)
    column.iloc[list(cells)] = list(cells.values())
    return DATA.assign(**{name: column if kind is str else column.astype(float)})


def outcome(spec, path, **options):
    """The refusal, or the fit with its warnings."""
    try:
        return gcr_cli.fit({**GEE, **spec}, path, **options).to_dict()
    except gcr_cli.InputError as error:
        return {"refusal": str(error)}


LATE = [len(DATA) - 1, len(DATA) - 9, len(DATA) - 20, 60]  # rows in several clusters, which go to different shards
DAYS = pd.Timestamp("2021-03-01") + pd.to_timedelta(DATA.t + 20 * (DATA.id == 2), "D")
TWO_CENTRES = pd.concat([DATA.assign(centre=name, real=DATA.real + len(name)) for name in ("A", "BB")])
COPIES = pd.concat([DATA.assign(copy=k, real=DATA.real + k**2 * DATA.x * (DATA.t == 1)) for k in (1, 2, 3)])
ADQS = data("adqs")
ADAM = {"cluster": "USUBJID", "time": "AVISIT", "mean": "AVAL ~ TRTP + AVISIT"}
AWKWARD = {
    "total": (with_row(id="Total"), {}, "looks like a summary"),
    "level": (DATA, {"mean": 'real ~ x + I(arm == "bb")'}, "is never 'bb'"),
    "missing": (DATA, {"missing": "error"}, "'real' is missing, as in 2 rows"),
    "ties": (TWO_CENTRES, {"correlation": "ar1"}, "set `cluster: [centre, id]`"),
    "word among numbers": (with_cells("x", dict.fromkeys(LATE, "n.d.")), {}, "holds 'n.d.', which is not a number"),
    "infinite": (with_cells("x", dict.fromkeys(LATE, np.inf), float), {}, "'x' is infinite"),
    "negative weight": (with_cells("w", dict.fromkeys(LATE, -1), float), {"weights": "w"}, "is negative"),
    "top code": (with_cells("t", {LATE[0]: "9+"}), {"mean": "real ~ t", "time": None}, "t[T.9+]"),
    "word left out": (with_cells("t", {60: "end"}), {"mean": "real ~ t", "where": 't != "end"'}, "'term': 't'"),
    "decimal comma": (
        with_cells("w", {at: "1,5" if at == 60 else f"{at % 7 + 1},250" for at in range(len(DATA))}),
        {"mean": "real ~ w"},
        "'term': 'w'",
    ),
    "day first": (DATA.assign(day=DAYS.dt.strftime("%d/%m/%Y")), {"mean": "real ~ day"}, "'term': 'day'"),
    "lookalikes": (with_cells("arm", dict.fromkeys(np.flatnonzero(DATA.id == 2), "B")), {}, "similar-levels"),
    "imputations": (COPIES, {"time": None}, "Add `imputation: copy`"),
    "parameters": (ADQS, ADAM, "mixed-parameters"),
    "records": (ADQS, {**ADAM, "correlation": "ar1"}, 'PARAMCD == "HAMD17" and DTYPE != "LOCF" and ANL01FL'),
    "numbered visits": (ADQS, {**ADAM, "where": 'PARAMCD == "HAMD17" and DTYPE == ""'}, "[T.Week 2]"),
}


@pytest.mark.parametrize("frame, keys, words", AWKWARD.values(), ids=AWKWARD)
def test_refusals_and_warnings_are_the_same(frame, keys, words, scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr("gcr_cli.data.sharded_file.ShardedFile.n_shards", 5)
    frame.to_parquet(tmp_path / "data.parquet", row_group_size=len(frame) // 3, index=False)
    local = outcome(keys, tmp_path / "data.parquet")
    assert words in local.get("refusal", str(local))
    assert_same(outcome(keys, tmp_path / "data.parquet", scheduler=scheduler), local)


def test_a_last_row_of_sums_is_refused(scheduler, tmp_path):
    path = one_piece(with_row(id="all", real=DATA.real.sum(), x=DATA.x.sum()), tmp_path)
    for address in (None, scheduler):
        with pytest.raises(gcr_cli.InputError, match=f"row {len(DATA) + 1} holds the sum of all rows"):
            gcr_cli.fit(GEE, path, scheduler=address)


def test_warnings_and_their_tried_remedies_are_the_same(scheduler, tmp_path):
    rows = trial(np.random.default_rng(1), 500).dropna()
    rows = rows.assign(id=rows.id * 4.0 + 2**54, y=rows.y * (1 + rows.arm))
    local = assert_same_on_dask(
        "fit", {**DROPOUT_GEE, "mean": "y ~ visit * C(arm)"}, one_piece(rows, tmp_path), scheduler
    )
    assert local.warning_codes == ["rounded-ids", "heteroscedasticity", "informative-dropout"]
