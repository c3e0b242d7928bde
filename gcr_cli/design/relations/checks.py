"""What is checked of a pedigree or a pair file before its rows are fitted."""

from __future__ import annotations

import ast

import numpy as np

from gcr_cli import notices
from gcr_cli.design.formulas.pairs import call_key, row_inputs
from gcr_cli.design.formulas.plan import Plan
from gcr_cli.design.relations.listed import Matching
from gcr_cli.design.relations.lookup import Linked, column_names, id_arguments
from gcr_cli.design.relations.meaning import names_kinship
from gcr_cli.design.relations.pedigree import Relatedness, within_families
from gcr_cli.design.relations.relatives import refuse_split_pairs, refuse_split_pedigree, related_entries
from gcr_cli.design.rows.frame import Frame
from gcr_cli.design.rows.unused_columns import MOST_COLUMNS, readable_columns, unique_names
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.spec.expression import function_name, listed_column, lookups_in, quoted
from gcr_cli.tables.ids import Ids, match_ids
from gcr_cli.tables.pair_file import PairFile


def check_fitted_rows(plan: Plan, frame: Frame) -> None:
    calls = lookups_in(plan.pair_trees)
    for call in calls:
        link = frame.links[call_key(call)]
        if isinstance(link, Linked) and isinstance(link.lookup, Relatedness):
            pedigree = link.lookup.pedigree
            refuse_split_pedigree(plan, frame, call, pedigree)
            _check_repeats(plan, frame, call, pedigree.ids, pedigree.person[frame.rows])
    listed, file = [call for call in calls if listed_column(call)], plan.spec.pair_file
    if not listed or file is None:
        return
    matching = Matching.of(frame, file)
    if found := related_entries(plan, frame, matching):
        refuse_split_pairs(plan, frame, matching, *found)
        _check_repeats(plan, frame, listed[0], matching.ids, matching.person[frame.rows])
    _warn_of_halves(plan, file, matching)
    _warn_of_pairs_between_families(file, matching)


def _check_repeats(plan: Plan, frame: Frame, call: ast.Call, ids: Ids, person: Array) -> None:
    """Several rows of one person are repeated measures or duplicates. The spec or the other people must show which."""
    counts, spec = np.bincount(person[person >= 0]), plan.spec
    if counts.max(initial=0) < 2:
        return
    name = column_names(id_arguments(call))[-1]
    rows = frame.rows[(person >= 0) & (counts[person] > 1)]
    person = person[(person >= 0) & (counts[person] > 1)]

    def two_rows(*keys: Array) -> str | None:
        """The first two that agree in the keys, in words."""
        first, codes = group_codes(person, *keys)
        later = np.flatnonzero(first[codes] != np.arange(len(codes)))
        if not len(later):
            return None
        places = f"{frame.table.place(rows[first[codes[later[0]]]])} and {frame.table.row_name(rows[later[0]])}"
        return f"{places} repeat the id '{ids.name(person[later[0]])}'"

    inputs = (found for tree in plan.pair_trees for found in row_inputs(tree))
    is_modelled = any(function == "same" and column_names([argument]) == [name] for function, argument in inputs)
    restart = within_families(call) if function_name(call) == "relatedness" else ""
    if spec.time or spec.stack or is_modelled:
        names = [spec.time] if spec.time and not spec.stack else unique_names(frame.table)[:MOST_COLUMNS]
        columns = readable_columns(frame.table, names, rows).values()
        if repeat := two_rows(*(np.nan_to_num(column.data, nan=-np.inf) for column in columns)):
            how = f"at one value of '{spec.time}'" if len(names) == 1 else "and agree in every column"
            text = f"{repeat} {how}. They count as two measures of one person; remove one if it is a duplicate."
            notices.warn("repeated-ids", text + restart, column=name)
        return
    remedy = (
        "If they are repeated measures, set `time` to the column that orders them, or add "
        f"same({quoted(name)}) to `correlation` for what a person's rows share besides their genes.{restart}"
    )
    if 2 * (counts > 1).sum() < (counts > 0).sum():
        raise InputError(
            f"{two_rows()}, and most people have one row.", f"Remove the duplicate, or correct the id. {remedy}"
        )
    notices.warn("repeated-ids", f"{two_rows()}, so they count as one person, as do others. {remedy}", column=name)


def _warn_of_halves(plan: Plan, file: PairFile, matching: Matching) -> None:
    """Of a kinship coefficient that stands as a term without any arithmetic."""
    is_self = matching.low == matching.high
    for factor in plan.formulas["correlation"].factors.values():
        if any(isinstance(node, ast.BinOp | ast.Compare) for node in ast.walk(factor.tree)):
            continue
        for name in filter(None, map(listed_column, lookups_in([factor.tree]))):
            column = file.column(name)
            if column.kind == "text":
                continue
            of_self = column.values()[is_self & ~column.missing()]
            if abs(np.median(of_self) - 0.5) < 0.1 if len(of_self) else names_kinship(name):
                notices.warn(
                    "half-relatedness",
                    f"'{name}' looks like a kinship coefficient, which is half the relatedness, so its term is twice "
                    f"the heritability. Write I(2 * {quoted(name)}); or if it is doubled already, "
                    f"I(1 * {quoted(name)}).",
                    column=name,
                )


def _warn_of_pairs_between_families(file: PairFile, matching: Matching) -> None:
    """KING writes the pairs within families to one file, and those between families to another."""
    if file.options.default is None or not file.options.ids or not {"FID1", "FID2"} <= set(file.table.names):
        return
    file.table.load(["FID1", "FID2"], ["FID1", "FID2"])
    (one, other), families = match_ids([[file.table.column(name)] for name in ("FID1", "FID2")])
    if (one != other).all() and len(families) < matching.marks(matching.low, matching.high).sum():
        notices.warn(
            "partial-pair-file",
            f"{file.title} lists no pair within a family, as in KING's .kin0, so those pairs get the `default`. Add "
            "the pairs of the .kin file to it, or use a file with both, such as KING's .seg.",
            file=file.title,
        )
