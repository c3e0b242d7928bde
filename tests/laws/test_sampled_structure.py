"""Means are the same at every size: a sample of the rows shows their structure, and no average is taken over it."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, spec_for
from laws.documents import assert_same

import gcr_cli
from gcr_cli.tables.shared_values import SharedValues


def make_data():
    rows = clustered(3, 400).query("t < 5").groupby("id").filter(lambda own: len(own) > 1).reset_index(drop=True)
    age = np.random.default_rng(0).uniform(20, 60, 400)[rows.id]
    last = rows.index == len(rows) - 1
    return rows.assign(
        age=age,
        old=np.where(age > 45, "yes", "no"),
        t2=rows.t**2,
        nearly_t2=rows.t**2 * (1 - last) + last * (rows.t != 1),
        site=[f"s{number % 12}" for number in rows.id],
        region=np.where((rows.id % 12 < 5) ^ last, "north", "south"),
        now=age + rows.t - 5 * last,
        rare=np.where(last, "rare", "usual"),
    )


DATA = make_data()


@pytest.mark.parametrize(
    "terms, options",
    [
        ("arm * (t + t2)", {"by": ["arm", "t"]}),
        ("arm + t + nearly_t2", {"by": "t"}),
        ("arm + age + old", {"by": "age", "at": "age=30,44.9,50"}),
        ("arm + now", {"by": "now", "at": "now=40"}),
        ("x + region / site", {"by": "region"}),
        ("x + rare", {"by": "rare", "weights": "equal"}),
        ("arm + I(age > 59.5)", {"by": "age"}),
        ("arm * x", {"by": "arm", "at": "x=9", "weights": "proportional"}),
    ],
    ids=["tie", "tie that one row breaks", "step", "one fall", "nest", "rare level", "rare group", "range"],
)
def test_a_small_sample_changes_nothing(terms, options, monkeypatch):
    spec = spec_for("gee", "gaussian", "independence", mean=f"real ~ {terms}", link="identity", std_errors="model")
    fit = gcr_cli.fit(spec, DATA)
    whole = gcr_cli.means(fit, DATA, **options).to_dict()
    monkeypatch.setattr("gcr_cli.data.sample.SAMPLED_ROWS", 100)
    monkeypatch.setattr("gcr_cli.data.sample.SAMPLED_CLUSTERS", 150)
    monkeypatch.setattr("gcr_cli.data.sample.ROWS_A_VALUE", 2)
    monkeypatch.setattr("gcr_cli.data.sample.MOST_NUMBERS", 70)
    assert_same(gcr_cli.means(fit, DATA, **options).to_dict(), whole)


def test_many_shared_values_keep_each_spelling_and_every_count():
    names = [*(f"{number}.5" for number in range(5000)), "n.d.", "1,5", "007"]
    parts = [
        SharedValues(names[start::2], np.full(len(names[start::2]), 2), np.arange(start, len(names), 2), {})
        for start in (0, 1)
    ]
    merged = SharedValues.merged(parts)
    assert len(merged.names) < 2010 and {"n.d.", "1,5", "007"} <= set(merged.names)
    assert merged.counts.sum() == 2 * len(names) and merged.first_of(["007", "n.d."]) == (5000, "n.d.")


def test_a_weekday_moves_with_many_days():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(np.arange(6), 90), "day": np.tile(np.arange(90), 6)})
    rows = rows.assign(weekday=[f"d{day % 7}" for day in rows.day], y=3.0 * (rows.day % 7 == 6) + rng.normal(size=540))
    spec = {"estimator": "gee", "family": "gaussian", "cluster": "id", "time": "day", "mean": "y ~ day + weekday"}
    fit = gcr_cli.fit(spec, rows)
    predicted = gcr_cli.predict(fit, rows.iloc[[3, 6]]).predictions["mean"]
    np.testing.assert_allclose(gcr_cli.means(fit, rows, by="day", at="day=3,6").means.estimate, predicted)
