"""matches(), great_circle(), and missing values in pair expressions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import model_data, same_fit
from relatives import BASE, covariates, families

import gcr_cli
from gcr_cli import InputError

DATA = families().dropna().reset_index(drop=True)
DATA = DATA.assign(father=DATA.father.where(DATA.father > 0))
PAIRS = [pair for rows in DATA.groupby("family").groups.values() for pair in itertools.combinations(rows, 2)]


def spec(expression):
    return {**BASE, "pairs": {"w": expression}, "correlation": "~ 1 + w"}


def values(expression, frame=DATA):
    return {key: found[1] for key, found in covariates(model_data(spec(expression), frame)).items()}


def test_matches():
    ids, fathers = DATA.id.tolist(), DATA.father.tolist()
    expected = {(j, k): ids[j] == fathers[k] or ids[k] == fathers[j] for j, k in PAIRS}
    assert values("matches(id, father)") == values("matches(father, id)", DATA.astype({"id": str})) == expected


def test_great_circle():
    """Against the angle between unit vectors, at the poles, across the date line and at the antipodes too."""
    north, east = np.array([[90, 0, 0, 51.5, -51.5, 40.7], [0, 179.5, -179.5, -0.1, 179.9, 286]])
    frame = pd.DataFrame({"family": 1, "y": range(6), "x": [1, 3, 2, 5, 4, 0], "north": north, "east": east})
    a, b = np.radians([north, east])
    points = np.column_stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])
    for (j, k), found in values("great_circle(north, east)", frame).items():
        angle = np.arctan2(np.linalg.norm(np.cross(points[j], points[k])), points[j] @ points[k])
        assert found == pytest.approx(6371 * angle, rel=1e-7)
    with pytest.raises(InputError, match="row 2: 'east' lies outside -90 to 90.*The order is great_circle"):
        values("great_circle(east, north)", frame)


@pytest.mark.parametrize(
    "expression",
    [
        "ifelse(either(missing(father)), 0, same(father))",
        "not either(missing(father)) and same(father)",
        "not (either(is.na(father)) or lag(father) > 0)",
        "ifelse(missing(same(father)), 0, same(father))",
        "pmax(same(father), 0, na.rm=TRUE)",
        "lag(father) %in% c(0)",
    ],
)
def test_a_missing_value_that_is_not_needed_drops_no_row(expression):
    assert values(expression) == {(j, k): DATA.father[j] == DATA.father[k] for j, k in PAIRS}


def test_rows_without_a_value_are_not_merged_with_those_of_a_value_of_their_own():
    unknown = gcr_cli.fit(spec("missing(same(father))"), DATA)
    same_fit(unknown, gcr_cli.fit(spec("either(missing(father))"), DATA))


def test_a_value_that_is_always_needed_drops_its_row():
    for expression in ("same(father)", "ifelse(same(father), 1, 0)", "ifelse(same(x), lag(father), 2 * lag(father))"):
        assert model_data(spec(expression), DATA).n_rows == DATA.father.notna().sum()


@pytest.mark.parametrize("expression", ["ifelse(same(x), 0, same(father))", "C(ifelse(same(x), 0, same(father)))"])
def test_a_pair_without_a_value(expression):
    with pytest.raises(
        InputError, match=r"'w' has no value for cluster .* row \d+ and row \d+, since 'father' is miss"
    ):
        gcr_cli.check(spec(expression), DATA)


def test_an_earlier_saved_fit_keeps_its_rows():
    complete = spec("ifelse(either(missing(father)), 0, same(father))")
    saved = gcr_cli.fit(complete, DATA).to_dict()
    del saved["encoding"]["scope"]["needs_pair_inputs"]
    assert gcr_cli.predict(saved, DATA, what="conditional").n_obs == DATA.father.notna().sum()
