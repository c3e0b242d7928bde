"""The ties among the columns of a mean, and which columns move when some are set."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from gcr_cli.design.ties.search import Search
from gcr_cli.design.ties.tie import Doubt, Tie
from gcr_cli.design.ties.variables import Variable, combinations_of, determines, units_by_cell
from gcr_cli.numerics.arrays import Array

LEAST_RISES = 10


class Ties:
    def __init__(
        self, variables: Mapping[str, Variable], in_terms: Collection[str], clock: Variable | None, copies: int
    ) -> None:
        """Only the variables `in_terms` determine others, and those of offsets alone do not.

        `clock` is the study's time, which the mean need not read. The rows hold `copies` imputations.
        """
        self.variables = {name: own for name, own in variables.items() if own.values.min() < own.values.max()}
        self._in_terms, self._copies = in_terms, copies
        self._clock = clock if clock and clock.varies_in_clusters else None

    # Time

    @cached_property
    def visit(self) -> Variable | None:
        """What tells visits apart: the clock; or, if that is no schedule, a column that no cluster repeats."""
        if self._clock and self._clock.is_discrete:
            return self._clock
        candidates = [own for name, own in self.variables.items() if name in self._in_terms and _is_schedule(own)]
        return max(candidates, key=lambda own: (own.count, own.is_factor), default=self._clock)

    @cached_property
    def _of_visit(self) -> set[str]:
        names, visit = {own.name for own in (self._clock, self.visit) if own}, self.visit
        if visit and visit.is_discrete:
            names |= {
                name
                for name, own in self.variables.items()
                if own.varies_in_clusters and determines(visit.codes, own.values)
            }
        return names

    @cached_property
    def times(self) -> set[str]:
        """The columns that follow from time alone."""
        alone = (tie.name for tie in self.found if len(tie.keys) == 1 and tie.keys[0] in self._of_visit)
        return self._of_visit.union(alone)

    def tells_the_time(self, name: str) -> bool:
        """Whether setting the column sets the time, at least in part.

        It may follow from time; or rule some visits out, as a column of arm and visit together does; or rise with time
        in every cluster, as an age or a date does.
        """
        own, visit = self.variables.get(name), self.visit
        if name in self.times or own is None or visit is None or not own.varies_in_clusters:
            return name in self.times
        if own.is_factor and visit.is_discrete:
            occurs = np.zeros((visit.count, own.count))
            occurs[visit.codes, own.codes] = 1
            return not np.linalg.matrix_power(np.sign(occurs @ occurs.T), visit.count)[0].all()
        if "text" in (own.column.kind, visit.column.kind):
            return False
        order = np.lexsort((visit.values, own.clusters))
        rises = np.diff(own.values[order])[np.diff(own.clusters[order]) == 0] > 0
        return len(rises) >= LEAST_RISES and bool(rises.all())

    def names_the_visit(self, name: str) -> bool:
        """Whether the column is time itself, under one name or another."""
        own, visit = self.variables.get(name), self.visit
        if own is None or visit is None or name not in self._of_visit:
            return False
        if not own.is_discrete or not visit.is_discrete or own.name == visit.name:
            return True
        if own.count < visit.count:
            return False
        steps = np.diff(own.values[combinations_of([visit])[1]])
        return own.is_factor or visit.column.kind == "text" or bool((steps > 0).all() or (steps < 0).all())

    # Ties

    @cached_property
    def _searched(self) -> list[Tie | Doubt]:
        if len(self.variables) < 2:
            return []
        # A number that merely differs by year, as an unemployment rate does, is not time.
        visit = self.visit
        is_known = visit is not None and (visit is self._clock or visit.is_factor)
        times = [
            name
            for name, own in self.variables.items()
            if name in self._of_visit
            and (own.is_categorical or (self.names_the_visit(name) and (is_known or _counts_up(own))))
        ]
        return Search(list(self.variables.values()), self._in_terms, times, self._copies).run()

    @cached_property
    def found(self) -> list[Tie]:
        """Those with one key come first, and of those the formulas."""
        ties = [tie for tie in self._searched if isinstance(tie, Tie)]
        return sorted(ties, key=lambda tie: (len(tie.keys), not tie.is_smooth))

    def add(self, tie: Tie) -> None:
        """Take in a tie with one key that is known on other grounds."""
        if all((own.name, own.keys) != (tie.name, tie.keys) for own in self.found):
            self.found.insert(0, tie)
            self.doubts[:] = [own for own in self.doubts if (own.name, own.keys) != (tie.name, tie.keys)]

    @cached_property
    def doubts(self) -> list[Doubt]:
        return [doubt for doubt in self._searched if isinstance(doubt, Doubt)]

    def derived(self, given: Collection[str]) -> dict[str, Tie]:
        """The columns that follow from the `given` ones and from the rest, each after its keys.

        Where columns determine one another, the likeliest source is left to stand alone.
        """
        known, result = set(given), dict[str, Tie]()
        waiting = sorted((name for name in self.variables if name not in known), key=self._unlikeliness_as_source)
        while waiting:
            tie = next((tie for tie in self.found if tie.name in waiting and known.issuperset(tie.keys)), None)
            name = tie.name if tie else waiting[0]
            if tie:
                result[name] = tie
            known.add(name)
            waiting.remove(name)
        return result

    def following(self, given: Collection[str]) -> dict[str, Tie]:
        """Those of `derived` that move when the `given` columns do."""
        result: dict[str, Tie] = {}
        for name, tie in self.derived(given).items():
            if any(key in given or key in result for key in tie.keys):
                result[name] = tie
        return result

    def _unlikeliness_as_source(self, name: str) -> tuple[bool, ...]:
        own = [tie for tie in self.found if tie.name == name]
        determined = {tie.name for tie in self.found if tie.keys == (name,)}
        return (
            name not in self._in_terms,
            any(len(tie.keys) > 1 for tie in own),
            any(tie.keys[0] not in determined for tie in own),
            not self.variables[name].is_factor,
            self._clock is None or name != self._clock.name,
        )


def _is_schedule(variable: Variable) -> bool:
    """Whether no cluster repeats a value, and the largest has at least half of them."""
    if not variable.is_discrete or variable.count > 2 * (largest := np.bincount(variable.clusters).max()):
        return False
    return bool(largest > 1 and units_by_cell(variable.codes, variable.clusters).sum() == len(variable.codes))


def _counts_up(variable: Variable) -> bool:
    """Whether its values are whole numbers from 0 or 1, or in equal steps, as those of weeks and years are."""
    if not variable.is_discrete or (variable.distinct % 1).any():
        return False
    return bool(variable.distinct[0] in (0, 1) or np.ptp(np.diff(variable.distinct)) == 0)


def visits_attended(times: Array, clusters: Array) -> Array:
    """The number of distinct times (k,) in each cluster. Both arguments have an entry for each row."""
    return units_by_cell(clusters, pd.factorize(times)[0])
