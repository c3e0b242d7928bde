"""Sums by class of rows equal sums that visit every pair."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, spec_for

import gcr_cli
from gcr_cli import limits
from gcr_cli.diagnostics import pair_sums
from gcr_cli.diagnostics.row_classes import RowClasses

DATA = clustered(5, 45, (2, 25)).assign(site=lambda rows: rows.id // 3, period=lambda rows: rows.t // 9)
SPECS = {"gee": spec_for("gee", "binomial", "exchangeable", weights="w"), "qelr": spec_for("qelr", "binomial", "~ 1")}
QUESTIONS = [
    {"subgroup": "same(family)"},
    {"subgroup": "same(family) and not same(period)"},
    {"by": "lag(period)"},
    {"by": "pair(period)"},
    {"subgroup": "same(period)", "within": "site"},
]


def one_class_a_row(split, inputs, starts, apart=(), unpaired=()):
    return RowClasses(split, inputs, starts, [np.arange(starts[-1])], unpaired)


@pytest.mark.parametrize("question", QUESTIONS, ids=str)
@pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)
def test_merging_rows_changes_no_sum(spec, question, monkeypatch):
    frame = DATA if spec["estimator"] == "gee" else DATA.groupby("id").sample(frac=0.3, random_state=0)
    merged = gcr_cli.diagnose(spec, frame, **question).subgroups
    monkeypatch.setattr(pair_sums, "RowClasses", one_class_a_row)
    apart = gcr_cli.diagnose(spec, frame, **question).subgroups
    columns = ["subgroup", "n_pairs", "n_groups", "fitted", "residual", "std_error", "uncorrected_std_error"]
    pd.testing.assert_frame_equal(merged[columns], apart[columns], rtol=1e-8)


def test_only_pairs_that_are_visited_count_toward_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "PAIRS_VISITED", 1000)
    sizes = DATA.groupby("family").size()
    found = gcr_cli.diagnose(SPECS["gee"], DATA, subgroup="same(family)").subgroups.n_pairs[0]
    assert found == (sizes * (sizes - 1) // 2).sum() > 1000
    with pytest.raises(gcr_cli.InputError, match="Pairs to diagnose one by one"):
        gcr_cli.diagnose(SPECS["gee"], DATA, subgroup="lag(when) < 2")
