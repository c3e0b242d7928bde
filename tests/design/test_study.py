"""The account of a study: its visits, and which columns determine which."""

import numpy as np
import pandas as pd
import pytest
from helpers import clustered, model_data, spec_for

from gcr_cli.design.clusters import LocalClusters
from gcr_cli.design.study import Study

NAMES = np.array(["screen", "base", "early", "middle", "late", "end", "after"])
DATA = clustered().assign(visit=lambda rows: NAMES[rows.t], post=lambda rows: (rows.t > 1) * 1)
SPEC = spec_for("gee", "gaussian", "exchangeable", mean="real ~ x + arm + visit + post")


@pytest.fixture(params=[10, 10_000], ids=["many batches", "one"])
def study_of(request):
    def make(spec, frame=DATA):
        data = model_data(spec, frame)
        return Study(data.model.plan, LocalClusters(data.design.batches(request.param)), None)

    return make


def test_attendance_is_that_of_a_cross_tabulation(study_of):
    study, table = study_of(SPEC), pd.crosstab(DATA.id, DATA.t) > 0
    assert study.visits.labels == list("0123456") and not study.attendance.has_repeats
    found = dict(zip(map(tuple, study.attendance.seen), study.attendance.counts, strict=True))
    assert found == table.value_counts().to_dict()


def test_text_visits_have_an_order_only_if_one_is_declared(study_of):
    assert not study_of({**SPEC, "time": "visit"}).visits.ordered
    visits = study_of({**SPEC, "time": "visit", "levels": {"visit": list(NAMES)}}).visits
    assert visits.ordered and visits.labels == list(NAMES)


def test_a_factor_follows_the_clock_even_if_the_model_does_not_use_that(study_of):
    assert study_of(SPEC).order_in_time("visit", sorted(NAMES)) == list(NAMES)
    assert study_of({**SPEC, "time": None}).order_in_time("visit", sorted(NAMES)) is None


def test_which_columns_determine_which(study_of):
    study = study_of(SPEC)
    assert study.lookup(["visit"], "post") == {(name,): float(at > 1) for at, name in enumerate(NAMES)}
    assert study.determines(["id"], "arm") and study.determines(["id", "t"], "x")
    assert not study.determines(["post"], "visit") and not study.determines(["visit", "arm"], "x")
