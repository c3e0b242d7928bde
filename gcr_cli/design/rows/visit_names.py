"""The order in time of visits that are named in text, such as "Baseline", "Week 4" and "Month 6"."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

from gcr_cli.errors import shorten
from gcr_cli.tables.column import Column

# A hyphen is a minus in "Day -7", and not in "visit-2".
_TOKEN = re.compile(r"((?:(?<!\S)[-\u2212])?[0-9]+(?:[.,][0-9]+)?)(?:(?:st|nd|rd|th)\b)?|([^\W\d_]+)")

_JOINING = re.compile(r"([^\W\d_]+)-(?=[0-9])")


class Phase(IntEnum):
    SCREENING = 1
    RUN_IN = 2
    BASELINE = 3
    NUMBERED = 4  # a label with a number and no word for a phase
    MIDDLE = 5
    AFTER_TREATMENT = 6
    FOLLOW_UP = 7
    END_OF_STUDY = 8


_PHASE_NAMES = {
    Phase.SCREENING: "screening screen scr",
    Phase.RUN_IN: "runin",
    Phase.BASELINE: "baseline base bl bsl pre pretest pretreatment preintervention predose preop before prior",
    Phase.MIDDLE: "mid midtest midpoint midline midtreatment during",
    Phase.AFTER_TREATMENT: "post posttest posttreatment postintervention postdose postop after eot endoftreatment",
    Phase.FOLLOW_UP: "followup fu fup",
    Phase.END_OF_STUDY: "final endline eos endofstudy",
}
_PHASES = {name: phase for phase, names in _PHASE_NAMES.items() for name in names.split()}
_UNIT_NAMES = {
    1 / 1440: "min minute",
    1 / 24: "h hr hour",
    1.0: "d day",
    7.0: "w wk week",
    365.25 / 12: "m mo mth month",
    365.25 / 4: "q quarter",
    365.25: "y yr year",
}
_DAYS = {name + plural: days for days, names in _UNIT_NAMES.items() for name in names.split() for plural in ("", "s")}


@dataclass(frozen=True)
class _Label:
    phase: Phase
    numbers: tuple[float, ...]  # in days where they have a unit of time
    wording: tuple[str, ...]  # the words that name no phase, with "time" for any unit

    @property
    def rank(self) -> tuple[float, ...]:
        is_before_start = self.phase == Phase.NUMBERED and self.numbers[0] < 0
        return (Phase.BASELINE - 0.5 if is_before_start else self.phase, *self.numbers)


def natural_order(labels: Sequence[str]) -> list[str] | None:
    """The labels in order of time, or None unless their words and numbers leave just one order."""
    # A hyphen between a word and a number is a minus if other labels lack it. In "T-2" and "T-1" it could be either.
    joining = [_JOINING.search(label) for label in labels if re.search("[0-9]", label)]
    words = {found[1].casefold() for found in joining if found}
    is_minus = bool(words) and not all(joining)
    if (is_minus and not words <= {"t", *_DAYS}) or (not is_minus and "t" in words):
        return None
    read = [_read(_JOINING.sub(r"\1 -", label) if is_minus else label) for label in labels]
    found = [label for label in read if label]
    if len(found) < len(labels):
        return None
    timed = [label.numbers for label in sorted(found, key=lambda label: label.rank) if label.wording == ("time",)]
    if timed != sorted(timed):  # "Follow-up week 4" may come before or after "Week 12"
        return None
    phases = {label.phase for label in found}
    if Phase.NUMBERED in phases and not phases.isdisjoint((Phase.MIDDLE, Phase.AFTER_TREATMENT)):
        return None  # "Post" may come before or after "Month 3"
    if any(len({label.wording for label in found if label.phase == phase}) > 1 for phase in phases):
        return None
    words = {word for label in labels for _, word in _TOKEN.findall(label.casefold())}
    if "m" in words and not words.isdisjoint(("h", "hr", "hour", "hours")):  # it may mean minutes
        return None
    ranks = [label.rank for label in found]
    return [label for _, label in sorted(zip(ranks, labels, strict=True))] if len(set(ranks)) == len(ranks) else None


def _read(label: str) -> _Label | None:
    tokens = _TOKEN.findall(label.casefold())
    numbers = [float(number.replace("\u2212", "-").replace(",", ".")) for number, _ in tokens if number]
    words = [word for _, word in tokens if word]
    if len(numbers) > 1:  # as in "Cycle 2 Day 8", where each number must have a smaller unit than the one before
        before = [previous for (_, previous), (number, _) in pairwise([("", ""), *tokens]) if number]
        units = [_DAYS.get(word, float("inf")) for word in before]
        descends = all(before[1:]) and units == sorted(set(units), reverse=True)
        return _Label(Phase.NUMBERED, tuple(numbers), tuple(words)) if descends else None
    units = [_DAYS[word] for word in words if word in _DAYS]
    others = [word for word in words if word not in _DAYS or not numbers]
    phase = _PHASES.get("".join(word for word in others if word != "visit"))
    if not numbers:
        return _Label(phase, (), ()) if phase else None
    if phase is None and not {"before", "prior", "pre", "ago", "minus", "until", "to"}.isdisjoint(others):
        return None  # the numbers may count backwards
    if len(units) != 1:
        return _Label(phase or Phase.NUMBERED, tuple(numbers), () if phase else tuple(words))
    days = numbers[0] * units[0]
    if phase == Phase.BASELINE and others[0] not in ("baseline", "base", "bl", "bsl"):  # "2 weeks before"
        return _Label(Phase.NUMBERED, (-abs(days),), ("time",))
    if phase == Phase.AFTER_TREATMENT and others[0].startswith(("post", "after")):  # "2 weeks after"
        return _Label(Phase.NUMBERED, (days,), ("time",))
    return _Label(phase or Phase.NUMBERED, (days,), ("time",) if phase else ("time", *others))


def visit_order(column: Column, labels: Sequence[str]) -> list[str] | None:
    """These labels of a column of text in order of time, or None if only the alphabet would order them.

    An order that the spec or the file declares comes first. An unordered factor declares only its reference level, so
    its order serves only where the labels show none.
    """
    declared = [name for name in column.names or () if name in labels] if column.ordered else None
    return declared if declared and not column.nominal else natural_order(labels) or declared


def how_to_order(name: str, labels: Sequence[str]) -> str:
    """A sentence that shows how to declare the order of these visits."""

    def spelt(text: str) -> str:
        return text if re.fullmatch(r"\w[\w .-]*", text) else json.dumps(text, ensure_ascii=False)

    natural = natural_order(labels)
    line = f"`levels: {{{spelt(name)}: [{shorten(', '.join(map(spelt, natural or labels)), 300)}]}}`"
    return f"Set {line}." if natural else f"Set {line}, with the visits put in order of time."
