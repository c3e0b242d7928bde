"""Gives a frame the lookups of its pair expressions. Their code is imported only for a model that has one."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import replace

from gcr_cli.design.formulas.pairs import call_key
from gcr_cli.design.formulas.plan import Plan
from gcr_cli.design.relations.lookup import Linked
from gcr_cli.design.rows.frame import Frame
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import listed_column, lookups_in, unparse
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.shard import ShardTable


def with_links(frame: Frame, trees: Iterable[ast.expr], spec: Spec, learning: bool = False) -> Frame:
    """The frame with what these written-out pair expressions need. When `learning`, its reading gains the pedigrees."""
    for call in lookups_in(trees):
        if call_key(call) not in frame.links:
            assert not isinstance(frame.table, ShardTable), "a lookup needs all the rows, so they are kept here"
            frame = (_with_listed if listed_column(call) else _with_pedigree)(frame, call, spec, learning)
    return frame


def _with_pedigree(frame: Frame, call: ast.Call, spec: Spec, learning: bool) -> Frame:
    from gcr_cli.design.relations.ancestors import learn_pedigree, with_known_ancestors
    from gcr_cli.design.relations.parents import check_parents
    from gcr_cli.design.relations.pedigree import Relatedness, read_pedigree, refuse_loops

    table, reading, text = frame.table, frame.reading, unparse(call)
    pedigree, clusters = read_pedigree(table, call), [table.column(name) for name in spec.cluster if table.has(name)]
    check_parents(table, call, pedigree, clusters, None if learning else reading.pedigrees.get(text))
    if learning:
        reading = replace(reading, pedigrees={**reading.pedigrees, text: learn_pedigree(pedigree, clusters)})
    elif text in reading.pedigrees and len(clusters) == len(spec.cluster):  # else they are joined to the fitted rows
        pedigree = with_known_ancestors(table, pedigree, clusters, reading.pedigrees[text])
        refuse_loops(table, call, pedigree)
    link = Linked.of(Relatedness(pedigree, frame.rows), pedigree.person, frame.rows)
    return replace(frame, reading=reading, links={**frame.links, call_key(call): link})


def _with_listed(frame: Frame, call: ast.Call, spec: Spec, learning: bool) -> Frame:
    from gcr_cli.design.relations.listed import ListedValues
    from gcr_cli.design.relations.matching import Matching, check_matched_share, refuse_unmatched_side

    name = listed_column(call)
    assert spec.pair_file is not None and name is not None
    with spec.blaming("pair_data"):
        matching = Matching.of(frame, spec.pair_file)
        if learning:
            refuse_unmatched_side(frame, spec.pair_file, matching)
        link = Linked.of(ListedValues(frame, spec, name, matching), matching.person, frame.rows)
        check_matched_share(frame, spec, matching, learning)
    return replace(frame, links={**frame.links, call_key(call): link})


def check_links(plan: Plan, frame: Frame) -> None:
    """Refuse, or warn of, what makes these rows unfit to be fitted with the plan's lookups."""
    if frame.links and len(frame):
        from gcr_cli.design.relations import checks

        checks.check_fitted_rows(plan, frame)


def check_predicted_links(plan: Plan, frame: Frame) -> None:
    """Refuse relatives in different clusters, whom a prediction would take to be unrelated."""
    if frame.links and len(frame):
        from gcr_cli.design.relations import relatives

        relatives.refuse_split_predictions(plan, frame)


def warn_of_unlisted(plan: Plan, frame: Frame, is_new: Array) -> None:
    """Of the people whom the pair file lacks, among the rows (n,) that were not fitted."""
    if is_new.any() and any(map(listed_column, lookups_in(plan.pair_trees))):
        from gcr_cli.design.relations import matching

        matching.warn_of_unlisted_people(frame, plan.spec, is_new)
