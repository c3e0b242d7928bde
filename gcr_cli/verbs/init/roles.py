"""Ranks the columns that could be the response or the time, and chooses a family for the response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli import limits
from gcr_cli.advice.changes import text_literal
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
    for place, profile in enumerate(free):
        if (
            profile.refusal
            or profile.numbers_rows
            or not (profile.is_number or (profile.is_text and profile.distinct <= MOST_LEVELS))
        ):
            continue
        sizes = np.bincount(profile.codes[profile.known])
        is_planned = profile in indexes or (np.ptp(sizes) == 0 and sizes[0] > 2)
        criteria = [
            (4.0, not cluster.is_constant(profile), "it varies within clusters"),
            (3.0, not is_planned, "its values follow no plan"),
            (2.5, words.says(profile.name, words.RESPONSE), "its name suggests a response"),
            (1.0, profile.is_number and profile.distinct > MOST_LEVELS, "it has many values"),
            (0.7, place == 0, "it comes first, ids and times aside"),
            (0.8, place == len(free) - 1, "it comes last, ids and times aside"),
        ]
        score = sum(points for points, holds, _ in criteria if holds) + 2 * profile.known.mean()
        score -= 3 * (profile.is_text and profile.distinct > 2)
        if not words.says(profile.name, words.RESPONSE):
            score -= 2 * any(words.says(profile.name, other) for other in (words.UNIT, words.TIME, words.TREATMENT))
        reason = "; ".join(text for _, holds, text in criteria if holds)
        scored.append((score, profile, reason or "nothing else is left"))
    return [(profile, reason) for _, profile, reason in sorted(scored, key=lambda entry: -entry[0])]


def describe_outcome(profile: Profile) -> Outcome:
    name = in_formula(profile.name)
    if profile.refusal:
        raise profile.refusal
    if profile.column.kind == "date":
        raise InputError(f"{profile.title} holds dates, which cannot be a response.", "Name another with --response.")
    if profile.distinct == 2:
        levels = profile.levels
        if levels[0].casefold() in ("yes", "y", "true") or levels[1].casefold() in ("no", "n", "false"):
            levels = levels[::-1]
        return Outcome(name, "binomial", f"{profile.title} has two values.", levels)
    return _categories(profile) if profile.is_text else _numbers(profile)


def _categories(profile: Profile) -> Outcome:
    """Model the commonest level of a text column against the rest.

    The order of the levels cannot be guessed, and a wrong order would give a wrong ordinal fit.
    """
    if profile.distinct > MOST_LEVELS:
        raise InputError(
            f"{profile.title} is text with {profile.distinct:,} values ({listing(profile.levels, 3)}), "
            "too many for a response.",
            "Name another with --response.",
        )
    level = profile.levels[int(np.bincount(profile.codes[profile.known]).argmax())]
    if '"' in level and "'" in level:
        raise InputError(f"A formula cannot hold the commonest level of {profile.title}.", "Take the quotes out of it.")
    why = (
        f"{profile.title} has {profile.distinct} levels, and this models the commonest against the rest. If they "
        "have an order, list it in `levels`, and use family ordinal with estimator copula."
    )
    return Outcome(f"I({in_formula(profile.name)} == {text_literal(level)})", "binomial", why)


def _numbers(profile: Profile) -> Outcome:
    name, values = in_formula(profile.name), profile.values[profile.known]
    if not profile.whole or values.min() < 0:
        second = " Second: gamma, since it is positive." if values.min() > 0 else ""
        return Outcome(name, "gaussian", f"{profile.title} has fractions or negative values.{second}")
    centred = values - values.mean()
    is_skewed = np.mean(centred**3) > np.mean(centred**2) ** 1.5
    if values.max() <= limits.COUNT and not words.says(profile.name, words.SCALE):
        second = "Second: gaussian, if it is a measurement or a score."
        if words.says(profile.name, words.COUNT):
            return Outcome(name, "poisson", f"{profile.title} is whole, and its name suggests a count. {second}")
        if values.min() == 0 and is_skewed:
            return Outcome(name, "poisson", f"{profile.title} is whole, with zeros and a long upper tail. {second}")
    second = "ordinal, if it is a rating" if profile.distinct <= MOST_LEVELS else "poisson, if it counts events"
    return Outcome(name, "gaussian", f"{profile.title} is whole, but nothing else marks a count. Second: {second}.")


def rank_times(cluster: Grouping, free: Sequence[Profile]) -> list[tuple[Profile, str]]:
    """Each plausible column with the reason, the best first. Text has no order unless the file declares one."""
    scored, indexes = [], cluster.indexes(free)
    for profile in free:
        if profile.refusal or (profile.is_text and not profile.column.ordered) or profile.known.mean() < 0.8:
            continue
        is_named = words.says(profile.name, words.TIME) or words.says(profile.name, frozenset(["age"]))
        is_date, is_shared = profile.column.kind == "date", profile in indexes
        is_id = profile.numbers_rows or words.says(profile.name, words.UNIT)
        if cluster.is_constant(profile) or (is_id and not is_named):
            continue
        rises = cluster.rises(profile)
        criteria = [
            (3.0, is_date, "it holds dates"),
            (2.0, is_named, "its name suggests a time"),
            (2.0, is_shared and profile.distinct > 2, "clusters share its values, and none repeats one"),
            (1.5, rises, "it rises within clusters"),
            (1.0, is_named and is_shared and profile.distinct == 2, "no cluster repeats a value"),
        ]
        score = sum(points for points, holds, _ in criteria if holds)
        if score >= 3:
            reason = "; ".join(text for _, holds, text in criteria if holds)
            scored.append(((score, words.says(profile.name, words.TIME), -profile.distinct), profile, reason))
    return [(profile, reason) for _, profile, reason in sorted(scored, key=lambda entry: entry[0], reverse=True)]
