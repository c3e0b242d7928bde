"""Which column `gcr init` takes for the response, and which for groupings inside the cluster."""

import inspect

import numpy as np
import pandas as pd
import pytest
import yaml

import gcr_cli
from gcr_cli.cli.init import init as command
from gcr_cli.data.data_input import DataInput
from gcr_cli.spec.spec import Spec
from gcr_cli.verbs.init.choices import Choices, Given
from gcr_cli.verbs.init.correlation import choose_correlation
from gcr_cli.verbs.init.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore::gcr_cli.GcrWarning")
UNIT, WEEK = np.divmod(np.arange(120), 6)


def noise(seed, size=120):
    return np.random.default_rng(seed).normal(size=size)


def visits(**columns):
    return pd.DataFrame({"id": UNIT, "week": WEEK, **columns})


def guess(frame, **given):
    """The likeliest response, the ids inside the cluster and the correlation, without a fit."""
    choices = Choices(Layout(DataInput(frame).table(Spec())), Given(**given))
    cluster = choices.cluster().grouping
    time = choices.time(cluster)
    response = choices.responses(cluster, time)[0]
    correlation = choose_correlation(cluster, choices.inner, time, response.profile)
    return response, {profile.name for profile in choices.inner_ids}, *correlation


@pytest.mark.parametrize(
    "rival",
    [
        {"p": noise(1, 6)[WEEK]},  # fixed by the time
        {"p": (noise(1, 20)[UNIT] + WEEK / 52).round(4)},  # an age
        {"p": np.sort(np.random.default_rng(1).choice([0.1, 0.3, 1, 3, 10], (20, 6))).ravel()},  # doses
        {"baseline_size": noise(1)},
    ],
)
def test_a_column_that_is_planned_or_background_is_no_response_wherever_it_stands(rival):
    for frame in (visits(**rival, q=noise(2)), visits(q=noise(2), **rival)):
        assert guess(frame)[0].profile.name == "q"


def test_a_name_settles_the_response_and_a_place_does_not():
    named = guess(visits(p=noise(1), outcome=noise(2), q=noise(3)))[0]
    assert named.profile.name == "outcome" and named.doubt is None
    with pytest.warns(gcr_cli.GcrWarning) as heard:
        text = gcr_cli.init(visits(p=noise(1), q=noise(2), r=noise(3), trait=noise(4, 20)[UNIT]))
    doubts = [str(found.message) for found in heard if found.message.code == "uncertain-response"]
    assert len(doubts) == 1 and "are 'p', 'q', 'r'. " in doubts[0] and "# UNSURE: The data do not show" in text


def pupils():
    """Twelve schools with two to five classes of four pupils."""
    counts = np.tile([2, 5, 3, 4], 3)
    group = np.repeat(np.arange(counts.sum()), 4)
    number = np.concatenate([np.arange(count) + 1 for count in counts])[group]
    school = np.repeat(np.arange(12), counts)[group]
    q = noise(1, 12)[school] + noise(2, 42)[group] + noise(3, len(group))
    return pd.DataFrame({"school": school, "q": q}), group, number


SCHOOLS, GROUP, NUMBER = pupils()


@pytest.mark.parametrize(
    ("name", "values", "shuffle"),
    [
        ("k", GROUP * 37 % 101 + 500, True),
        ("k", [f"t{group}" for group in GROUP], True),
        ("k", NUMBER, False),
        ("class", NUMBER, True),
        ("teacher_no", np.array(list("-ABCDF"))[NUMBER], True),
    ],
)
def test_a_grouping_inside_the_cluster_goes_to_the_correlation(name, values, shuffle):
    frame = SCHOOLS.assign(**{name: values})
    response, ids, correlation, _ = guess(
        frame.sample(frac=1, random_state=0) if shuffle else frame, cluster=["school"]
    )
    assert (response.profile.name, ids, correlation) == ("q", {name}, f"~ 1 + same({name})")


@pytest.mark.parametrize(
    "column",
    [
        {"class_size": 20 + NUMBER},
        {"class": np.array(["working", "middle", "upper"])[np.arange(168) % 3]},
        {"mother": np.arange(168) % 2},
        {"k": np.random.default_rng(0).poisson(2, 168)},
    ],
)
def test_a_covariate_is_no_grouping(column):
    assert guess(SCHOOLS.assign(**column), cluster=["school"])[1:3] == (set(), "~ 1")


def test_labels_that_start_again_in_an_inner_grouping_are_paired_with_it():
    frame = SCHOOLS.assign(**{"class": GROUP}, pupil=np.arange(168) // 2 % 2 + 1, term=np.arange(168) % 2)
    assert guess(frame, cluster=["school"])[2] == "~ 1 + same(class) + same(class):same(pupil)"


def test_an_inner_id_with_gaps_is_only_offered():
    frame = SCHOOLS.assign(teacher=np.where(GROUP == 3, np.nan, GROUP))
    _, ids, correlation, hint = guess(frame, cluster=["school"])
    assert (ids, correlation) == ({"teacher"}, "~ 1") and hint.endswith("~ 1 + same(teacher)")


def test_a_numeric_code_gives_way_to_its_text():
    frame = visits(k=UNIT % 3, kind=np.array(["b", "c", "a"])[UNIT % 3], y=noise(1))
    assert yaml.safe_load(gcr_cli.init(frame))["mean"] == "y ~ week + kind"


def test_python_takes_each_flag_as_a_keyword():
    flags = {parameter.name for parameter in command.params} - {"overrides", "quiet", "verbose", "debug"}
    assert flags <= set(inspect.signature(gcr_cli.init).parameters)
    frame, asked = visits(p=noise(1), q=noise(2), half=UNIT // 10, seat=UNIT % 10, turn=5 - WEEK), []
    spec = yaml.safe_load(gcr_cli.init(frame, response="q", cluster=["half", "seat"], time="turn"))
    assert (spec["cluster"], spec["time"], spec["mean"][:3]) == (["half", "seat"], "turn", "q ~")
    text = gcr_cli.init(frame, cluster="id", time="-", ask=lambda *question: asked.append(question) or "q")
    assert asked == [("Response", "p")] and "mean: q ~" in text and "\ntime:" not in text
    with pytest.raises(gcr_cli.StrictError, match="uncertain-cluster"):
        gcr_cli.init(WEAK, strict=True)
    assert "cluster: a" in gcr_cli.init(WEAK, strict=True, allow="uncertain-cluster")


WEAK = pd.DataFrame({"a": np.repeat([3, 8, 11, 17, 30], 6), "b": noise(4, 30)})
