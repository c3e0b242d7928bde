"""Each release's folder in formats/ holds specs, the fits that it saved, and some of their predictions.

Never regenerate a file there.
"""

import json

import pandas as pd
import pytest
import yaml
from helpers import ROOT, has_code
from numpy.testing import assert_allclose

import gcr_cli

SAMPLES = sorted((ROOT / "tests" / "formats").glob("*/*.yaml"))


@pytest.mark.parametrize("spec", SAMPLES, ids=lambda path: f"{path.parent.name} {path.stem}")
def test_a_released_spec_and_its_saved_fit_give_what_they_gave(spec):
    table, saved = ROOT / "data" / yaml.safe_load(spec.read_text())["data"], spec.with_suffix(".json")
    wanted = pd.read_csv(spec.with_suffix(".csv"), index_col="row")
    found = gcr_cli.predict(saved, table, jobs=1)
    assert_allclose(found.predictions.set_index("row").loc[wanted.index, wanted.columns], wanted, rtol=1e-8)
    assert not has_code(found, "refitted")
    columns, estimates = ["estimate", "std_error"], pd.DataFrame(json.loads(saved.read_text())["estimates"])
    refitted = gcr_cli.fit(spec, table, jobs=1).estimates
    assert list(refitted.term) == list(estimates.term)
    assert_allclose(refitted[columns], estimates[columns], rtol=1e-5)


def test_a_saved_fit_keeps_the_degrees_of_freedom_of_its_correlation():
    saved = ROOT / "tests" / "formats" / "0.3.0" / "effective-df.json"
    wanted, found = json.loads(saved.read_text())["estimates"][-1], gcr_cli.test(saved)["tests"][-1]
    assert wanted["df"] < 20 and found["p_value"] == pytest.approx(wanted["p_value"])
