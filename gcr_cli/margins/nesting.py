"""Factors whose levels lie within those of another, as sites do within regions, or visits within phases."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from gcr_cli.design.formulas.coding import Columns
from gcr_cli.design.ties.tie import Combinations, TableTie
from gcr_cli.design.ties.ties import Ties
from gcr_cli.design.ties.variables import combinations_of, determines
from gcr_cli.spec.expression import bare_column


@dataclass(frozen=True)
class Nest:
    outer: str
    inner: str
    combinations: Combinations  # of the two, that occur


def find_nests(formulas: list[Columns], ties: Ties) -> list[Nest]:
    """The pairs that a formula nests, as in `region / site`, and the columns that group the visits.

    Where the inner factor determines the outer, that tie is added to `ties`: the formula is evidence enough for it.
    """
    pairs = [pair for columns in formulas for pair in _nested_by_formula(columns, ties)]
    for tie in ties.found:
        inner, outer = ties.variables[tie.keys[0]], ties.variables[tie.name]
        is_visit = len(tie.keys) == 1 and inner.is_factor and ties.names_the_visit(inner.name)
        if is_visit and outer.is_discrete and outer.count < inner.count:
            pairs.append((outer.name, inner.name))
    nests = []
    for outer_name, inner_name in dict.fromkeys(pairs):
        outer, inner = ties.variables[outer_name], ties.variables[inner_name]
        nests.append(Nest(outer_name, inner_name, combinations_of([outer, inner])[0]))
        if determines(inner.codes, outer.values):
            levels, rows = combinations_of([inner])
            ties.add(TableTie(outer_name, (inner_name,), "", levels, outer.column.take(rows)))
    return nests


def _nested_by_formula(columns: Columns, ties: Ties) -> Iterator[tuple[str, str]]:
    """Each (outer, inner) where the inner factor never stands without the outer, and lacks some of its levels there."""
    terms, formula = columns.formula.terms, columns.formula
    names = {label: bare_column(formula.factors[label].tree) for label in columns.coding.levels}
    for (outer, outer_name), (inner, inner_name) in itertools.permutations(names.items(), 2):
        if outer_name not in ties.variables or inner_name not in ties.variables or outer_name == inner_name:
            continue
        has_outer = [inner in term for term in terms if outer in term]
        if all(has_outer) or not all(outer in term for term in terms if inner in term):
            continue
        variables = [ties.variables[outer_name], ties.variables[inner_name]]
        # An arm that is missing at a visit is lost, and not nested.
        is_lacking = len(combinations_of(variables)[1]) < variables[0].count * variables[1].count
        if is_lacking and (outer_name not in ties.times or inner_name in ties.times):
            yield outer_name, inner_name
