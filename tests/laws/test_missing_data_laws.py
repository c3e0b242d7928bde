"""The laws for `dropout` and for weights by row. `dropout` needs data of its own, in which no one returns."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from laws.cases import CheckedFit, run
from laws.documents import assert_same, edited
from laws.table import VERBS
from laws.test_coding import CODED, free_of_the_coding
from laws.test_dask import assert_same_on_dask, scattered
from laws.test_order_and_labels import as_in_the_original
from laws.test_subsets import ACCOUNTS
from laws.test_units import GRAMS, IN_THE_NEW_UNIT, in_the_old_unit

import gcr_cli
from studies.dropout import GEE, trial


def make_data(patients=44):
    rng = np.random.default_rng(5)
    rows = trial(rng, patients).rename(columns={"visit": "t"})
    rows = rows.assign(x=rng.normal(size=patients)[rows.id], arm=np.array(list("abc"))[rows.id % 3])
    return rows.assign(fold=rows.id // 2 % 2, family=rows.t // 2, k=1.0 + (rows.id + rows.t) % 3 * (rows.id > 20))


PLANNED = make_data()
SEEN = PLANNED.dropna().reset_index(drop=True)
BASE = {**GEE, "time": "t", "mean": "y ~ t + x + arm"}
SPECS = {
    "dropout": {**BASE, "correlation": "exchangeable", "dropout": "~ previous(y) + x"},
    "row weights": {**BASE, "weights": "k", "std_errors": "cr2"},
}
APPLY = {
    "dropout": [name for name in VERBS if name not in ("scan", "subgroup", "draw", "replicates", "influence")],
    "row weights": ["fit", "test", "effects", "means", "subgroup"],
}
each = pytest.mark.parametrize("key, verb", [(key, verb) for key in SPECS for verb in APPLY[key]])
OF_THE_BASIS = ["covariance", "df_state"]


@cache
def case(key, variant="plain"):
    spec, rows = SPECS[key], SEEN
    if variant == "shuffled":
        rows = SEEN.sample(frac=1, random_state=1)
    elif variant == "rescaled":
        rows = SEEN.assign(x=SEEN.x * GRAMS)
    elif variant == "recoded":
        spec = {**spec, "mean": spec["mean"].replace("arm", "C(arm, contr.sum)"), "levels": {"arm": ["c", "a", "b"]}}
    elif variant == "planned":
        rows = pd.concat([SEEN, PLANNED[PLANNED.y.isna()]], ignore_index=True)
    return CheckedFit(spec, rows)


@cache
def wanted(key, verb):
    return case(key).result(verb)


@each
def test_rows_in_any_order(key, verb):
    shuffled = case(key, "shuffled")
    assert_same(
        as_in_the_original(shuffled.result(verb), shuffled.data),
        wanted(key, verb).to_dict(),
        but=["provenance", "df_state"],
    )


@each
def test_a_spec_is_its_saved_fit(key, verb):
    assert_same(run(verb, SPECS[key], SEEN).to_dict(), wanted(key, verb).to_dict(), but=["warnings"])


@each
def test_another_unit(key, verb):
    found = edited(case(key, "rescaled").result(verb).to_dict(), in_the_old_unit)
    assert_same(found, wanted(key, verb).to_dict(), but=[*IN_THE_NEW_UNIT, *OF_THE_BASIS])


@each
def test_another_reference_level(key, verb):
    found, plain = (
        edited(own.to_dict(), free_of_the_coding) for own in (case(key, "recoded").result(verb), wanted(key, verb))
    )
    assert_same(found, plain, but=[*CODED, *OF_THE_BASIS])


@pytest.mark.parametrize("verb", [name for name in APPLY["dropout"] if not VERBS[name].by_row])
def test_the_rows_of_missed_visits_change_nothing(verb):
    assert_same(case("dropout", "planned").result(verb).to_dict(), wanted("dropout", verb).to_dict(), but=ACCOUNTS)


def test_a_weight_of_two_counts_a_cluster_twice_under_dropout():
    spec = {**SPECS["dropout"], "moments": "geepack", "weights": "w"}
    twice = pd.concat([SEEN, SEEN[SEEN.id < 15].assign(id=SEEN.id + 100)]).assign(w=1)
    for verb in ("fit", "effects"):
        one, other = (run(verb, spec, rows).to_frame() for rows in (SEEN.assign(w=1 + (SEEN.id < 15)), twice))
        np.testing.assert_allclose(one.estimate, other.estimate, rtol=1e-6)


@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("key", SPECS)
@pytest.mark.slow
def test_on_dask(key, scheduler, tmp_path):
    assert assert_same_on_dask("fit", SPECS[key], scattered(SEEN, tmp_path), scheduler).converged


@pytest.mark.xdist_group("dask")
@pytest.mark.slow
def test_the_warning_about_leaving_on_dask(scheduler, tmp_path):
    local = assert_same_on_dask("fit", BASE, scattered(make_data(400), tmp_path), scheduler)
    assert any("`dropout: ~ previous(y)" in warning for warning in local.warnings)


def test_the_saved_file_serves(tmp_path):
    SEEN.to_csv(tmp_path / "data.csv", index=False)
    gcr_cli.fit(SPECS["dropout"], tmp_path / "data.csv").save(tmp_path / "fit.json")
    assert_same(run("effects", tmp_path / "fit.json", None).to_dict(), wanted("dropout", "effects").to_dict())
