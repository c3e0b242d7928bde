"""Ranks the columns that could be the time."""

from collections.abc import Sequence

from gcr_cli.verbs.init import words
from gcr_cli.verbs.init.grouping import Grouping
from gcr_cli.verbs.init.profile import Profile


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
