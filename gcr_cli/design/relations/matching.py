"""Matches the ids of a pair file with those of the data, and checks that they do match."""

from __future__ import annotations

from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from gcr_cli import notices
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError, counted, listing
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.ids import Ids, loose_codes, match_ids
from gcr_cli.tables.pair_file import PairFile
from gcr_cli.tables.typing import warn_of_rounded_ids

# Of the ids in the data and of those in the file: with both shares below these, the match is refused, or doubted.
LEAST_MATCHED, USUALLY_MATCHED = 0.1, 0.5
_FAMILY_COLUMNS = (("FID1", "FID2"), ("FID", "FID"))  # as KING and PLINK name them
_COMPARED = 5000  # so many of the file's ids are searched for the nearest spelling


@dataclass(frozen=True)
class Matching:
    """The people of a table's N rows and of a pair file's m entries, numbered together."""

    ids: Ids
    person: Array  # (N,) or -1
    low: Array  # (m,)
    high: Array  # (m,)
    first: Array  # (m,) whichever of the two the file names first

    @staticmethod
    def of(frame: Frame, file: PairFile) -> Matching:
        table, names = frame.table, file.options.match
        table.load(names, names)
        columns = [table.column(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            warn_of_rounded_ids(name, column)
        (person, one, other), ids = match_ids([columns, *file.entries.sides])
        _refuse_restarting_ids(file, ids, np.append(one, other))
        return Matching(ids, person, np.minimum(one, other), np.maximum(one, other), one)

    def marks(self, *people: Array) -> Array:
        """Marks (P,) on these people."""
        return np.bincount(np.concatenate(people) + 1, minlength=len(self.ids) + 1)[1:] > 0


def _in_company(person: Array, frame: Frame, spec: Spec) -> Array:
    """Marks the rows (n,) whose cluster holds someone else too. New rows for one cluster may lack its column."""
    names = [name for name in spec.cluster if name in frame.columns]
    cluster = frame.groups(names).codes if names else np.zeros(len(frame), int)
    someone = np.zeros(cluster.max(initial=0) + 1, np.int64)
    someone[cluster] = person
    return np.isin(cluster, cluster[person != someone[cluster]]) & (person >= 0)


def refuse_unlisted_people(frame: Frame, spec: Spec, matching: Matching, remedy: str) -> None:
    """Someone who is alone in a cluster is in no pair, and need not be in the file. `remedy` names a default."""
    assert spec.pair_file is not None
    person = matching.person[frame.rows]
    is_unlisted = ~matching.marks(matching.low, matching.high)[person]
    if is_unlisted.any():
        is_unlisted &= _in_company(person, frame, spec)
    if is_unlisted.any():
        first, count = matching.person[frame.rows[is_unlisted].min()], len(np.unique(person[is_unlisted]))
        raise frame.refusal(
            is_unlisted,
            f"{spec.pair_file.title} lacks the id '{matching.ids.name(first)}'"
            + (f", and {counted(count - 1, 'other')}." if count > 1 else "."),
            f"{_nearest(matching, first)} Check `ids` and `match` under `pair_data`; or if the file lists only some "
            f"pairs, {remedy}",
        )


def _respelt(matching: Matching) -> Array:
    """For each person (P,), an id that only the file has, and that differs but for capitals and punctuation; or -1."""
    is_spare = matching.marks(matching.low, matching.high) & ~matching.marks(matching.person)
    spare = np.full(len(matching.ids), -1)
    if not is_spare.any():
        return spare
    keys = group_codes(*(loose_codes(part.names or [])[part.data] for part in matching.ids.parts))[1]
    spare[keys[is_spare]] = np.flatnonzero(is_spare)
    return spare[keys]


def _nearest(matching: Matching, person: int) -> str:
    """A sentence on the file's ids, for someone whom it lacks."""
    name, other = matching.ids.name(person), _respelt(matching)[person]
    if other >= 0:
        return f"It has '{matching.ids.name(other)}'; if that is the same, spell it alike in both files."
    spare = np.flatnonzero(matching.marks(matching.low, matching.high) & ~matching.marks(matching.person))
    near = [] if name.isdecimal() else get_close_matches(name, list(map(matching.ids.name, spare[:_COMPARED])), 1, 0.8)
    return f"The nearest that it has is '{near[0]}'." if near else f"Its ids are such as {_examples(matching)}."


def refuse_unmatched_side(frame: Frame, file: PairFile, matching: Matching) -> None:
    """Refuse a table of pairs in which the ids of one side match the data, and those of the other do not."""
    in_data, is_pair = matching.marks(matching.person), matching.low != matching.high
    if not file.options.ids or not is_pair.any() or (in_data[matching.low] & in_data[matching.high] & is_pair).any():
        return
    sides = [np.unique(side[is_pair]) for side in (matching.first, matching.low + matching.high - matching.first)]
    shares = [in_data[side].mean() for side in sides]
    if min(shares) < LEAST_MATCHED * max(shares):
        at, half = int(np.argmin(shares)), len(file.options.ids) // 2
        strays = listing(map(matching.ids.name, sides[at][~in_data[sides[at]]][:3]))
        raise InputError(
            f"no pair in {file.title} has both its ids in {frame.table.title}. That file's "
            f"{listing(file.options.ids[at * half : (at + 1) * half])} holds ids such as {strays}, and the data have "
            f"ids such as {listing(map(matching.ids.name, np.flatnonzero(in_data)[:3]))}.",
            f"Spell them as in {listing(file.options.match)}, or correct `ids`.",
        )


def warn_of_unlisted_people(frame: Frame, spec: Spec, is_new: Array) -> None:
    """The file was made for the fitted people, so it may lack a new one who does have relatives."""
    assert spec.pair_file is not None
    with notices.collecting():  # those came when the frame got its links
        matching = Matching.of(frame, spec.pair_file)
    person = matching.person[frame.rows]
    is_unlisted = ~matching.marks(matching.low, matching.high, person[~is_new])[person]
    people = np.unique(person[is_unlisted & _in_company(person, frame, spec)])
    if len(people):
        names = listing(map(matching.ids.name, people[:6])) + f" and {len(people) - 6:,} more" * (len(people) > 6)
        notices.warn(
            "unmatched-ids",
            f"{spec.pair_file.title} lists no pair for {names}, so all their pairs get the `default`, as if they "
            "had no relative or neighbour. If they have any, add those pairs to a copy of that file, "
            "and name it with --set pair_data.file=FILE.",
            n_people=len(people),
        )


def check_matched_share(frame: Frame, spec: Spec, matching: Matching, fitting: bool) -> None:
    """With a `default`, ids that fail to match would pass for people who have no listed pair."""
    assert spec.pair_file is not None
    person = matching.person[frame.rows]
    paired = matching.marks(person[_in_company(person, frame, spec)])
    listed, in_data = matching.marks(matching.low, matching.high), matching.marks(matching.person)
    if not paired.any() or not listed.any():
        return
    share = max(listed[paired].mean(), in_data[listed].mean())
    if share >= USUALLY_MATCHED:
        if (paired & ~listed).any() and len(found := np.flatnonzero(paired & ~listed & (_respelt(matching) >= 0))):
            notices.warn(
                "unmatched-ids",
                f"{spec.pair_file.title} lacks the id '{matching.ids.name(found[0])}', so its pairs get the `default`. "
                + _nearest(matching, found[0])
                + f" The same holds for {counted(len(found) - 1, 'other id')}." * (len(found) > 1),
                share=float(share),
            )
        return
    unlisted = listing(map(matching.ids.name, np.flatnonzero(paired & ~listed)[:3]))
    problem = (
        f"{frame.table.title} has only {int((listed & in_data).sum()):,} of the {int(listed.sum()):,} ids in "
        f"{spec.pair_file.title}, so most pairs get the `default`. That file has ids such as {_examples(matching)}, "
        f"and lacks {unlisted}."
    )
    remedy = "Check `ids` and `match`, and the spelling of the ids."
    if fitting and share < LEAST_MATCHED:
        raise InputError(problem, f"{remedy} If they are right, cut the file down to the people in the data.")
    notices.warn("unmatched-ids", f"{problem} {remedy}", share=float(share))


def _examples(matching: Matching) -> str:
    """A few of the file's ids."""
    return listing(map(matching.ids.name, np.unique(np.append(matching.low[:3], matching.high[:3]))[:3]))


def _refuse_restarting_ids(file: PairFile, ids: Ids, people: Array) -> None:
    """Refuse ids of one column (2m,) that the file's own columns of families show to be different people."""
    named = file.options.ids
    families = next((pair for pair in _FAMILY_COLUMNS if set(pair) <= set(file.names)), None)
    if len(named) != 2 or families is None:
        return
    file.table.load(families, families)
    family = np.concatenate(match_ids([[file.table.column(name)] for name in families])[0])
    one_of = np.zeros(len(ids), np.int64)  # each person's places among the `people`
    one_of[people[::-1]] = np.arange(len(people))[::-1]
    if (differs := family != family[one_of[people]]).any():
        at = int(differs.argmax())
        entries = sorted({int(place) % (len(people) // 2) for place in (one_of[people[at]], at)})
        raise InputError(
            f"{file.title}, {' and '.join(map(file.place, entries))}: the id '{ids.name(people[at])}' is in two "
            "families, so it does not identify a person.",
            f"Write `ids: [[{families[0]}, {named[0]}], [{families[1]}, {named[1]}]]`, and name the family's column of "
            f"the data too, as in `match: [FAMILY, {file.options.match[0]}]`.",
        )
