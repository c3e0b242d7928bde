"""A covariate of the pair file, for the people in use."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gcr_cli import notices
from gcr_cli.design.relations.lookup import Lookup, find
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError, counted, listing
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import numeric, with_levels
from gcr_cli.spec.expression import quoted
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.column import Column, as_number, level_order
from gcr_cli.tables.ids import Ids, match_ids
from gcr_cli.tables.pair_file import PairFile
from gcr_cli.tables.typing import warn_of_rounded_ids

ROUNDING = 1e-6  # relative: by so much the two values of one pair may differ, as those in single precision do
# Of the ids in the data and of those in the file: with both shares below these, the match is refused, or doubted.
LEAST_MATCHED, USUALLY_MATCHED = 0.1, 0.5
_TRUTHS = {"true": 1.0, "false": 0.0}
_FAMILY_COLUMNS = (("FID1", "FID2"), ("FID", "FID"))  # as KING and PLINK name them


@dataclass(frozen=True)
class Matching:
    """The people of a table's N rows and of a pair file's m entries, numbered together."""

    ids: Ids
    person: Array  # (N,) or -1
    low: Array  # (m,)
    high: Array  # (m,)

    @staticmethod
    def of(frame: Frame, file: PairFile) -> Matching:
        table, names = frame.table, file.options.match
        table.load(names, names)
        columns = [table.column(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            warn_of_rounded_ids(name, column)
        (person, one, other), ids = match_ids([columns, *file.entries.sides])
        _refuse_restarting_ids(file, ids, np.append(one, other))
        return Matching(ids, person, np.minimum(one, other), np.maximum(one, other))

    def marks(self, *people: Array) -> Array:
        """Marks (P,) on these people."""
        return np.bincount(np.concatenate(people) + 1, minlength=len(self.ids) + 1)[1:] > 0


class ListedValues(Lookup):
    """It holds one key and one value for each listed pair of people in use."""

    def __init__(self, frame: Frame, spec: Spec, name: str, matching: Matching) -> None:
        file = spec.pair_file
        assert file is not None
        self.name, self.title, self.match, self.table = name, file.title, file.options.match, frame.table
        self.ids, self.has_default = matching.ids, file.options.default_of(name) is not None
        self.row_of = np.full(len(self.ids) + 1, -1)  # a row of each person in use
        self.row_of[matching.person[frame.rows[::-1]]] = frame.rows[::-1]
        column, default = _with_default(file, name, spec)
        entries = _one_for_each_pair(file, name, column, matching)
        entries = entries[(self.row_of[matching.low[entries]] >= 0) & (self.row_of[matching.high[entries]] >= 0)]
        self.keys = matching.low[entries] * len(self.ids) + matching.high[entries]
        self.blank = np.nan if column.names is None else -1
        # After the listed values come those for an unlisted pair of rows of one person, and of two people.
        self.values = replace(column, data=np.append(column.data[entries], [self.blank, default]))
        if not self.has_default:
            _refuse_unlisted_people(frame, spec, matching)

    def between(self, low: Array, high: Array) -> Column:
        places = find(self.keys, low * len(self.ids) + high)
        places[(places < 0) & (low == high)] = -2
        if not self.has_default and (places == -1).any():
            at = (places == -1).argmax()
            one, other = sorted(self.row_of[[low[at], high[at]]])
            raise InputError(
                f"{self.title} does not list the pair {self._pair(low[at], high[at])}, who are in "
                f"{self.table.place(one)} and {self.table.row_name(other)}.",
                "Add it; or give all unlisted pairs one value, as with `default: 0` under `pair_data`.",
            )
        return self.values.take(places)

    def why_missing(self, low: int, high: int) -> tuple[str, str]:
        name = quoted(self.name)
        if low != high:
            return (
                f"'{self.name}' is blank for the pair {self._pair(low, high)} in {self.title}",
                f"Fill it in; or give such pairs a value, as in ifelse(missing({name}), 0, {name}).",
            )
        same = " and ".join(f"same({quoted(column)})" for column in self.match)
        return (
            f"both rows have the id '{self.ids.name(low)}', and {self.title} does not pair that id with itself",
            f"Remove any duplicated row. For repeated measures, say what value such pairs have, as in ifelse({same}, "
            f"1, {name}) for a relatedness, or with 0 for a distance.",
        )

    def _pair(self, low: int, high: int) -> str:
        return f"'{self.ids.name(low)}' and '{self.ids.name(high)}'"


def _in_company(person: Array, frame: Frame, spec: Spec) -> Array:
    """Marks the rows (n,) whose cluster holds someone else too. New rows for one cluster may lack its column."""
    names = [name for name in spec.cluster if name in frame.columns]
    cluster = frame.groups(names).codes if names else np.zeros(len(frame), int)
    someone = np.zeros(cluster.max(initial=0) + 1, np.int64)
    someone[cluster] = person
    return np.isin(cluster, cluster[person != someone[cluster]]) & (person >= 0)


def _refuse_unlisted_people(frame: Frame, spec: Spec, matching: Matching) -> None:
    """Someone who is alone in a cluster is in no pair, and need not be in the file."""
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
            f"Its ids are such as {_examples(matching)}. Check `ids` and `match` under `pair_data`; or if the file "
            "lists only some pairs, give the others one value there, as with `default: 0`.",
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


def _with_default(file: PairFile, name: str, spec: Spec) -> tuple[Column, float]:
    """The covariate as numbers or as levels; and the number or the code of its default, which may be missing."""
    column, default = file.column(name), file.options.default_of(name)
    if column.kind != "text" and name not in spec.levels:
        number = np.nan if default is None else _TRUTHS.get(default.lower(), as_number(default))
        if number is None:
            raise InputError(
                f"'{name}' holds numbers, and its `default` is '{default}'.",
                f"Give each covariate its own, as in `default: {{{name}: 0}}`.",
            )
        return numeric(column.values()), number
    labels = column.labels()
    names = list(dict.fromkeys([*labels.names, *filter(None, [default])]))
    column = Column(np.append(labels.codes, names.index(default) if default else -1), names, ordered=column.ordered)
    column = replace(column, kind="text")
    if name in spec.levels:
        column = with_levels(column, spec.levels[name], name)
    elif not column.ordered:
        column = column.keep_names(np.array(level_order(names), int))
    return column.take(slice(-1)), column.data[-1]


def _one_for_each_pair(file: PairFile, name: str, column: Column, matching: Matching) -> Array:
    """An entry for each listed pair, in the order of their keys, with a value if any of its entries has one."""
    keys = matching.low * len(matching.ids) + matching.high
    values = np.where(column.missing(), np.nan, column.data)
    order = np.argsort(keys, kind="stable")
    is_first = np.diff(keys[order], prepend=-1) != 0
    if is_first.all():
        return order
    order = np.lexsort((values, keys))  # which puts blanks last
    chosen = order[is_first][np.cumsum(is_first) - 1]
    allowed = ROUNDING * np.abs(values[chosen]) * (column.names is None)
    with np.errstate(invalid="ignore"):
        differs = np.abs(values[order] - values[chosen]) > allowed
    if differs.any():
        at = np.flatnonzero(differs)[order[differs].argmin()]
        entries = np.sort([chosen[at], order[at]])
        one, other = column.take(entries).labels().text()
        pair = f"'{matching.ids.name(matching.low[order[at]])}' and '{matching.ids.name(matching.high[order[at]])}'"
        problem, remedy = f"has two values of '{name}' for the pair {pair}", "Keep one of them."
        if not file.options.ids:
            problem, remedy = f"is not symmetric for the pair {pair}", "Make them equal, or leave one triangle blank."
        raise InputError(
            f"{file.title} {problem}: {one} in {file.place(entries[0])}, and {other} in {file.place(entries[1])}.",
            remedy,
        )
    return order[is_first]
