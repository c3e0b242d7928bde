"""`gcr init` on files that repeat a subject's rows: stacked imputations, and CDISC ADaM."""

import numpy as np
import pandas as pd
import pytest
import yaml

import gcr_cli
from gcr_cli import InputError

pytestmark = pytest.mark.filterwarnings("ignore::gcr_cli.GcrWarning")
PATIENT, VISIT = np.divmod(np.arange(60), 3)


def imputed(index, row_id=None, original=True, wide=False):
    random = np.random.default_rng(0)
    pain = 2 * random.normal(size=20)[PATIENT] + random.normal(size=60)
    copies = []
    for number in range(0 if original else 1, 3):
        filled = np.where(np.arange(60) % 7, pain, pain + random.normal(size=60) if number else np.nan)
        copy = pd.DataFrame({"patient": PATIENT, "visit": VISIT, "arm": PATIENT % 2, "pain": filled})
        if wide:
            copy = pd.DataFrame(filled.reshape(20, 3)).add_prefix("pain").assign(arm=np.arange(20) % 2)
        copies.append(copy.assign(**{index: number}, **({row_id: copy.index + 1} if row_id else {})))
    return pd.concat(copies, ignore_index=True)


def init(frame, **given):
    return yaml.safe_load(gcr_cli.init(frame, **given))


@pytest.mark.parametrize(
    ("index", "row_id", "original"),
    [(".imp", ".id", True), ("_IMPUTAT", None, False), ("_mi_m", "_mi_id", True), ("_mj", "_mi", False)],
)
def test_long_imputations(index, row_id, original):
    spec = init(imputed(index, row_id, original).sample(frac=1, random_state=0))
    assert (spec["imputation"], spec["cluster"], spec["time"]) == (index, "patient", "visit")
    assert spec["mean"] == "pain ~ visit + arm"


def test_jomo_names_the_cluster():
    spec = init(imputed("Imputation", "id").assign(clus=lambda own: own.patient // 2))
    assert (spec["imputation"], spec["cluster"], spec["correlation"]) == ("Imputation", "clus", "~ 1 + same(patient)")


@pytest.mark.parametrize(("row_id", "cluster"), [(".id", ".id"), (None, "row")])
def test_a_wide_row_is_one_cluster_in_every_imputation(row_id, cluster):
    frame = imputed(".imp", row_id, wide=True).assign(record_id=lambda own: own.index)
    spec = init(frame)
    assert (spec["cluster"], spec["mean"]) == (cluster, "y ~ occasion + arm")
    result = gcr_cli.fit(spec, frame, jobs=1).to_dict()
    assert (result["n_imputations"], result["n_clusters"]) == (2, 20)


def test_row_numbers_are_the_cluster_of_data_that_were_made_long_after_imputing():
    assert init(imputed(".imp").rename(columns={"patient": ".id"}))["cluster"] == ".id"


def test_an_index_that_only_the_rows_show_is_unsure_and_needs_over_two_values():
    text = gcr_cli.init(imputed("copy"))
    assert "\nimputation: copy" in text and "# UNSURE: Only the way" in text
    text = gcr_cli.init(imputed("copy", original=False))
    assert "\nimputation:" not in text


def test_imputations_that_cannot_be_used_are_refused():
    frame = imputed("_mi_m", "_mi_id")
    with pytest.raises(InputError, match="--time: '_mi_m' numbers the imputations"):
        init(frame, time="_mi_m")
    with pytest.raises(InputError, match="mi convert flong"):
        init(frame[(frame._mi_m == 0) | (frame._mi_id % 7 == 1)])
    with pytest.raises(InputError, match="side by side"):
        init(frame[:60].drop(columns="_mi_m").assign(_1_pain=1.0, _2_pain=2.0, _mi_miss=0))


def adam():
    """Subject 0 is outside the population. Every fifth misses week 12, and every fourth is seen twice in week 2."""
    random, rows = np.random.default_rng(0), []
    for subject, parameter in np.ndindex(24, 2):
        values = 3 * random.normal() + random.normal(size=6)
        records = [("Screening", -1, "", "Y"), ("Baseline", 0, "", "Y"), ("Week 2", 2, "", "Y"), ("Week 4", 4, "", "Y")]
        records += [("Week 12", 12, "" if subject % 5 else "LOCF", "Y")] + [("Week 2", 2, "", "")] * (subject % 4 == 0)
        rows += [
            {
                "USUBJID": f"S-{subject}",
                "SUBJID": subject,
                "SITEID": subject // 6,
                "TRT01PN": subject % 3,
                "TRT01P": ["Placebo", "Low", "High"][subject % 3],
                "ITTFL": "Y" if subject else "",
                "PARAMCD": ["SBP", "DBP"][parameter],
                "AVISITN": number,
                "AVISIT": visit,
                "AVAL": value,
                "BASE": values[1],
                "CHG": value - values[1],
                "DTYPE": derived,
                "ABLFL": "" if number else "Y",
                "ANL01FL": analysed,
            }
            for value, (visit, number, derived, analysed) in zip(values, records, strict=False)
        ]
    return pd.DataFrame(rows)


def test_adam_gives_one_observed_row_a_visit_of_one_parameter():
    frame = adam()
    text = gcr_cli.init(frame)
    spec = yaml.safe_load(text)
    assert (spec["cluster"], spec["time"], spec["mean"]) == ("USUBJID", "AVISIT", "AVAL ~ AVISIT + TRT01P + BASE")
    assert spec["levels"] == {"TRT01P": ["Placebo", "Low", "High"]} and "also has 'DBP'" in text.replace("\n# ", " ")
    wanted = frame.query("PARAMCD == 'SBP' and SUBJID > 0 and DTYPE == '' and ANL01FL == 'Y' and AVISITN > 0")
    got, by_hand = gcr_cli.fit(spec, frame, jobs=1), gcr_cli.fit({**spec, "where": None}, wanted, jobs=1)
    np.testing.assert_allclose(got.estimates.estimate, by_hand.estimates.estimate)


def test_adam_without_text_has_factors_and_finds_the_baseline_by_its_values():
    spec = init(adam().drop(columns=["AVISIT", "TRT01P", "ABLFL"]), response="CHG")
    assert spec["mean"] == "CHG ~ C(AVISITN) + C(TRT01PN) + BASE" and spec["where"].endswith("AVISITN > 0")


def test_adam_keeps_an_average_that_stands_for_a_visit():
    frame = adam().drop(columns="AVISITN")
    frame.loc[(frame.SUBJID == 4) & (frame.AVISIT == "Week 2") & (frame.ANL01FL == "Y"), "DTYPE"] = "AVERAGE"
    where = init(frame)["where"]
    assert '(missing(DTYPE) or DTYPE == "AVERAGE")' in where
    assert 'AVISIT != "Baseline"' in where and 'AVISIT != "Screening"' in where


def test_censored_times_are_refused():
    with pytest.raises(InputError, match="no model for censoring"):
        init(adam().assign(CNSR=0))
