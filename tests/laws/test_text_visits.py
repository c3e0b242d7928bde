"""Visits as numbers and as text give the same warnings and counts of dropout, or say what was skipped."""

import numpy as np
import pandas as pd
import pytest
from helpers import has_code, same_fit, warned
from numpy.testing import assert_allclose

import gcr_cli

NAMED, UNORDERED = ["Baseline", "Week 4", "Week 12", "Month 6"], ["start", "early", "late", "end"]
SPEC = {"estimator": "gee", "family": "gaussian", "cluster": "id", "time": "visit", "mean": "y ~ arm + day"}
SPEC["correlation"] = "exchangeable"


def make_rows():
    """Those with a high response leave."""
    rng, count = np.random.default_rng(0), 300
    y = rng.normal(size=(count, 1)) + rng.normal(size=(count, 4))
    stays = np.cumprod(np.column_stack([np.ones(count), rng.normal(size=(count, 3)) + y[:, :3] < 1.3]), axis=1)
    cluster, visit = np.nonzero(stays)
    return pd.DataFrame({"id": cluster, "arm": cluster % 2, "visit": visit, "day": visit, "y": y[cluster, visit]})


ROWS = make_rows()


def with_names(names, as_factor=False):
    visits = np.array(names)[ROWS.visit]
    return ROWS.assign(visit=pd.Categorical(visits) if as_factor else visits)


@pytest.mark.parametrize("as_factor", [False, True], ids=["text", "alphabetical factor"])
def test_counts_warnings_and_weights(as_factor):
    rows = with_names(NAMED, as_factor)
    found, wanted = (gcr_cli.check(SPEC, own)["missingness"] for own in (rows, ROWS))
    assert [row["time"] for row in found.pop("times")] == NAMED and wanted.pop("times")
    assert found == wanted and found["n_dropout"] > 100 and found["n_gaps"] == 0
    assert gcr_cli.fit(SPEC, rows).warning_codes == gcr_cli.fit(SPEC, ROWS).warning_codes == ["informative-dropout"]
    weighted = {**SPEC, "dropout": "~ previous(y)"}
    same_fit(gcr_cli.fit(weighted, rows), gcr_cli.fit(weighted, ROWS))


def test_an_unstructured_fit_with_dropout_and_its_means():
    spec = {**SPEC, "mean": "y ~ arm * C(visit)", "correlation": "unstructured", "dropout": "~ previous(y)"}
    found, wanted = (gcr_cli.means(spec, rows, by=["arm", "visit"]).means for rows in (with_names(NAMED), ROWS))
    assert list(found.visit[::2]) == NAMED
    assert_allclose(found[["estimate", "std_error", "n"]], wanted[["estimate", "std_error", "n"]], rtol=1e-6)


def test_names_without_an_order_say_what_was_skipped():
    rows = with_names(UNORDERED)
    checked = gcr_cli.check(SPEC, rows)
    assert checked["missingness"]["n_dropout"] is checked["missingness"]["n_gaps"] is None
    assert "`levels: {visit: [early, end, late, start]}`" in " ".join(repr(checked).split())
    fit = gcr_cli.fit(SPEC, rows)
    assert fit.warning_codes == ["visit-order"] and warned(fit, "informative dropout was skipped")
    assert warned(gcr_cli.diagnose(fit, subgroup="lag(day) == 1"), "do not allow for dropout")
    assert gcr_cli.fit({**SPEC, "levels": {"visit": UNORDERED}}, rows).warning_codes == ["informative-dropout"]


def test_levels_that_contradict_the_names_are_warned_of():
    fit = gcr_cli.fit({**SPEC, "levels": {"visit": [NAMED[-1], *NAMED[:-1]]}}, with_names(NAMED))
    assert has_code(fit, "visit-order") and warned(fit, "[Baseline, Week 4, Week 12, Month 6]")
