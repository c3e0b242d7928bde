"""relatedness(id, father, mother)."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, has_code, model_data, same_fit, warned
from relatives import BASE, PEDIGREE, covariates, families, nuclear, pair_correlations, recursion

import gcr_cli
from gcr_cli import InputError
from gcr_cli.design.relations.meaning import heritability_notes
from gcr_cli.numerics import kinship

DATA = families()
WITHIN = {**BASE, "pairs": {"rel": "relatedness(id, father, mother, family)"}}
# The lower triangle of 2 * kinship(1:12, FATHERS, MOTHERS), from the R package kinship2 1.9.6.1.
FATHERS, MOTHERS = [0, 0, 1, 1, 0, 3, 3, 5, 6, 6, 0, 9], [0, 0, 2, 2, 0, 4, 4, 4, 7, 8, 0, 10]
KINSHIP2 = [
    [0],
    [0.5, 0.5],
    [0.5, 0.5, 0.5],
    [0, 0, 0, 0],
    [0.5, 0.5, 0.75, 0.75, 0],
    [0.5, 0.5, 0.75, 0.75, 0, 0.75],
    [0.25, 0.25, 0.25, 0.5, 0.5, 0.375, 0.375],
    [0.5, 0.5, 0.75, 0.75, 0, 1, 1, 0.375],
    [0.375, 0.375, 0.5, 0.625, 0.25, 0.8125, 0.5625, 0.6875, 0.6875],
    [0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    [0.4375, 0.4375, 0.625, 0.6875, 0.125, 0.90625, 0.78125, 0.53125, 1.03125, 0.9375, 0],
]


@pytest.fixture(scope="module")
def fit():
    return gcr_cli.fit(PEDIGREE, DATA)


def changed(row, **values):
    frame = DATA.copy()
    frame.loc[row, list(values)] = list(values.values())
    return frame


def restarted(frame=DATA):
    """With ids from 1 in each family."""
    start = 9 * (frame.family - 1)
    return frame.assign(**{name: (frame[name] - start).clip(0) for name in ("id", "father", "mother")})


def test_kinship2():
    frame = pd.DataFrame({"id": range(1, 13), "father": FATHERS, "mother": MOTHERS, "family": 1, "y": range(12)})
    found = covariates(model_data({**PEDIGREE, "mean": "y ~ 1"}, frame))
    assert found == {(j, k + 1): [value] for k, row in enumerate(KINSHIP2) for j, value in enumerate(row)}


@pytest.mark.parametrize(("count", "size", "share"), [(30, 9, 0.7), (1, 150, 0.2), (3, 60, 1)])
def test_the_recursion(count, size, share):
    frame, rng = families(count, size, seed=size), np.random.default_rng(1)
    people, twice = np.flatnonzero(rng.random(len(frame)) < share), recursion(frame)
    low, high, values = kinship.relatedness(frame[["father", "mother"]].to_numpy() - 1, people)
    expected = {(a, b): twice(a + 1, b + 1) for a in people for b in people if a < b and twice(a + 1, b + 1)}
    assert dict(zip(zip(low, high, strict=True), values, strict=True)) == pytest.approx(expected, rel=1e-12)


def test_ancestors_count_whether_or_not_they_are_used():
    twice, spec = recursion(DATA), {**PEDIGREE, "where": "id % 9 != 4"}
    frame = DATA[DATA.id % 9 != 1].reset_index(drop=True)  # a founder needs no row
    frame = frame.assign(father=frame.father.where(frame.father > 0))
    data = model_data(spec, frame)
    assert data.n_rows == 25 * 6
    assert all(value == [twice(*frame.id[list(rows)])] for rows, value in covariates(data).items())


def test_order_labels_and_formats(fit, tmp_path):
    shuffled = DATA.sample(frac=1, random_state=1)
    named = shuffled.assign(**{name: shuffled[name].map(lambda n: f"p{n}" if n else "") for name in DATA.columns[:4]})
    same_fit(gcr_cli.fit(PEDIGREE, named), fit)
    floats = DATA.assign(father=DATA.father.where(DATA.father > 0), mother=DATA.mother.astype(str))
    floats.to_csv(tmp_path / "floats.csv", index=False)
    long = DATA.assign(**{name: (DATA[name] + 2**60) * (DATA[name] > 0) for name in ("id", "father", "mother")})
    long.to_parquet(tmp_path / "long.parquet")
    for file in ("floats.csv", "long.parquet"):
        same_fit(gcr_cli.fit(PEDIGREE, tmp_path / file), fit)


def test_ids_that_restart_get_a_remedy_that_works(fit):
    with pytest.raises(InputError, match=r"repeat the id '3' with different parents.*mother, FAMILY\)"):
        gcr_cli.fit(PEDIGREE, restarted())
    same_fit(gcr_cli.fit({**BASE, "pairs": {"rel": "relatedness(id, father, mother, family)"}}, restarted()), fit)
    alike = DATA.assign(id=DATA.index % 9 + 1, father=0, mother=0)
    with pytest.raises(InputError, match=r"both have the id '1'.*relatedness\(id, father, mother, family\)"):
        gcr_cli.fit(PEDIGREE, alike)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (changed(4, father=5), "row 5: '5' is their own parent"),
        (DATA.assign(father=[3, 0, 1, *DATA.father[3:]]), "loop of ancestry.*'1' in row 1 and '3' in row 3"),
        (changed(4, father=2, mother=2), "row 5: '2' is the father here, and the mother too.*selfing=TRUE"),
        (changed(4, father=2, mother=1), "is the father here, and the mother in row"),
        (pd.concat([DATA, DATA[4:5]]), "row 5 and row 226 repeat the id '5', and most people have one row"),
        (changed(13, father=1), r"different clusters, '1' and '2'.*Join the clusters '1' and '2', .*`cluster: 1`"),
    ],
)
def test_impossible_pedigrees(frame, words):
    with pytest.raises(InputError, match=words):
        gcr_cli.check(PEDIGREE, frame)


def test_selfing():
    frame = changed(4, father=2, mother=2)
    found = covariates(model_data({**BASE, "pairs": {"rel": "relatedness(id, father, mother, selfing=TRUE)"}}, frame))
    assert found[1, 4] == [1.0]


def test_only_relatives_in_use_must_share_a_cluster():
    child = pd.DataFrame({"family": [1], "id": [999], "father": [1], "mother": [11], "x": [0.0]})
    frame = pd.concat([DATA, child], ignore_index=True)
    assert gcr_cli.check(PEDIGREE, frame).n_obs == 200
    with pytest.raises(InputError, match="Join the clusters '1' and '2'"):
        gcr_cli.check(PEDIGREE, frame.assign(y=frame.y.mask(frame.id == 999, 0)))


def test_one_cluster_is_the_same_model(fit):
    one = gcr_cli.fit({**PEDIGREE, "cluster": 1}, DATA)
    np.testing.assert_allclose(one.estimates.estimate, fit.estimates.estimate, rtol=1e-5)


def test_repeated_measures():
    twice = pd.concat([DATA.assign(t=1), DATA.assign(t=2, y=DATA.y + DATA.x)], ignore_index=True)
    assert covariates(model_data({**PEDIGREE, "time": "t"}, twice))[8, 233] == [1.0]
    assert has_code(gcr_cli.check(PEDIGREE, twice), "repeated-ids")
    for spec in ({**PEDIGREE, "time": "t"}, {**PEDIGREE, "correlation": "~ 0 + rel + same(id)"}):
        assert not has_code(gcr_cli.check(spec, twice), "repeated-ids")
        assert warned(gcr_cli.check(spec, pd.concat([twice, twice[:1]])), "row 1 and row 451 repeat the id '1'")


def test_a_code_for_unknown_parents():
    assert has_code(gcr_cli.check({**PEDIGREE, "cluster": 1}, DATA.replace({"father": {0: -9}})), "doubtful-parent")


def test_a_subset_is_predicted_as_within_the_whole(fit):
    saved, whole = json.loads(json.dumps(fit.to_dict())), pair_correlations(fit, DATA)
    youngest = pair_correlations(saved, DATA[DATA.index % 9 > 5])
    assert len(youngest) == 75 and youngest == pytest.approx({key: whole[key] for key in youngest})


def test_other_families_with_the_same_ids_are_not_linked(fit):
    def alone(frame):
        twice, slope = recursion(frame), fit.estimates.estimate.iloc[-1]
        return pytest.approx({key: slope * twice(*key) for key in pair_correlations(fit, frame)})

    youngest = DATA[DATA.index % 9 > 5]
    relabelled, strangers = youngest.assign(family=youngest.family + 100), families(seed=5)
    strangers = strangers[strangers.index % 9 > 3]
    for frame in (relabelled, strangers):
        assert pair_correlations(fit, frame) == alone(frame)
        assert has_code(gcr_cli.predict(fit, frame, what="pairs"), "other-pedigree")


def test_drawn_data_keep_their_relatives(fit):
    def values(spec, frame):
        return sorted(covariates(model_data(spec, frame)).values())

    assert values(PEDIGREE, gcr_cli.simulate(fit, DATA).data) == values(PEDIGREE, DATA)
    copies, remedy = gcr_cli.simulate(fit, DATA, clusters=50), "relatedness(id, father, mother, family)"
    assert warned(copies, remedy)
    assert values({**BASE, "pairs": {"rel": remedy}}, copies.data) == sorted(2 * values(PEDIGREE, DATA))


def test_imputations(fit):
    stacked = pd.concat([DATA.assign(m=number) for number in (1, 2)])
    pooled = gcr_cli.fit({**PEDIGREE, "imputation": "m"}, stacked)
    np.testing.assert_allclose(pooled.estimates.estimate, fit.estimates.estimate, rtol=1e-6)
    assert gcr_cli.predict(pooled, stacked, what="conditional").n_obs == 450


def test_a_relatedness_that_the_fit_did_not_use():
    spec, text = {**BASE, "correlation": "~ 1"}, "relatedness(id, father, mother) == 0.5"
    count = sum(value == [0.5] for value in covariates(model_data(PEDIGREE, DATA)).values())
    assert gcr_cli.diagnose(spec, DATA, subgroup=text).subgroups.n_pairs.tolist() == [count]
    assert count in gcr_cli.correlations(spec, DATA, by=text).correlations.n_pairs.tolist()


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_dask(fit, scheduler, tmp_path):
    DATA.to_parquet(file := tmp_path / "rows.parquet", row_group_size=40)
    same_fit(gcr_cli.fit(PEDIGREE, file, scheduler=scheduler), fit)
    spec, text = {**BASE, "correlation": "~ 1"}, "relatedness(id, father, mother)"
    for options in ({"subgroup": f"{text} > 0.4"}, {"by": text}, {"subgroup": "matches(id, father)"}):
        here, there = (gcr_cli.diagnose(spec, file, scheduler=at, **options).subgroups for at in (None, scheduler))
        pd.testing.assert_frame_equal(here, there)
    spec = {**PEDIGREE, "std_errors": "jackknife"}
    same_fit(gcr_cli.fit(spec, file, scheduler=scheduler), gcr_cli.fit(spec, file))


@pytest.mark.parametrize(
    ("changes", "is_noted"),
    [
        ({"transform": "matrix-log"}, True),
        ({"transform": "matrix-log", "pairs": {"kinship": "lag(x)"}, "correlation": "~ kinship"}, True),
        ({"transform": "matrix-log", "correlation": "~ I(rel > 0) + lag(x)"}, False),
        ({}, False),
    ],
)
def test_the_note_on_heritability(changes, is_noted):
    assert bool(heritability_notes(model_data({**PEDIGREE, **changes}, DATA).model.plan)) == is_noted


def test_identical_twins_as_the_manual_writes_them():
    frame = pd.DataFrame({"id": [3, 4, 5, 6], "father": [1, 1, 3, 1], "mother": [2, 2, 0, 2], "mz": [1, 1, None, None]})
    frame = frame.assign(family=1, y=range(4), genome=[3, 3, 5, 6])
    for text, of_nephew in (
        ("ifelse(not either(missing(mz)) and same(mz), 1, relatedness(id, father, mother))", 0.25),
        ("ifelse(same(genome), 1, relatedness(genome, father, mother))", 0.5),
    ):
        found = covariates(model_data({**BASE, "mean": "y ~ 1", "pairs": {"rel": text}}, frame))
        assert (found[0, 1], found[0, 3], found[1, 2]) == ([1], [0.5], [of_nephew])


OUTBRED = nuclear()


def codes(spec, frame):
    return set(gcr_cli.check(spec, frame)["warning_codes"]) & {"doubtful-parent", "unmatched-ids", "inbreeding"}


def spelt(frame, **prefixes):
    return frame.assign(
        **{name: (text + frame[name].astype(str)).where(frame[name] > 0) for name, text in prefixes.items()}
    )


@pytest.mark.parametrize(("father", "mother"), [(9999, 8888), (5000, 6000)])
def test_codes_that_became_parents(father, mother):
    frame = OUTBRED.replace({"father": {0: father}, "mother": {0: mother}})
    with pytest.raises(
        InputError, match=r"independent. If '\d+' and '\d+' stand for an unknown.* Otherwise join"
    ) as stop:
        gcr_cli.check(PEDIGREE, frame)
    assert "restart" not in str(stop.value)
    for spec in ({**PEDIGREE, "cluster": 1}, WITHIN):
        assert all(warned(gcr_cli.check(spec, frame), f"The parent '{code}' has no row") for code in (father, mother))


def test_parents_who_rightly_have_no_rows():
    children = OUTBRED[OUTBRED.father > 0].assign(id=np.arange(1, 91))
    named = spelt(children.assign(father=children.family, mother=children.family), father="F", mother="M")
    for frame in (OUTBRED, OUTBRED[OUTBRED.father > 0], named, named.assign(mother=0)):
        assert not codes(PEDIGREE, frame) and not codes({**PEDIGREE, "cluster": 1}, frame)
    assert not codes(WITHIN, children.assign(id=children.index % 5 + 1, father=1, mother=2))
    assert not codes({**PEDIGREE, "cluster": 1}, children.assign(father=500 + children.family % 3, mother=0))


@pytest.mark.parametrize(
    ("prefixes", "words"),
    [
        ({"father": "p", "mother": "p"}, "row 3: the parent 'p1' in 'father' has no row, but row 1 .* capitals"),
        ({"father": "P", "mother": "p"}, "'p2' in 'mother' .* cuts 30 parents off"),
        ({}, "with another prefix, as 'P1'"),
    ],
)
def test_parents_spelt_unlike_their_rows(prefixes, words):
    with pytest.raises(InputError, match=words):
        gcr_cli.check(PEDIGREE, spelt(OUTBRED, id="P", **prefixes))


def test_parents_who_may_have_other_ids():
    frame = spelt(OUTBRED, id="P", father="P", mother="P")
    assert codes(PEDIGREE, frame.replace({"father": {"P1": "p1"}})) == {"unmatched-ids"}
    assert codes(PEDIGREE, OUTBRED.assign(id=OUTBRED.id + 1000)) == {"unmatched-ids"}
    new = frame[2:5].assign(id=["a", "b", "c"], father="p1")
    assert warned(gcr_cli.predict(gcr_cli.fit(PEDIGREE, frame), new, what="pairs"), "the fitted pedigree has 'P1'")


def test_a_family_column_that_cuts_links():
    sibships = OUTBRED.assign(family=OUTBRED.family.where(OUTBRED.father > 0, OUTBRED.id + 100))
    with pytest.raises(InputError, match=r"under another 'family'.*write relatedness\(id, father, mother\),"):
        gcr_cli.check(WITHIN, sibships)
    assert not codes(WITHIN, restarted()[DATA.id % 18 != 1]) - {"inbreeding"}


def test_inbreeding():
    twice = recursion(DATA)
    mean = np.mean([twice(person, person) - 1 for person in DATA.dropna().id])
    assert warned(gcr_cli.check(PEDIGREE, DATA), f"mean inbreeding coefficient of {mean:.2f}")


def test_predictions_refuse_relatives_in_different_clusters(fit):
    frame = pd.concat([DATA, pd.DataFrame({"family": [1], "id": [999], "father": [1], "mother": [11], "x": [0.0]})])
    for what in ("conditional", "pairs"):
        with pytest.raises(InputError, match="Join the clusters '1' and '2', by giving them one label.$"):
            gcr_cli.predict(fit, frame, what=what)
    assert gcr_cli.predict(fit, frame).n_obs == len(frame)
    one = gcr_cli.fit({**PEDIGREE, "cluster": "herd"}, OUTBRED.assign(herd="a"))
    with pytest.raises(InputError, match="different clusters"):
        gcr_cli.predict(one, OUTBRED[2:3].assign(id=999, herd="b").drop(columns="y"), what="conditional")


@pytest.mark.parametrize("cluster", ["family", 1])
def test_blank_parents_of_a_fitted_person_come_from_the_fit(cluster):
    whole = OUTBRED.assign(y=OUTBRED.y.mask(OUTBRED.id == 4))
    fit, new = gcr_cli.fit({**PEDIGREE, "cluster": cluster}, whole), whole[3:4] if cluster == 1 else whole[:10]
    blank = new.assign(father=new.father.mask(new.id == 4), mother=new.mother.mask(new.id == 4, 0))
    found, expected = (gcr_cli.predict(fit, frame, what="conditional") for frame in (blank, new))
    np.testing.assert_allclose(found.predictions.conditional, expected.predictions.conditional)
    assert warned(found, "taken from the fit") and not has_code(expected, "other-pedigree")


def test_repeated_measures_need_a_term_and_take_no_dropout_model():
    twice = pd.concat([OUTBRED.assign(t=1), OUTBRED.assign(t=2, y=OUTBRED.y + OUTBRED.x)[5:]], ignore_index=True)
    spec = {**PEDIGREE, "time": "t"}
    for terms in ("rel", "rel + same(t)", "ifelse(same(id), 1, rel)"):
        assert warned(gcr_cli.check({**spec, "correlation": f"~ 0 + {terms}"}, twice), f"{terms} + same(id)`")
    for term in ("same(id)", "same(x)"):  # x, too, tells the people of a family apart
        assert not has_code(gcr_cli.check({**spec, "correlation": f"~ 0 + rel + {term}"}, twice), "no-person-term")
    del spec["transform"]
    with pytest.raises(InputError, match="needs one series in each cluster.*Remove `dropout`"):
        gcr_cli.check({**spec, "estimator": "gee", "dropout": "~ previous(y)"}, twice)


def test_siblings_as_the_manual_writes_them():
    manual, text = (ROOT / "docs" / "heritability.md").read_text("utf-8"), spelt(OUTBRED, mother="P")
    blank, start = OUTBRED.assign(mother=OUTBRED.mother.where(OUTBRED.mother > 0)), "not either(missing(mother)) and "
    for form, frames in {
        start + "same(mother) and both(mother != 0)": (OUTBRED, blank),
        start + 'same(mother) and both(mother != "0")': (text.fillna("0"), text.fillna("0", limit=9)),
        "matches(mother, mother)": (blank, text),
    }.items():
        assert f"`{form}`" in manual
        for frame in frames:
            found = covariates(model_data({**BASE, "pairs": {"rel": form}}, frame))
            assert len(found) == 300 and all(value == [first % 5 > 1] for (first, _), value in found.items())
