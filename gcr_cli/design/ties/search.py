"""Looks for the ties among some columns. A sample of rows rules most out, and the rest are checked in every row."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from gcr_cli.design.study import MOST_VISITS
from gcr_cli.design.ties import formulas, screens
from gcr_cli.design.ties.tie import Combinations, Doubt, Exclusive, GatedTie, TableTie, Tie, UnseenTieError
from gcr_cli.design.ties.variables import (
    MOST_COMBINATIONS,
    Variable,
    cells_of,
    combinations_of,
    determines,
    log_arrangements,
    luck,
    sample_of,
    units_by_cell,
)
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import quoted
from gcr_cli.tables.column import spell

SURE, DOUBTFUL = 1e-3, 0.1  # probabilities of a tie by luck, below which it counts, and draws a warning
MOST_STEPS = 12
LEAST_EXPECTED = 10  # clusters with some value at a visit, for it to tell that there are none


class Search:
    def __init__(
        self, variables: Sequence[Variable], keys: Collection[str], times: Collection[str], copies: int
    ) -> None:
        """Only the variables named in `keys` can determine another. Those in `times` follow from the visit."""
        self.variables, self.times, self.copies = variables, times, copies
        self.keys = [variable for variable in variables if variable.name in keys]
        self.sample = sample_of(variables)
        self.sampled = np.column_stack([variable.values[self.sample] for variable in variables]).astype(float)

    def run(self) -> list[Tie | Doubt]:
        found = [tie for key in self.keys for tie in self._with_one_key(key)]
        alone = {(tie.name, *tie.keys) for tie in found if isinstance(tie, Tie)}
        for first, second, target in dict.fromkeys(self._likely_pairs()):
            keys, wanted = (self.variables[first], self.variables[second]), self.variables[target]
            if alone.isdisjoint((wanted.name, key.name) for key in keys) and (tie := self._of_two(*keys, wanted)):
                found.append(tie)
        tied = {tie.name for tie in found if isinstance(tie, Tie)}
        found += [tie for gate in self.keys for tie in self._gated_by(gate, tied)]
        found += self._exclusive_indicators()
        # A carry-over that follows from sequence and period need not follow from the treatment, even where it could.
        doubted = {
            tie.name for tie in found if isinstance(tie, Doubt) and len(tie.keys) > 1 and self._by_design(tie.keys)
        }
        return [
            Doubt(tie.name, tie.keys)
            if tie.name in doubted and len(tie.keys) > 1 and not self._by_design(tie.keys)
            else tie
            for tie in found
        ]

    def _by_design(self, names: Collection[str]) -> bool:
        """Whether these keys are each fixed by the design, as the arm and the visit are."""
        return all(key.name in self.times or not key.varies_in_clusters for key in self.keys if key.name in names)

    # One key

    def _with_one_key(self, key: Variable) -> Iterator[Tie | Doubt]:
        if key.is_discrete:
            are_likely = self._determined(key.codes[self.sample])
        else:
            are_likely = screens.roughness(key.values[self.sample], self.sampled) < screens.ROUGH
        for target, is_likely in zip(self.variables, are_likely, strict=True):
            # trt × week shows the arm, but does not make it.
            is_backwards = not key.is_factor and key.varies_in_clusters and not target.varies_in_clusters
            if target is key or is_backwards:
                continue
            if is_likely and not key.is_discrete:
                tie = self._of_number(key, target)
            elif is_likely and determines(key.codes, target.values):
                tie = self._of_discrete(key, target)
            else:
                tie = self._kept_from_some_visits(key, target)
            if not isinstance(tie, Tie) and not key.is_discrete and key.name in self.times:
                tie = self._of_many_times(key, target) or tie
            yield from filter(None, [tie])

    def _determined(self, cells: Array) -> Array:
        """Marks the variables that these cells determine in the sample."""
        _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
        return np.asarray((self.sampled == self.sampled[first[cell]]).all(0))

    def _of_discrete(self, key: Variable, target: Variable) -> Tie | Doubt | None:
        chance = luck([key], target, self.copies)
        is_sure = chance < (DOUBTFUL if key.name in self.times else SURE)
        found = None if key.is_factor or target.is_factor else formulas.of_one(key, target, self.sample)
        if found and (is_sure or found.is_proven(target)):
            return found.tie
        combinations, rows = combinations_of([key])
        values = target.values[rows]
        n_values = len(np.unique(values))
        is_step = not key.is_factor and int(np.count_nonzero(np.diff(values))) <= n_values < key.count
        # A number may merely identify a site or a year, as an unemployment rate does. Then its steps may be luck too,
        # unless it is a dose, whose 0 stands apart.
        is_dose = is_step and n_values == 2 and key.distinct[0] == 0 and values[0] != values[1]
        if is_sure and (key.is_categorical or key.name in self.times or is_dose):
            term = _as_steps(key, key.distinct, values) if is_step else ""
            return TableTie(target.name, (key.name,), term, combinations, target.column.take(rows), is_step)
        if key.is_categorical or key.name in self.times:
            return Doubt(target.name, (key.name,)) if chance < DOUBTFUL else None
        if tie := self._step(key, target):
            return tie
        turns = np.count_nonzero(np.diff(np.sign(np.diff(values)[np.diff(values) != 0])))
        is_regular = is_step or (not target.is_factor and turns <= (key.count - 4) // 4)
        return Doubt(target.name, (key.name,)) if is_regular and chance < DOUBTFUL else None

    def _of_number(self, key: Variable, target: Variable) -> Tie | Doubt | None:
        if found := None if target.is_factor else formulas.of_one(key, target, self.sample):
            return found.tie
        if target.is_discrete and target.count <= MOST_STEPS:
            return self._step(key, target)
        return Doubt(target.name, (key.name,)) if not target.is_factor and screens.is_curve(key, target) else None

    def _of_many_times(self, key: Variable, target: Variable) -> Tie | None:
        """A value for each of many times that the clusters share, as the day of the week is for each date."""
        if not determines(pd.factorize(key.values[self.sample])[0], target.values[self.sample]):
            return None
        times, rows, place = np.unique(key.values, return_index=True, return_inverse=True)
        if not determines(place, target.values):
            return None
        units, value = (
            np.maximum(units_by_cell(place, key.clusters) / self.copies, 1.0),
            pd.factorize(target.values[rows])[0],
        )
        if log_arrangements(np.bincount(value)) - log_arrangements(np.bincount(value, units)) >= np.log(SURE):
            return None
        combinations = Combinations({key.name: times}, np.arange(len(times)))
        return TableTie(target.name, (key.name,), "", combinations, target.column.take(rows))

    def _step(self, key: Variable, target: Variable) -> Tie | Doubt | None:
        """The target as groups of a number's values, as an age group is."""
        x, rows, place = np.unique(key.values, return_index=True, return_inverse=True)
        values = target.values[rows]
        changes, value = np.flatnonzero(np.diff(values)), pd.factorize(values)[0]
        if len(changes) > value.max() or not determines(place, target.values):
            return None
        # Clusters that share a time, or a dose of 0, are each evidence. Others may share a value by sharing a state.
        is_shared = key.name in self.times or (x[0] == 0 and changes.tolist() == [0])
        units = np.maximum(units_by_cell(place, key.clusters) / self.copies, 1.0) if is_shared else None
        chance = np.exp(special.gammaln(value.max() + 2) - log_arrangements(np.bincount(value, units)))
        is_rank = not target.is_categorical and key.name not in self.times  # which may be a covariate of its own
        if chance >= SURE / 10 or is_rank:
            return Doubt(target.name, (key.name,)) if chance < DOUBTFUL / 2 else None
        ends = np.unique([0, *changes, *(changes + 1), len(x) - 1])
        combinations = Combinations({key.name: x[ends]}, np.arange(len(ends)))
        table = target.column.take(rows[ends])
        return TableTie(target.name, (key.name,), _as_steps(key, x, values), combinations, table, is_step=True)

    def _kept_from_some_visits(self, key: Variable, target: Variable) -> Doubt | None:
        """A column with a common value that some visit never has, as a treatment that no one has at baseline."""
        if key.name not in self.times or not (key.is_discrete and target.is_discrete and target.varies_in_clusters):
            return None
        if target.name in self.times or key.count * target.count > MOST_COMBINATIONS:
            return None
        table = self._units_by_levels(key, target)
        expected = np.outer(table.sum(1), table.sum(0)) / table.sum()
        is_kept_away = (expected[table == 0] >= LEAST_EXPECTED).any()
        return Doubt(target.name, (key.name,), is_function=False) if is_kept_away else None

    def _units_by_levels(self, first: Variable, second: Variable) -> Array:
        """The number of clusters with a row at each pair of their levels; (first's, second's)."""
        found = units_by_cell(cells_of([first, second]), first.clusters) / self.copies
        return np.pad(found, (0, first.count * second.count - len(found))).reshape(first.count, second.count)

    def _exclusive_indicators(self) -> Iterator[Doubt]:
        indicators = [
            key for key in self.keys if not key.is_factor and key.is_discrete and key.distinct.tolist() == [0, 1]
        ]
        sampled = np.array([key.values[self.sample] for key in indicators]).reshape(len(indicators), len(self.sample))
        for one, other in ((indicators[j], indicators[k]) for j, k in np.argwhere(sampled @ sampled.T == 0)):
            table = self._units_by_levels(one, other)
            if not table[1, 1] and table[0, 1] * table[1, 0] / table.sum() >= LEAST_EXPECTED / 3:
                yield Exclusive(one.name, (other.name,), is_function=False)

    # Two keys

    def _gated_by(self, gate: Variable, tied: Collection[str]) -> Iterator[Tie | Doubt]:
        """The columns not yet `tied` that are an indicator of some of the gate's levels times a function of a key."""
        if not gate.is_discrete or gate.count > MOST_VISITS or not (gate.is_categorical or gate.name in self.times):
            return
        by_level = [self.sampled[gate.codes[self.sample] == code] for code in range(gate.count)]
        are_constant = np.array([(own == own[:1]).all(0) & (len(own) > 1) for own in by_level])
        for at in np.flatnonzero(are_constant.any(0) & ~are_constant.all(0)).tolist():
            target = self.variables[at]
            if target.name in (*tied, *self.times) or target.is_factor:
                continue
            rest = float(by_level[are_constant[:, at].argmax()][0, at])
            is_on = np.bincount(gate.codes, target.values != rest) > 0
            rows = is_on[gate.codes]
            n_off = len(pd.unique(gate.clusters[~rows])) / self.copies
            if np.mean(target.values[rows] == rest) ** n_off > DOUBTFUL / 10:  # as a rare event's would be by luck
                continue
            for key in self.keys:
                is_backwards = not target.varies_in_clusters and (key.varies_in_clusters or gate.varies_in_clusters)
                if not (key.is_categorical or key is gate or key is target or is_backwards):
                    yield from self._gated(gate, is_on, rest, key, target)

    def _gated(
        self, gate: Variable, is_on: Array, rest: float, key: Variable, target: Variable
    ) -> Iterator[Tie | Doubt]:
        rows, keys = is_on[gate.codes], (gate.name, key.name)
        x, z = key.take(rows), target.take(rows)
        if np.ptp(x.values) == 0 or np.ptp(z.values) == 0:
            return
        for inner in Search([x, z], [key.name], self.times, self.copies)._with_one_key(x):
            if isinstance(inner, Doubt):
                if inner.is_function:
                    yield Doubt(target.name, keys)
                continue
            if isinstance(inner, TableTie) and inner.is_step:
                inner = _reaching(inner, key.values)
            try:
                is_whole = bool(np.isfinite(inner.column(lambda _: key.column, len(rows)).values()).all())
            except UnseenTieError:  # the other rows have values of the key at which it was never seen
                is_whole = False
            term = f"{quoted(gate.name)}:{inner.term}" if inner.term and gate.count == 2 else ""
            tie = GatedTie(target.name, keys, term, combinations_of([gate])[0], is_on, rest, inner)
            yield tie if is_whole else Doubt(target.name, keys)

    def _likely_pairs(self) -> Iterator[tuple[int, int, int]]:
        """The places of two keys, any factor first, and of a target that they may determine."""
        variables, names = self.variables, {key.name for key in self.keys}
        keys = [at for at, variable in enumerate(variables) if variable.name in names]
        keys.sort(key=lambda at: not variables[at].is_factor)
        numbers = np.array([at for at, variable in enumerate(variables) if not variable.is_factor], int)
        scaled = self.sampled[:, numbers] - self.sampled[:, numbers].mean(0)
        scaled /= np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
        likely = []
        for first in keys if len(numbers) > 1 else ():
            if not variables[first].is_factor:
                left = screens.left_by_products(scaled[:, numbers == first][:, 0], scaled)
            elif variables[first].count <= MOST_VISITS:
                left = screens.left_by_lines(variables[first].codes[self.sample], scaled)
            else:
                continue
            likely += [(first, *numbers[places].tolist()) for places in np.argwhere(left < 1e-3)]
        discrete = [
            at
            for at in keys
            if variables[at].is_categorical or (variables[at].is_discrete and variables[at].name in self.times)
        ]
        for first, second in itertools.combinations(discrete, 2):
            if variables[first].count * variables[second].count <= MOST_COMBINATIONS:
                cells = cells_of([variables[first], variables[second]], self.sample)
                likely += [(first, second, at) for at in np.flatnonzero(self._determined(cells)).tolist()]
        for first, second, target in likely:
            if second in keys and keys.index(first) < keys.index(second) and target not in (first, second):
                yield first, second, target

    def _of_two(self, first: Variable, second: Variable, target: Variable) -> Tie | Doubt | None:
        keys = [first, second]
        is_backwards = not target.varies_in_clusters and any(key.varies_in_clusters for key in keys)
        if is_backwards or target.name in self.times:
            return None
        is_discrete = first.is_discrete and second.is_discrete
        if is_discrete and not determines(cells_of(keys), target.values):
            return None
        if any(key.is_categorical and determines(key.codes, target.values) for key in keys):
            return None
        found = None if second.is_factor or target.is_factor else formulas.of_two(first, second, target, self.sample)
        names = (first.name, second.name)
        if found and found.is_proven(target):
            # Of x, z and their product, any may be the ratio of the other two. A product is mostly written last.
            order = [variable.name for variable in self.variables]
            is_last = order.index(target.name) > max(map(order.index, names))
            return found.tie if is_last or any(key.is_discrete for key in keys) else Doubt(target.name, names)
        if not is_discrete:
            return None
        is_formula = found is not None and (found.spare > 0 or target.values.min() < 0)
        chance = luck(keys, target, self.copies)
        if not is_formula and not _is_product(keys, target):
            # The treatment of a stepped wedge is such a function too, and yet a period's effect is adjusted for it.
            return Doubt(target.name, names) if chance < DOUBTFUL and self._may_be_derived(keys, target) else None
        if chance >= SURE:
            return Doubt(target.name, names) if chance < (1 if is_formula else DOUBTFUL) else None
        if found:
            return found.tie
        combinations, rows = combinations_of(keys)
        return TableTie(target.name, names, "", combinations, target.column.take(rows))

    def _may_be_derived(self, keys: list[Variable], target: Variable) -> bool:
        """Whether the keys are each fixed by the design, and the target is constant at some level of one. The further
        factor of a Latin square or a complete crossover never is."""
        rows = combinations_of(keys)[1]
        slices = (target.values[rows][key.codes[rows] == code] for key in keys for code in range(key.count))
        return self._by_design([key.name for key in keys]) and any(
            len(own) > 1 and (own == own[0]).all() for own in slices
        )


def _is_product(keys: list[Variable], target: Variable) -> bool:
    """Whether the target has one value except where both keys are among some of their levels, and there follows just
    one key, as the product of an indicator and anything else does."""
    rows = combinations_of(keys)[1]
    values, codes = target.values[rows], [key.codes[rows] for key in keys]
    for rest in np.unique(values)[: MOST_VISITS + 1]:
        inside = values != rest
        spanned = [np.isin(own, own[inside]) for own in codes]
        is_block = (spanned[0] & spanned[1] == inside).all() and any((~own).sum() > 1 for own in spanned)
        if is_block and any(determines(own[inside], values[inside]) for own in codes):
            return True
    return False


def _reaching(step: TableTie, x: Array) -> TableTie:
    """A step just after the least value, as at a baseline, with every greater one of x beyond it."""
    seen = np.array(step.combinations.values[step.keys[0]])
    if len(seen) < 3 or step.table.data[0] == step.table.data[1]:
        return step
    seen[1] = x[x > seen[0]].min()
    return replace(step, combinations=Combinations({step.keys[0]: seen}, step.combinations.numbers))


def _as_steps(key: Variable, x: Array, values: Array) -> str:
    """A term for the step function that has these values at the increasing x."""
    if key.column.kind == "date":
        return ""
    name, ends = quoted(key.name), spell(x[np.flatnonzero(np.diff(values))])
    if len(ends) == 1:
        return f"I({name} {'>' if values[-1] > values[0] else '<='} {ends[0]})"
    return f"cut({name}, c(-Inf, {', '.join(ends)}, Inf))" if len(ends) < len(np.unique(values)) else ""
