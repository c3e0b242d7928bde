"""A DataFrame has one hash under pandas 2 and 3, and the hashes that version 0.2.0 saved still match it."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from gcr_cli.data.frame_hash import earlier_hashes, frame_sha256

DAYS = pd.to_datetime(["2024-01-01", None, "2024-03-31"])
MIXED = pd.DataFrame(
    {
        "text": ["a", None, "é"],
        "day": DAYS,
        "arm": pd.Categorical(["b", "a", None], ["b", "a"]),
        "x": [0.5, np.nan, 2],
        "n": [1, 2, 3],
    }
)
FRAMES = {
    "mixed": MIXED,
    "indexed": MIXED.set_index(["text", "day"]),
    "zoned times": pd.DataFrame({"d": DAYS.tz_localize("UTC")}),
    "durations": pd.DataFrame({"d": pd.to_timedelta(["1 days", None])}),
    "from Python dates": pd.DataFrame({"d": pd.to_datetime([date(2024, 1, 1), None])}),
    "categories of dates": pd.DataFrame({"d": pd.Categorical(DAYS)}),
}
# What version 0.2.0 gave under pandas 2.2.2 and under pandas 3.1.2.
RELEASED = {
    "mixed": (
        "4132868781db268a514d054e93e5644b6bf537cbd7dbd96f6e961e254ea2c00c",
        "f9624de3dda4069aeab26cc78ac38005901aa3458cee95d6b880174fe9bed4e0",
    ),
    "indexed": (
        "76e95e96b8f691db2cc9f07377c0c8f975d4de77a82aa5f5b6d4129701ef6251",
        "af1a691c0a7f834be43f8947185fa2c20ba3fd0a52ba552cb046fff9361ce214",
    ),
    "zoned times": (
        "a15e5e912894c085dfc3ad309a08b3268bb055717b2d233fd4b099668ccad00b",
        "c64d4a979ca1872e6291ef166e8200dcc2072bbe8d24c9752964fbd4a6ed2cd7",
    ),
    "durations": (
        "de72ae0a69f5591fc16734bde6d272c82359a48a9f054cfec2fb8e9e638f410a",
        "d43d774efdc3321a441fb3f94d8759cc3c528628a9346f1a498d5e31d5a8d533",
    ),
    "from Python dates": (
        "52be3ecd81a536b5b89e76003a019d6640d6d73dc2702290533cb9342d085ec2",
        "fc40fc29befd3cb64d250648fb4c3f8d425bdd1fa7638c20b5e3d94c0e3232b2",
    ),
    "categories of dates": (
        "3b33ff19c86a2dff52fe77bc71c711b146353e6371c86e9e1a74ecfe926cede3",
        "f2a26dd3e15b639275d429bfd2f590542944aba018a637fe93469ccc75d72ec8",
    ),
}


@pytest.mark.parametrize("name", FRAMES)
def test_one_hash_under_either_pandas(name):
    assert frame_sha256(FRAMES[name]) == RELEASED[name][0]


@pytest.mark.parametrize("name", FRAMES)
def test_released_hashes_still_match(name):
    assert set(RELEASED[name]) <= set(earlier_hashes(FRAMES[name]))


@pytest.mark.parametrize("shift", ["1ns", "1us", "1ms", "1s"])
@pytest.mark.parametrize("name, column", [("mixed", "day"), ("durations", "d")])
def test_no_hash_survives_a_change_of_the_times(name, column, shift):
    changed = FRAMES[name].assign(**{column: FRAMES[name][column] + pd.Timedelta(shift)})
    assert not set(RELEASED[name]) & {frame_sha256(changed), *earlier_hashes(changed)}
