"""Refuses relatives in different clusters, since every estimator takes the clusters to be independent."""

from __future__ import annotations

import ast
import re

import numpy as np

from gcr_cli import notices
from gcr_cli.design.formulas.pairs import call_key
from gcr_cli.design.formulas.plan import Plan
from gcr_cli.design.relations.lookup import Linked
from gcr_cli.design.relations.matching import Matching
from gcr_cli.design.relations.meaning import names_kinship, names_relatedness
from gcr_cli.design.relations.parents import recoding, unknown_codes
from gcr_cli.design.relations.pedigree import Pedigree, Relatedness, within_families
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError, counted, joined, shorten
from gcr_cli.limits import DENSE_CLUSTER
from gcr_cli.numerics import kinship
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.evaluate import Evaluator
from gcr_cli.spec.expression import listed_column, lookups_in, parse_expression, quoted
from gcr_cli.spec.keys import OF_DISTANCE
from gcr_cli.tables.column import Labels, as_number
from gcr_cli.tables.ids import Ids
from gcr_cli.tables.pair_file import PairFile

# An estimated relatedness above this is one of the third degree or closer: twice KING's bound on the kinship.
LEAST_RELATEDNESS = 0.0884
MOST_RELATEDNESS = 2.0
_KIND_OF_RELATIVE = re.compile(
    r"sib|brother|sister|cousin|parent|father|mother|child|offspring|twin|uncle|aunt|avunc|degree"
    r"|^(po|fs|hs|mz|dz|dup/mz|1st|2nd|3rd)$",
    re.IGNORECASE,
)
_NOT_RELATED = re.compile(r"un|unrel\w*|none|no|not related|0|4th", re.IGNORECASE)
_SHOWN = 5


def refuse_split_predictions(plan: Plan, frame: Frame) -> None:
    """Stacked imputations repeat their people, so the first stands for all."""
    if plan.spec.imputation in plan.cluster:
        codes = frame.groups([str(plan.spec.imputation)]).codes
        frame = frame.take(codes == codes[0])
    calls, file = lookups_in(plan.pair_trees), plan.spec.pair_file
    for call in calls:
        link = frame.links[call_key(call)]
        if isinstance(link, Linked) and isinstance(link.lookup, Relatedness):
            refuse_split_pedigree(plan, frame, call, link.lookup.pedigree)
    if file and any(map(listed_column, calls)):
        with notices.collecting():  # those came when the frame got its links
            matching = Matching.of(frame, file)
        if found := related_entries(plan, frame, matching):
            refuse_split_pairs(plan, frame, matching, *found)


def refuse_split_pedigree(plan: Plan, frame: Frame, call: ast.Call, pedigree: Pedigree) -> None:
    """Two people are related if one descends from the other, or both from a third. Spouses are not."""
    clusters, person, parents = frame.groups(plan.cluster), pedigree.person[frame.rows], pedigree.parents
    rows = np.flatnonzero(person >= 0)
    is_needed = kinship.with_ancestors(parents, np.unique(person[rows]))
    children, count = np.flatnonzero(is_needed), len(clusters.names)
    above = parents[children].ravel()
    one = np.append(clusters.codes[rows], count + np.repeat(children, 2))
    other = np.append(count + person[rows], np.where(above < 0, -1, count + above))
    group = kinship.components(count + len(parents), one, other)[:count]
    if len(np.unique(group)) == count:
        return
    family = quoted(plan.spec.cluster[0]) if len(plan.spec.cluster) == 1 else "FAMILY"
    if same := _one_person_apart(person, clusters.codes):
        cause = f"both have the id '{pedigree.ids.name(person[same[0]])}'"
        raise _refusal(plan, frame, clusters, group, same, cause, within_families(call, family))
    # Each person's descendant in the first cluster and in the last, as cluster × n + row.
    least, most = np.full(len(parents), np.iinfo(np.int64).max), np.full(len(parents), -1)
    least[person[rows]] = most[person[rows]] = clusters.codes[rows].astype(np.int64) * len(frame) + rows
    for layer in kinship.generations(parents, np.unique(person[rows])):
        if (is_shared := least[layer] // len(frame) != most[layer] // len(frame)).any():
            ancestor = layer[is_shared.argmax()]
            ends = int(least[ancestor] % len(frame)), int(most[ancestor] % len(frame))
            cause = f"{_both(pedigree.ids, person, ends)} are relatives"
            if ancestor < len(pedigree.ids) and ancestor not in person[list(ends)]:
                cause += f" through '{pedigree.ids.name(ancestor)}'"
            if ancestor >= len(pedigree.ids) or pedigree.first_row[ancestor] >= 0:
                raise _refusal(plan, frame, clusters, group, ends, cause, "")
            own, codes = pedigree.ids.parts[-1].take(np.array([ancestor])).labels().text()[0], unknown_codes(pedigree)
            error = _refusal(plan, frame, clusters, group, ends, f"{cause}, who has no row", "")
            first = recoding(call, codes if own in codes else [own])
            raise InputError(error.problem, f"{first} Otherwise j{error.remedy[1:]}")
        child, side = np.nonzero(parents[layer] >= 0)
        np.minimum.at(least, parents[layer[child], side], least[layer[child]])
        np.maximum.at(most, parents[layer[child], side], most[layer[child]])


def refuse_split_pairs(plan: Plan, frame: Frame, matching: Matching, is_related: Array, condition: str) -> None:
    """`is_related` marks the file's entries (m,) that meet the `condition`."""
    file, clusters, person = plan.spec.pair_file, frame.groups(plan.cluster), matching.person[frame.rows]
    assert file is not None
    count, position = len(clusters.names), np.full(len(matching.ids) + 1, -1)
    position[person] = np.arange(len(frame))
    entries = np.flatnonzero(is_related & (position[matching.low] >= 0) & (position[matching.high] >= 0))
    first, second = position[matching.low[entries]], position[matching.high[entries]]
    rows = np.flatnonzero(person >= 0)
    one, other = clusters.codes[np.append(first, rows)], clusters.codes[np.append(second, position[person[rows]])]
    if (one == other).all():
        return
    group = kinship.components(count, one, other)
    opt_out = "If the file does not describe relatives, set `related: none` under `pair_data`."
    if same := _one_person_apart(person, clusters.codes):
        cause = f"both have the id '{matching.ids.name(person[same[0]])}'"
        hint = f" If ids restart in each family, give `ids` and `match` the family's columns too. {opt_out}"
        raise _refusal(plan, frame, clusters, group, same, cause, hint)
    at = int((one != other).argmax())
    ends = int(first[at]), int(second[at])
    cause = f"{_both(matching.ids, person, ends)} are relatives by {file.title}, {file.place(entries[at])}"
    hint = f" Pairs count as relatives if {condition}; `related` under `pair_data` sets another condition. {opt_out}"
    raise _refusal(plan, frame, clusters, group, ends, cause, hint)


def related_entries(plan: Plan, frame: Frame, matching: Matching) -> tuple[Array, str] | None:
    """Marks (m,) on the listed pairs who are relatives, and that condition in words; None if the file is not of kin."""
    file = plan.spec.pair_file
    assert file is not None
    if stated := file.options.related:
        if stated.lower() in ("none", "false"):
            return None
        with plan.spec.blaming("pair_data", "related"):
            entries = Evaluator(file.column, len(matching.low), {}, strict=True)
            return entries.truth(parse_expression(stated).tree) == 1, stated
    used = other_than_distances(plan)
    named = [name for name in (*used, *file.names) if names_relatedness(name) and used]
    if named and (found := _relatives_by(file, named[0], matching)):
        return found
    person = matching.person[frame.rows]
    if not named and _are_shared_labels(person, frame.groups(plan.cluster).codes):
        return None
    each = [found for name in used if (found := _relatives_by(file, name, matching))]
    return (np.any([marks for marks, _ in each], axis=0), " or ".join(text for _, text in each)) if each else None


def other_than_distances(plan: Plan) -> list[str]:
    """The file's covariates that the correlation uses other than as the distance of a decay."""
    formula = plan.formulas["correlation"]
    is_of_distance = plan.spec.structure == OF_DISTANCE
    others = [found.tree for found in formula.expressions() if found.label not in formula.decays and not is_of_distance]
    anywhere = filter(None, map(listed_column, lookups_in(plan.pair_trees)))
    names = [*map(listed_column, lookups_in(others)), *filter(names_relatedness, anywhere)]
    return list(dict.fromkeys(filter(None, names)))


def _are_shared_labels(person: Array, cluster: Array) -> bool:
    """Whether most ids occur in several clusters, as those of items or of regions of the brain do."""
    one_of = np.zeros(person.max() + 2, np.int64)
    one_of[person] = cluster
    return 2 * len(np.unique(person[cluster != one_of[person]])) > len(np.unique(person))


def _relatives_by(file: PairFile, name: str, matching: Matching) -> tuple[Array, str] | None:
    column, default = file.column(name), file.options.default_of(name)
    if column.kind == "text":
        levels = column.labels().names
        kinds = [level for level in levels if level != default and not _NOT_RELATED.fullmatch(level)]
        kinds = kinds if default or names_relatedness(name) else list(filter(_KIND_OF_RELATIVE.search, kinds))
        marks = np.append(np.isin(levels, kinds), False)[column.data]
        return (marks, f"'{name}' is {' or '.join(kinds[:_SHOWN])}") if kinds else None
    values, is_self = column.values(), matching.low == matching.high
    known = values[~np.isnan(values) & ~is_self]
    if not names_relatedness(name) and "dist" in name.lower():
        return None
    if known.max(initial=0) > MOST_RELATEDNESS or (default is not None and as_number(default) not in (0, None)):
        # Degrees, or lengths of shared genome, if only some pairs are listed; and otherwise distances.
        differs = ~np.isnan(values) & (values != as_number(default or ""))
        return None if default is None else (differs, f"'{name}' is listed, and is not {default}")
    if default is None and not names_relatedness(name) and _are_distances(values[is_self], known):
        return None
    least = 0.0 if _are_exact(known) else LEAST_RELATEDNESS / (2 if names_kinship(name) else 1)
    return values > least, f"{quoted(name)} > {least:g}"


def _are_distances(of_self: Array, of_others: Array) -> bool:
    """Whether small numbers are distances: seldom near 0, unlike a relatedness, except from an id to itself."""
    if not len(of_others) or of_others.min() < 0 or np.median(of_others) <= LEAST_RELATEDNESS:
        return False
    return not of_self.any() if len(of_self) else not _are_exact(of_others)


def _are_exact(values: Array) -> bool:
    """Whether they are sums of powers of a half, as from a pedigree. Estimates are seldom 0 for unrelated people."""
    positive = values[values > 0]
    return bool((values >= 0).all() and (positive * 2**12 % 1 == 0).sum() >= 0.9 * len(positive))


def _one_person_apart(person: Array, cluster: Array) -> tuple[int, int] | None:
    """The positions of two rows of one person in different clusters, if there are any."""
    _, first, codes = np.unique(person, return_index=True, return_inverse=True)
    is_apart = (cluster != cluster[first[codes]]) & (person >= 0)
    return (int(first[codes[is_apart.argmax()]]), int(is_apart.argmax())) if is_apart.any() else None


def _both(ids: Ids, person: Array, ends: tuple[int, int]) -> str:
    return " and ".join(f"'{ids.name(person[at])}'" for at in sorted(ends))


def _refusal(
    plan: Plan, frame: Frame, clusters: Labels, group: Array, ends: tuple[int, int], cause: str, hint: str
) -> InputError:
    """`group` (k,) is the same for the clusters that must be joined, and `ends` are the positions of two such rows."""
    one, other = sorted(ends)
    labels = [f"'{shorten(clusters.names[clusters.codes[at]])}'" for at in (one, other)]
    sizes, own = np.bincount(group), group[clusters.codes[one]]
    sets = [own, *(number for number in np.flatnonzero(sizes > 1)[: _SHOWN + 1] if number != own)][:_SHOWN]

    def members(number: int) -> str:
        names = [f"'{shorten(clusters.names[at])}'" for at in np.flatnonzero(group == number)[: 2 * _SHOWN]]
        return joined(names + [f"{sizes[number] - len(names):,} more"] * int(sizes[number] > len(names)))

    further = int((sizes > 1).sum()) - len(sets)
    shown = [*map(members, sets), *[f"and {counted(further, 'further set')}"] * (further > 0)]
    remedy = f"Join the clusters {'; '.join(shown)}, by giving {'each set' if len(shown) > 1 else 'them'} one label"
    spec = plan.spec
    if plan.response and spec.estimator == "likelihood" and not spec.weights and len(frame) <= DENSE_CLUSTER:
        remedy += "; or make all rows one cluster, with `cluster: 1`"
        remedy += "" if spec.std_errors in ("model", "kenward-roger") else " and `std_errors: model`"
    return InputError(
        f"{frame.place(one)} and {frame.table.row_name(frame.rows[other])} are in different clusters, "
        f"{' and '.join(labels)}, but {cause}. Clusters must be independent.",
        f"{remedy}.{hint}",
    )
