"""Finds the groupings inside a cluster, such as mothers within a community, and their terms of the correlation."""

from collections.abc import Sequence

import numpy as np

from gcr_cli.verbs.init import words
from gcr_cli.verbs.init.grouping import Grouping
from gcr_cli.verbs.init.profile import Profile, in_formula

LONGEST_CODE = 3  # characters, in a label such as 4B
IN_RUNS = 0.95
LEAST_TIES = 20  # rows that repeat a value, before numbers with gaps and no telling name pass for ids
_ANSWERS = ({"0", "1"}, {"no", "yes"}, {"n", "y"}, {"f", "t"}, {"f", "m"})


def inner_groupings(cluster: Grouping, free: Sequence[Profile], found: Sequence[Grouping] = ()) -> list[Grouping]:
    """The groupings that divide the clusters, the coarsest first. `found` are those that are known already.

    Two columns may give the same groups. Each grouping includes the cluster's columns.
    """
    inner = [_within(cluster, *grouping.columns) for grouping in found]
    for profile in sorted(free, key=lambda profile: profile.distinct):
        is_label = profile.is_text or (profile.whole and np.nanmin(profile.values) >= 0)
        if not is_label or profile.refusal or any(profile is grouping.columns[-1] for grouping in inner):
            continue
        groups = _within(cluster, profile)
        if not _divides(groups, cluster):
            continue
        if _is_nested(profile, cluster, groups, free):
            inner.append(groups)
        elif _starts_again(profile, cluster, groups, free):
            groups = _innermost(groups, inner, free)
            inner += [groups] if _divides(groups, cluster) else []
    return sorted(inner, key=lambda grouping: grouping.count)


def pair_terms(cluster: Grouping, inner: Sequence[Grouping]) -> list[str]:
    """A term of the correlation for each distinct grouping in which some rows are together."""
    distinct: list[Grouping] = []
    for grouping in inner:
        if _divides(grouping, cluster) and not any(map(grouping.has_groups_of, distinct)):
            distinct.append(grouping)
    return [
        ":".join(f"same({in_formula(column.name)})" for column in grouping.columns if column not in cluster.columns)
        for grouping in distinct
    ]


def _within(outer: Grouping, *columns: Profile) -> Grouping:
    return Grouping(*dict.fromkeys([*outer.columns, *columns]))


def _divides(groups: Grouping, cluster: Grouping) -> bool:
    return groups.count < groups.n_rows and not cluster.is_constant(groups.columns[-1])


def _is_nested(profile: Profile, cluster: Grouping, groups: Grouping, free: Sequence[Profile]) -> bool:
    """Whether each of the column's values belongs to one cluster, and labels a group there.

    The values of a measurement can belong to one cluster too, if clusters differ widely; but they do not come in
    runs, and nothing else is constant where they tie.
    """
    if groups.count > profile.distinct:
        return False
    if words.names_a_unit(profile.name):
        return True
    if words.says(profile.name, words.TIME | words.OUTCOME | words.MEASURED):
        return False
    if not Grouping(profile).constants([cluster.columns[-1]]):  # so few ties can be an accident
        return False
    if _has_few_gaps(profile):
        return True
    if groups.n_rows - groups.count < LEAST_TIES:
        return False
    is_repeated = groups.n_rows >= 1.5 * groups.count and cluster.count >= 10
    return is_repeated or groups.in_runs > IN_RUNS or bool(_traits(groups, cluster, free))


def _starts_again(profile: Profile, cluster: Grouping, groups: Grouping, free: Sequence[Profile]) -> bool:
    """Whether the column labels groups anew in each cluster, as classes 1, 2 and 3 of each school are.

    A factor that is crossed with the clusters looks the same, so this needs a unit's name; or else groups in runs,
    whose number differs between clusters, and which have traits of their own or are numbered from 1 in each.
    """
    if not _holds_codes(profile):
        return False
    if words.names_a_unit(profile.name):
        return True
    if words.says(profile.name, words.TIME | words.TREATMENT | words.OUTCOME | words.MEASURED | words.BACKGROUND):
        return False
    if groups.count > 0.9 * cluster.count * profile.distinct or groups.in_runs < 0.99 or not _has_few_gaps(profile):
        return False
    steps = cluster.steps(profile.values, profile.known)
    is_numbered = np.isin(steps, (0, 1)).all() and (steps == 0).sum() >= LEAST_TIES and profile.distinct > 3
    starts = profile.values[np.unique(np.where(profile.known, cluster.codes, -1), return_index=True)[1]]
    return bool((is_numbered and (starts[~np.isnan(starts)] == 1).all()) or _traits(groups, cluster, free))


def _has_few_gaps(profile: Profile) -> bool:
    """Whether the values are text, or nearly consecutive numbers."""
    return profile.is_text or bool(np.ptp(profile.values[profile.known]) < 1.1 * profile.distinct)


def _holds_codes(profile: Profile) -> bool:
    """Whether the values are mere labels, such as 3 or 4B, and neither words nor a yes and a no."""
    levels = {level.casefold() for level in profile.levels}
    if levels in _ANSWERS and not words.says(profile.name, frozenset(["id"])):
        return False
    return all(len(level) <= LONGEST_CODE or any(map(str.isdigit, level)) for level in levels)


def _traits(groups: Grouping, cluster: Grouping, free: Sequence[Profile]) -> list[Profile]:
    """The columns that describe whole groups, and are neither traits of the cluster nor recodings of the label."""
    label = Grouping(groups.columns[-1])
    is_shared = label.count < groups.count
    return [
        other
        for other in groups.constants(free)
        if not cluster.is_constant(other) and not (is_shared and label.is_constant(other))
        if not label.has_groups_of(Grouping(other))
    ]


def _innermost(groups: Grouping, coarser: Sequence[Grouping], free: Sequence[Profile]) -> Grouping:
    """These groups, split by a coarser grouping if their labels start again in that, as pupils' may in each class."""
    for outer in coarser[::-1]:
        split = _within(outer, groups.columns[-1])
        if split.count > groups.count:
            others = [profile for profile in free if profile not in split.columns]
            if split.count == split.n_rows or (split.indexes(others) and not groups.indexes(others)):
                return split
    return groups
