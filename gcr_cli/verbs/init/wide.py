"""Finds sets of columns that hold one measurement on several occasions."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli.errors import listing
from gcr_cli.tables.stack import Stack
from gcr_cli.verbs.init import words
from gcr_cli.verbs.init.grouping import SAMPLE_ROWS
from gcr_cli.verbs.init.profile import Profile

_OCCASION = re.compile(r"\d+|^(?:pre|post)|(?<![a-z])(?:pre|post|before|after|baseline|followup|left|right)(?![a-z])")
LEAST_CORRELATION = 0.15


@dataclass(frozen=True)
class Series:
    columns: list[Profile]
    stem: str = ""  # what their names share; nothing for items that share only their values

    @property
    def why(self) -> str:
        names = listing((column.name for column in self.columns), 4)
        shared = "have like names and like values" if self.stem else "have the same few values"
        return f"{names} {shared}, and go together, as repeats of one measurement do."

    def stack(self, names: Sequence[str], with_id: bool) -> Stack:
        """The new columns get names that none of the file's `names` resembles."""
        taken = {re.sub(r"[\W_]", "", name).casefold() for name in names}

        def unused(name: str) -> str:
            return next(candidate for n in range(len(taken) + 1) if (candidate := f"{name}{n or ''}") not in taken)

        return Stack(
            tuple(column.name for column in self.columns),
            unused("occasion" if self.stem else "item"),
            unused("y"),
            unused("row") if with_id else None,
        )


def find_series(profiles: Sequence[Profile]) -> list[Series]:
    """The sets of columns that look like repeats of one measurement, the likeliest to be the response first."""
    usable = [
        profile
        for profile in profiles
        if not profile.refusal and profile.column.kind != "date" and not profile.numbers_rows
    ]
    by_stem, by_values = defaultdict(list), defaultdict(list)
    for profile in usable:
        stem = _OCCASION.sub("#", profile.name.casefold())
        if "#" in stem:
            by_stem[stem].append(profile)
        if profile.distinct <= 7:
            by_values[tuple(profile.levels)].append(profile)
    for columns in by_stem.values():
        if len({re.sub(r"\d+", "#", column.name) for column in columns}) == 1:  # week 10 comes after week 2
            columns.sort(key=lambda column: [float(number) for number in re.findall(r"\d+", column.name)])
    found = [Series(columns, stem) for stem, columns in by_stem.items() if _are_alike(columns)]
    if not found:  # a questionnaire
        found = [
            Series(alike) for alike in by_values.values() if len(alike) > max(3, len(usable) / 2) and _are_alike(alike)
        ]
    return sorted(found, key=lambda series: (not words.says(series.stem, words.RESPONSE), -len(series.columns)))


def _are_alike(columns: Sequence[Profile]) -> bool:
    """Whether the columns have similar values and are correlated.

    Numbered predictors, such as x1 and x2, differ in scale or are unrelated.
    """
    if len(columns) < 2 or len({column.is_text for column in columns}) > 1:
        return False
    if columns[0].is_text:
        levels = [set(column.levels) for column in columns]
        return len(set.union(*levels)) <= min(max(map(len, levels)) + 1, 10)
    values = np.column_stack([column.values[:: 1 + len(column.known) // SAMPLE_ROWS] for column in columns])
    correlations = []
    for first, second in zip(values.T, values.T[1:], strict=False):
        both = ~np.isnan(first + second)
        if both.sum() < 4 or not np.ptp(first[both]) or not np.ptp(second[both]):
            continue
        first, second = first[both], second[both]
        deviations = first.std(), second.std()
        if max(deviations) > 5 * min(deviations) or abs(first.mean() - second.mean()) > 6 * max(deviations):
            return False
        correlations.append(np.corrcoef(first, second)[0, 1])
    return bool(correlations) and bool(np.median(correlations) > LEAST_CORRELATION)
