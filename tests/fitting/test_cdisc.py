"""CDISC analysis data work as they come: blank flags, several parameters, and visits that AVISITN orders."""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import yaml
from helpers import data, example, has_code, same_fit
from numpy.testing import assert_allclose

import gcr_cli
from gcr_cli import InputError

ROWS = data("adqs").assign(CHG=lambda rows: pd.to_numeric(rows.CHG))
SCORES = ROWS[ROWS.PARAMCD == "HAMD17"]
OBSERVED = SCORES[(SCORES.DTYPE == "") & (SCORES.ANL01FL == "Y")]
VISITS = ["Baseline", "Week 2", "Week 4", "Week 8", "End of Treatment"]
SPEC = {
    "estimator": "gee",
    "family": "gaussian",
    "cluster": "USUBJID",
    "time": "AVISIT",
    "mean": "AVAL ~ TRTP + AVISIT",
}
SERIAL = {**SPEC, "correlation": "ar1"}


def test_the_example_matches_nlme():
    """The values are those of gls() in nlme 3.1.162, with corSymm and varIdent."""
    fit = gcr_cli.fit(example("adam", std_errors="model"))
    expected = [10.40467, -0.5074494, 0.8567045, -0.0810307, -1.15316, -1.86692, -1.585636, -2.775237, -3.907435]
    assert_allclose(fit.estimates.estimate[:9], expected, atol=1e-4)
    assert (fit.n_obs, fit.warnings) == (216, [])


@pytest.mark.parametrize(
    "condition, kept",
    [
        ('DTYPE == ""', SCORES.DTYPE == ""),
        ('"" != DTYPE', SCORES.DTYPE != ""),
        ('DTYPE != "LOCF"', SCORES.DTYPE == ""),
        ('DTYPE %in% c("", "LOCF")', SCORES.DTYPE.notna()),
        ('ANL01FL == "Y"', SCORES.ANL01FL == "Y"),
        ('!(ABLFL == "Y")', SCORES.ABLFL == ""),
        ('ABLFL not in ["Y"] and missing(DTYPE)', (SCORES.ABLFL == "") & (SCORES.DTYPE == "")),
    ],
)
def test_a_blank_flag_is_a_value(condition, kept):
    result = gcr_cli.check({**SPEC, "mean": "AVAL ~ TRTP", "where": condition, "missing": "error"}, SCORES)
    assert (result.n_obs, result.n_filtered) == (kept.sum(), (~kept).sum())


def test_no_row_need_be_derived():
    assert gcr_cli.check({**SPEC, "where": 'DTYPE != "LOCF"'}, OBSERVED).n_obs == len(OBSERVED)
    assert gcr_cli.check({**SPEC, "where": 'DTYPE not in ["LOCF", "WOCF"]'}, SCORES).n_obs == (SCORES.DTYPE == "").sum()
    with pytest.raises(InputError, match="never 'LOFC'"):
        gcr_cli.check({**SPEC, "where": 'DTYPE != "LOFC"'}, SCORES)


def test_an_empty_cell_stays_unknown_in_other_data():
    rows = OBSERVED.assign(dtype=np.resize(["T1", "T2", None], len(OBSERVED)))[["AVAL", "TRTP", "BASE", "dtype"]]
    spec = {"family": "gaussian", "cluster": "BASE", "mean": "AVAL ~ TRTP", "where": 'dtype != "T1"'}
    result = gcr_cli.check(spec, rows)
    assert result.n_obs == (rows["dtype"] == "T2").sum() and has_code(result, "dropped-rows")


@pytest.mark.parametrize("form", ["text", "category", "xpt", "dta"])
def test_visits_follow_their_numbers(form, tmp_path):
    rows = OBSERVED.astype({"AVISIT": "category"}) if form == "category" else OBSERVED
    if form == "xpt":
        pyreadstat.write_xport(rows, rows := tmp_path / "adqs.xpt")
    if form == "dta":  # with alphabetical value labels
        OBSERVED.astype({"AVISIT": "category"}).to_stata(rows := tmp_path / "adqs.dta", write_index=False)
    listed = gcr_cli.fit({**SERIAL, "levels": {"AVISIT": VISITS}}, OBSERVED.drop(columns="AVISITN"))
    fit = gcr_cli.fit(SERIAL, rows)
    assert list(fit.estimates.term) == list(listed.estimates.term)
    same_fit(fit, listed)


def test_a_visit_that_new_rows_lack_is_still_a_step():
    fit = gcr_cli.fit(SERIAL, OBSERVED)
    rows = OBSERVED[OBSERVED.AVISITN.isin([2, 8])]
    for new in (rows, rows.drop(columns="AVISITN")):
        pairs = gcr_cli.predict(fit, new, what="pairs").predictions
        assert_allclose(pairs.correlation.unique(), fit.estimates.query("part == 'correlation'").estimate ** 2)


@pytest.mark.parametrize("where", [None, "AVISITN < 4 or AVISITN > 4", 'PARAMCD == "SDS"'])
def test_the_refusal_names_a_where_that_works(where):
    with pytest.raises(InputError, match="Duplicate times") as refusal:
        gcr_cli.fit({**SERIAL, "where": where}, ROWS)
    fit = gcr_cli.fit({**SERIAL, "where": re.search("`where: (.*?)`", str(refusal.value))[1]}, ROWS)
    assert fit.n_obs == ((4 if where and "4" in where else -1) != OBSERVED.AVISITN).sum()
    assert not has_code(fit, "mixed-parameters") and not has_code(fit, "carried-forward")


def test_parameters_and_carried_values_are_noticed_without_an_order():
    assert gcr_cli.check(SPEC, ROWS).warning_codes == ["mixed-parameters", "carried-forward"]
    chosen = {**SPEC, "mean": "AVAL ~ PARAMCD * TRTP", "where": 'DTYPE in ["", "LOCF"]'}
    assert gcr_cli.check(chosen, ROWS).warning_codes == []


def test_stacked_items_are_not_taken_for_centres():
    wide = OBSERVED[["USUBJID", "AVISITN", "AVAL"]].assign(other=OBSERVED.AVAL[::-1].to_numpy())
    spec = {**SERIAL, "time": "AVISITN", "mean": "y ~ AVISITN", "stack": {"columns": ["AVAL", "other"]}}
    with pytest.raises(InputError, match="Duplicate times") as refusal:
        gcr_cli.fit(spec, wide)
    changes = re.findall(r"`(\w+): (.*?)`", str(refusal.value))
    assert [key for key, _ in changes] == ["correlation", "where"]
    assert all(gcr_cli.fit({**spec, key: value}, wide).converged for key, value in changes)


def test_a_declared_order_against_the_numbers_is_noticed():
    rows = OBSERVED.assign(AVISIT=pd.Categorical(OBSERVED.AVISIT, VISITS[::-1], ordered=True))
    assert has_code(gcr_cli.check(SERIAL, rows), "level-order")


def test_sodium_is_a_parameter():
    rows = ROWS.replace({"PARAMCD": {"HAMD17": "NA", "SDS": "K"}})
    assert has_code(gcr_cli.check(SPEC, rows), "mixed-parameters")
    assert gcr_cli.check({**SPEC, "where": 'PARAMCD == "NA"'}, rows).n_obs == len(SCORES)


def test_imputed_records_are_kept():
    rows = SCORES[SCORES.ANL01FL == "Y"].replace({"DTYPE": {"LOCF": "MI"}})
    rows = pd.concat([rows.assign(_Imputation_=k, AVAL=rows.AVAL + k * (rows.DTYPE == "MI")) for k in (1, 2)])
    spec = yaml.safe_load(gcr_cli.init(rows))
    assert gcr_cli.check(spec, rows).n_obs == 60 * 4
    assert has_code(gcr_cli.check({**spec, "where": 'DTYPE == ""'}, rows), "identical-imputations")
