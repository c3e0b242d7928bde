"""Ranks the ways of grouping rows by how much they look like clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gcr_cli.errors import listing
from gcr_cli.verbs.init import words
from gcr_cli.verbs.init.grouping import Grouping
from gcr_cli.verbs.init.profile import Profile

PLAUSIBLE, CLEAR = 3.5, 6.0  # scores
CLOSE = 0.5  # a lead below this is no lead
MOST_CANDIDATES = 20
ENOUGH_OUTER = 30  # clusters, for robust standard errors


@dataclass
class Candidate:
    grouping: Grouping
    score: float = 0.0
    reasons: list[str] = field(default_factory=list)
    constants: list[Profile] = field(default_factory=list)
    indexes: list[Profile] = field(default_factory=list)
    inner: Grouping | None = None  # the ids that are nested in it

    def add(self, points: float, reason: str | None = None) -> None:
        self.score += points
        self.reasons += [reason] if reason else []

    def describe(self) -> str:
        low, high = self.grouping.sizes.min(), self.grouping.sizes.max()
        sizes = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        return "; ".join([f"{self.grouping.count:,} groups of {sizes} rows", *self.reasons])


def rank_clusters(profiles: Sequence[Profile], taken: Sequence[Profile] = ()) -> list[Candidate]:
    """The candidate groupings, the best first.

    Columns that are `taken` for another role count towards the scores, but are not candidates.
    """
    free = [profile for profile in profiles if profile not in taken and profile.distinct < profile.known.sum()]
    screened = sorted((_first_score(Grouping(profile)) for profile in free), key=lambda candidate: -candidate.score)
    singles = [judge(candidate.grouping, profiles) for candidate in screened[:MOST_CANDIDATES]]
    ranked = sorted(
        (_with_centre(candidate, singles, profiles) for candidate in singles), key=lambda candidate: -candidate.score
    )
    if ranked and ranked[0].score >= PLAUSIBLE and (outer := _outer(ranked[0], ranked[1:])):
        outer.score, outer.inner = ranked[0].score, ranked[0].grouping
        outer.reasons.append(f"{outer.inner.title} is nested in it")
        ranked = [outer, *(candidate for candidate in ranked if candidate is not outer)]
    # A second name for the same groups is no rival.
    return ranked[:1] + [
        candidate for candidate in ranked[1:] if not candidate.grouping.has_groups_of(ranked[0].grouping)
    ]


def judge(grouping: Grouping, profiles: Sequence[Profile]) -> Candidate:
    """Score a grouping by its groups, and by how the other columns behave within them."""
    found = _first_score(grouping)
    found.constants, found.indexes = grouping.constants(profiles), grouping.indexes(profiles)
    traits = [profile for profile in found.constants if not _is_rescaled(profile, grouping)]
    if traits:
        found.add(2.0 if len(traits) == 1 else 2.5, f"constant within each: {listing(_names(traits), 3)}")
    if found.indexes:
        found.add(1.5, f"never repeated within one: {listing(_names(found.indexes), 3)}")
    if any(grouping.rises(profile) for profile in found.indexes):
        found.add(0.5)
    return found


def _is_rescaled(profile: Profile, grouping: Grouping) -> bool:
    """Whether the column only recodes the grouping, as its logarithm or its name in words would.

    Such a column is constant within the groups whether or not they are clusters.
    """
    if profile.distinct < grouping.count:
        return False
    codes, groups = profile.codes[grouping.rows], grouping.codes[grouping.rows]
    return profile.is_text or bool((codes == groups).all() or (codes == grouping.count - 1 - groups).all())


def _first_score(grouping: Grouping) -> Candidate:
    """Score a grouping by what needs no other column: the number, sizes and order of its groups, and its name and
    values.
    """
    found, profile, count = Candidate(grouping), grouping.columns[-1], grouping.count
    found.add({2: -3.0, 3: -1.5, 4: -0.5}.get(count, 0.0) + 0.6 * np.log(min(count, 100)))
    found.add(2.0 * grouping.in_runs**2, "its values come in runs" if grouping.in_runs > 0.8 else None)
    found.add(2.0 * grouping.evenness - 1.0 + 0.5 * (np.ptp(grouping.sizes) == 0))
    if grouping.n_rows < 1.5 * count:  # mere ties, unless there is other evidence
        found.add(-3.0)
    found.add(-4.0 * (1 - profile.known.mean()))
    if profile.is_text:
        found.add(0.5)
    elif not profile.whole:
        found.add(-3.0)
    elif _are_years(profile) or np.nanmin(profile.values) < 0:
        found.add(-2.0)
    elif grouping.is_histogram:
        found.add(-1.5)
    elif np.nanmin(profile.values) == 1 and np.nanmax(profile.values) < 1.1 * profile.distinct:
        found.add(0.5)
    if words.says(profile.name, words.UNIT):
        found.add(2.5, "its name suggests an id")
    elif any(words.says(profile.name, other) for other in (words.TIME, words.RESPONSE, words.SCALE, words.TREATMENT)):
        found.add(-2.0)
    return found


def _are_years(profile: Profile) -> bool:
    return bool(np.nanmin(profile.values) >= 1800 and np.nanmax(profile.values) <= 2100)


def _with_centre(ids: Candidate, singles: Sequence[Candidate], profiles: Sequence[Profile]) -> Candidate:
    """The candidate `ids`, combined with a centre's column if the ids start again in each centre.

    Ids that return in each period of a crossover look much the same. Splitting those would understate the standard
    errors, so ids that every centre shares need more evidence.
    """
    id_column = ids.grouping.columns[0]
    if (
        ids.constants
        or ids.grouping.in_runs > 0.99
        or id_column.distinct < 5
        or not (id_column.whole or id_column.is_text)
    ):
        return ids
    for centre in singles:
        place = centre.grouping.columns[0]
        is_named = words.says(place.name, words.PLACE)
        if centre is ids or words.says(place.name, words.TIME) or not (is_named or centre.grouping.in_runs > 0.99):
            continue
        pair = Grouping(place, id_column)
        if pair.n_rows < 1.5 * pair.count or pair.count <= max(id_column.distinct, place.distinct):
            continue
        both = judge(pair, profiles)
        gained = [other for other in both.constants if other not in centre.constants]
        is_crossed = pair.count > 0.9 * id_column.distinct * place.distinct
        are_named = is_named and words.says(id_column.name, words.UNIT)
        if are_named:
            restarts = bool(gained or (both.indexes and not ids.indexes and not is_crossed))
        else:
            restarts = pair.in_runs > 0.99 and id_column.distinct > place.distinct and len(gained) > is_crossed
        if restarts and both.score > ids.score:
            both.reasons.append(f"the values of {id_column.title} start again in each {place.title}")
            return both
    return ids


def enclosing(inner: Grouping, others: Sequence[Candidate]) -> list[Candidate]:
    """The groupings that hold whole groups of `inner`, and that look like places and not like covariates."""
    return [
        candidate
        for candidate in others
        if 1 < candidate.grouping.count < inner.count and candidate.grouping.n_rows >= inner.n_rows
        if all(_is_place(column) and inner.is_constant(column) for column in candidate.grouping.columns)
    ]


def nested_ids(outer: Grouping, others: Sequence[Candidate]) -> list[Grouping]:
    """The groupings that look like clusters themselves, and that lie within those of `outer`."""
    return [
        candidate.grouping
        for candidate in others
        if candidate.score >= CLEAR and candidate.grouping.count > outer.count
        if all(column.whole or column.is_text for column in candidate.grouping.columns)
        if all(map(candidate.grouping.is_constant, outer.columns))
    ]


def _is_place(profile: Profile) -> bool:
    if profile.is_text and profile.distinct >= ENOUGH_OUTER:
        return True
    return (profile.whole or profile.is_text) and words.says(profile.name, words.UNIT)


def _outer(best: Candidate, others: Sequence[Candidate]) -> Candidate | None:
    """The outermost grouping that encloses `best` and has enough groups for robust standard errors, if there is one."""
    large = [candidate for candidate in enclosing(best.grouping, others) if candidate.grouping.count >= ENOUGH_OUTER]
    return min(large, key=lambda candidate: candidate.grouping.count, default=None)


def _names(profiles: Sequence[Profile]) -> list[str]:
    return [profile.name for profile in profiles]
