"""Ranks the columns that could be the response, and chooses a family for one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli import limits
from gcr_cli.errors import InputError, listing
from gcr_cli.verbs.init import words
from gcr_cli.verbs.init.grouping import Grouping
from gcr_cli.verbs.init.profile import Profile, in_formula

MOST_LEVELS = 10


@dataclass(frozen=True)
class Outcome:
    written: str  # in the formula
    family: str
    why: str
    levels: list[str] | None = None


def rank_responses(cluster: Grouping, free: Sequence[Profile]) -> list[tuple[Profile, str]]:
    """Each possible column with the reason, the best first."""
    scored, indexes = [], cluster.indexes(free)
    for place, own in enumerate(free):
        if own.problem or own.numbers_rows or not (own.is_number or (own.is_text and own.distinct <= MOST_LEVELS)):
            continue
        sizes = np.bincount(own.codes[own.known])
        is_planned = own in indexes or (np.ptp(sizes) == 0 and sizes[0] > 2)
        evidence = [
            (4.0, not cluster.is_constant(own), "it varies within clusters"),
            (3.0, not is_planned, "its values follow no plan"),
            (2.5, words.says(own.name, words.RESPONSE), "its name suggests a response"),
            (1.0, own.is_number and own.distinct > MOST_LEVELS, "it has many values"),
            (0.7, place == 0, "it comes first, ids and times aside"),
            (0.8, place == len(free) - 1, "it comes last, ids and times aside"),
        ]
        score = sum(points for points, holds, _ in evidence if holds) + 2 * own.known.mean()
        score -= 3 * (own.is_text and own.distinct > 2)
        if not words.says(own.name, words.RESPONSE):
            score -= 2 * any(words.says(own.name, other) for other in (words.UNIT, words.TIME, words.TREATMENT))
        reason = "; ".join(text for _, holds, text in evidence if holds)
        scored.append((score, own, reason or "nothing else is left"))
    return [(own, reason) for _, own, reason in sorted(scored, key=lambda entry: -entry[0])]


def describe_outcome(own: Profile) -> Outcome:
    name = in_formula(own.name)
    if own.problem:
        raise InputError(own.problem)
    if own.column.kind == "date":
        raise InputError(f"{own.title} holds dates, which cannot be a response.", "Name another with --response.")
    if own.distinct == 2:
        levels = own.levels
        if levels[0].casefold() in ("yes", "y", "true") or levels[1].casefold() in ("no", "n", "false"):
            levels = levels[::-1]
        return Outcome(name, "binomial", f"{own.title} has two values.", levels)
    return _categories(own) if own.is_text else _numbers(own)


def _categories(own: Profile) -> Outcome:
    """The order of words cannot be guessed, and a wrong one would give a wrong ordinal fit."""
    if own.distinct > MOST_LEVELS:
        raise InputError(
            f"{own.title} is text with {own.distinct:,} values ({listing(own.levels, 3)}), too many for a response.",
            "Name another with --response.",
        )
    level = own.levels[int(np.bincount(own.codes[own.known]).argmax())]
    mark = "'" if '"' in level else '"'
    if mark in level:
        raise InputError(f"A formula cannot hold the commonest level of {own.title}.", "Take the quotes out of it.")
    why = (
        f"{own.title} has {own.distinct} levels, and this models the commonest against the rest. If they have an "
        "order, list it in `levels`, and use family ordinal with estimator copula."
    )
    return Outcome(f"I({in_formula(own.name)} == {mark}{level}{mark})", "binomial", why)


def _numbers(own: Profile) -> Outcome:
    name, values = in_formula(own.name), own.values[own.known]
    if not own.whole or values.min() < 0:
        second = " Second: gamma, since it is positive." if values.min() > 0 else ""
        return Outcome(name, "gaussian", f"{own.title} has fractions or negative values.{second}")
    centred = values - values.mean()
    is_skewed = np.mean(centred**3) > np.mean(centred**2) ** 1.5
    if values.max() <= limits.COUNT and not words.says(own.name, words.SCALE):
        second = "Second: gaussian, if it is a measurement or a score."
        if words.says(own.name, words.COUNT):
            return Outcome(name, "poisson", f"{own.title} is whole, and its name suggests a count. {second}")
        if values.min() == 0 and is_skewed:
            return Outcome(name, "poisson", f"{own.title} is whole, with zeros and a long upper tail. {second}")
    second = "ordinal, if it is a rating" if own.distinct <= MOST_LEVELS else "poisson, if it counts events"
    return Outcome(name, "gaussian", f"{own.title} is whole, but nothing else marks a count. Second: {second}.")
