"""Stacked imputations are recognised by their content, and visits, eyes and raters are not taken for them."""

import numpy as np
import pandas as pd
import pytest
from helpers import data, has_code, warned

import gcr_cli
from gcr_cli import InputError
from gcr_cli.design.rows.stacked import find_imputation_index
from gcr_cli.tables.options import ReadOptions
from gcr_cli.tables.read import read_table

MICE = data("btheb_imputed").query("`.imp` <= 5").drop(columns=".id").rename(columns={".imp": "k"})
SPEC = {"estimator": "gee", "family": "gaussian", "cluster": "id", "time": "month", "mean": "bdi ~ pre + treatment"}


def index_of(rows):
    return find_imputation_index(read_table(rows, ReadOptions()))


def imputed(rows, name, count):
    """Copies in which a fifth of one column is drawn afresh."""
    rng = np.random.default_rng(0)
    lost = rng.random(len(rows)) < 0.2
    copies = [rows.assign(**{name: np.where(lost, rng.permutation(rows[name]), rows[name])}) for _ in range(count)]
    return pd.concat([copy.assign(k=number) for number, copy in enumerate(copies, 1)])


@pytest.mark.parametrize(
    "rows",
    [
        MICE,
        MICE[MICE.k > 0],
        MICE[MICE.k > 0].sort_values(["id", "month", "k"]),
        MICE[MICE.k > 0].sample(frac=1, random_state=0),
        MICE[MICE.k < 3],
        MICE[MICE.k > 0].assign(row=lambda rows: np.arange(len(rows)), label=lambda rows: "m" + rows.k.astype(str)),
    ],
    ids=["with the original", "without", "interleaved", "shuffled", "two", "row numbers"],
)
def test_any_layout_under_any_name(rows):
    assert index_of(rows) == "k"
    assert warned(gcr_cli.check(SPEC, rows), "Add `imputation: k`")
    assert not has_code(gcr_cli.check({**SPEC, "where": "k == 2"}, rows), "stacked-imputations")
    with pytest.raises(InputError, match="set `imputation: k`"):
        gcr_cli.fit({**SPEC, "correlation": "ar1"}, rows)


@pytest.mark.parametrize("name", ["resp", "smoke"])
def test_a_binary_response_or_covariate(name):
    spec = {"family": "binomial", "cluster": "id", "mean": "resp ~ age + smoke"}
    assert warned(gcr_cli.check(spec, imputed(data("ohio"), name, 5)), "Add `imputation: k`")


def test_an_index_among_the_cluster_columns_needs_a_telling_name():
    rows = MICE.rename(columns={"k": "Imputation"})
    assert warned(gcr_cli.check({**SPEC, "cluster": ["Imputation", "id"]}, rows), "Add `imputation: Imputation`")


def repeated(count, draw):
    rng, subjects = np.random.default_rng(1), 400
    rows = pd.DataFrame({"id": np.repeat(np.arange(subjects), count), "k": np.tile(np.arange(count) + 1, subjects)})
    return rows.assign(
        age=rng.uniform(20, 60, subjects)[rows.id], y=draw(rng, rng.normal(size=subjects)[rows.id], rows.k)
    )


@pytest.mark.parametrize(
    "rows",
    [
        repeated(6, lambda rng, subject, _: (subject + rng.normal(size=len(subject)) > 2.7) * 1),
        repeated(6, lambda _, subject, visit: (subject + visit / 10 > 0.8) * 1),
        repeated(2, lambda rng, subject, _: (subject + 0.1 * rng.normal(size=len(subject)) > 0) * 1),
        repeated(4, lambda rng, subject, _: np.round(4 * subject + 0.5 * rng.normal(size=len(subject)))),
        repeated(5, lambda rng, subject, _: rng.poisson(9, len(subject)) * (subject > 0)),
    ],
    ids=["rare events", "a lasting state", "two eyes", "four raters", "many zeros"],
)
def test_repeated_measures_are_no_imputations(rows):
    assert index_of(rows) is None
    assert not gcr_cli.check({"family": "gaussian", "cluster": "id", "mean": "y ~ age"}, rows).warnings


def test_an_index_of_labels():
    rows = MICE[MICE.k > 0].assign(k=lambda rows: "set " + rows.k.astype(str))
    assert warned(gcr_cli.check(SPEC, rows), "Replace its labels by the numbers 1 to 5")


def test_a_visit_is_no_index_although_some_values_were_carried_forward():
    rows = repeated(4, lambda rng, subject, _: subject + (subject < 1) * rng.normal(size=len(subject)))
    assert index_of(rows) == "k" and index_of(rows.rename(columns={"k": "visit"})) is None


def test_a_folder_that_is_partitioned_by_the_index(tmp_path):
    rows = MICE[MICE.k < 3].rename(columns={"k": ".imp"})
    rows.to_parquet(tmp_path / "rows", partition_cols=[".imp"], index=False)
    assert gcr_cli.check({**SPEC, "imputation": ".imp"}, tmp_path / "rows").n_imputations == 2
