"""The order in time of a factor's levels, where the data or the labels tell it."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from gcr_cli.design.formulas.coding import level_codes
from gcr_cli.design.rows.frame import Frame

# A hyphen is a minus in "Day -7", and not in "visit-2".
_NUMBER = re.compile(r"((?:(?<!\S)-)?[0-9]+(?:\.[0-9]+)?)")


def visit_order(frame: Frame, name: str, levels: list[str], clock: str | None) -> list[str] | None:
    """By the clock, else as declared, else by the labels' numbers. None if only the alphabet would order them."""
    column = frame[name]
    for timer in (frame[own] for own in (clock, name) if own in frame.columns):
        if timer.kind == "text" and (not timer.ordered or timer.nominal):  # `nominal` declares only a reference
            continue
        values = timer.data if timer.kind == "text" else timer.values()
        times = pd.Series(values).groupby(level_codes(column, levels, name))
        if len(times) == len(levels) and (times.min() == times.max()).all():
            return [levels[at] for at in np.argsort(times.min().to_numpy(), kind="stable")]
    return by_their_numbers(levels)


def by_their_numbers(labels: list[str]) -> list[str] | None:
    """None unless the labels differ in just one number: "week 2" and "month 1" do not."""
    pieces = [_NUMBER.split(label) for label in labels]
    if any(len(own) != 3 for own in pieces):
        return None
    words = {(before.strip().casefold(), after.strip().casefold().removesuffix("s")) for before, _, after in pieces}
    if len(words) > 1:
        return None
    return [labels[at] for at in np.argsort([float(number) for _, number, _ in pieces], kind="stable")]
