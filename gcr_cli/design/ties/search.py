"""Looks for the ties among some columns. A sample of rows rules most out, and the rest are checked in every row."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy import special

from gcr_cli.design.study import MOST_VISITS
from gcr_cli.design.ties import formulas
from gcr_cli.design.ties.tie import Combinations, Doubt, TableTie, Tie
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
SMOOTH, ROUGH = 0.005, 0.1  # `_roughness` below which a column is some function of another, and might be one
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
        return found

    # One key

    def _with_one_key(self, key: Variable) -> Iterator[Tie | Doubt]:
        if key.is_discrete:
            are_likely = self._determined(key.codes[self.sample])
        else:
            are_likely = _roughness(key.values[self.sample], self.sampled) < ROUGH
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
            yield from filter(None, [tie])

    def _determined(self, cells: Array) -> Array:
        """Marks the variables that these cells determine in the sample."""
        _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
        return np.asarray((self.sampled == self.sampled[first[cell]]).all(0))

    def _of_discrete(self, key: Variable, target: Variable) -> Tie | Doubt | None:
        chance = luck([key], target, self.copies)
        is_sure = chance < (DOUBTFUL if key.name in self.times else SURE)
        found = None if key.is_factor or target.is_factor else formulas.of_one(key, target, self.sample)
        if found and (is_sure or found[1] >= formulas.AMPLE):
            return found[0]
        combinations, rows = combinations_of([key])
        values = target.values[rows]
        n_values = len(np.unique(values))
        is_step = not key.is_factor and int(np.count_nonzero(np.diff(values))) <= n_values < key.count
        # A number that happens to identify a site or a year, as an unemployment rate does, makes nothing else of it.
        if is_sure and (key.is_categorical or key.name in self.times or is_step):
            term = _as_steps(key, key.distinct, values) if is_step else ""
            return TableTie(target.name, (key.name,), term, combinations, target.column.take(rows), is_step)
        if not key.is_categorical and (tie := self._step(key, target)):
            return tie
        return Doubt(target.name, (key.name,)) if chance < DOUBTFUL else None

    def _of_number(self, key: Variable, target: Variable) -> Tie | Doubt | None:
        if found := None if target.is_factor else formulas.of_one(key, target, self.sample):
            return found[0]
        if target.is_discrete and target.count <= MOST_STEPS:
            return self._step(key, target)
        is_smooth = not target.is_factor and _roughness(key.values, target.values[:, None])[0] < SMOOTH
        is_function = is_smooth and determines(np.unique(key.values, return_inverse=True)[1], target.values)
        return Doubt(target.name, (key.name,)) if is_function else None

    def _step(self, key: Variable, target: Variable) -> Tie | None:
        """The target as groups of a number's values, as an age group is."""
        x, rows, place = np.unique(key.values, return_index=True, return_inverse=True)
        values = target.values[rows]
        counts, changes = np.unique(values, return_counts=True)[1], np.flatnonzero(np.diff(values))
        chance = np.exp(special.gammaln(len(counts) + 1) - log_arrangements(counts))
        if len(changes) >= len(counts) or chance >= SURE / 10 or not determines(place, target.values):
            return None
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
        units = np.zeros(key.count * target.count)
        found = units_by_cell(cells_of([key, target]), key.clusters) / self.copies
        units[: len(found)] = found
        table = units.reshape(key.count, target.count)
        expected = np.outer(table.sum(1), table.sum(0)) / table.sum()
        return Doubt(target.name, (key.name,)) if (expected[table == 0] >= LEAST_EXPECTED).any() else None

    # Two keys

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
                left = _left_by_products(scaled[:, numbers == first][:, 0], scaled)
            elif variables[first].count <= MOST_VISITS:
                left = _left_by_lines(variables[first].codes[self.sample], scaled)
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
        if found and found[1] >= formulas.AMPLE:
            return found[0]
        if not is_discrete:
            return None
        is_product = found is not None and (found[1] > 0 or target.values.min() < 0)
        if not is_product and not self._is_interaction(keys, target):
            return None
        chance = luck(keys, target, self.copies)
        if chance >= SURE:
            return Doubt(target.name, (first.name, second.name)) if chance < (1 if is_product else DOUBTFUL) else None
        if found:
            return found[0]
        combinations, rows = combinations_of(keys)
        return TableTie(target.name, (first.name, second.name), "", combinations, target.column.take(rows))

    def _is_interaction(self, keys: list[Variable], target: Variable) -> bool:
        """Whether the target looks made from the keys, and not like a further factor of a Latin square or a crossover.

        It must be constant at some level of one key. It must also vary at only one level of one key, as a product of
        indicators does; or else have keys that are each fixed by the design, as the arm and the visit are.
        """
        rows = combinations_of(keys)[1]
        values, is_constant_somewhere, is_product = target.values[rows], False, False
        for key in keys:
            slices = [values[key.codes[rows] == code] for code in range(key.count)]
            constant = [own for own in slices if (own == own[0]).all()]
            is_constant_somewhere |= any(len(own) > 1 for own in constant)
            is_product |= len(constant) == key.count - 1 and len({own[0] for own in constant}) == 1
        by_design = all(key.name in self.times or not key.varies_in_clusters for key in keys)
        return is_constant_somewhere and (is_product or by_design)


def _roughness(x: Array, columns: Array) -> Array:
    """For each column (n, m), von Neumann's ratio in the order of x: about 1 if unrelated, 0 if a function of x."""
    ordered = columns[np.unique(x, return_index=True)[1]]
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in ordered.T])
    return np.asarray((np.diff(ranks, axis=0) ** 2.0).mean(0) / np.maximum(2 * ranks.var(0), 1e-300))


def _left_by_products(a: Array, scaled: Array) -> Array:
    """[j, k]: the share of column k's variance that a, column j and their product leave. Columns have length 1."""
    products = scaled * a[:, None]
    products -= products.mean(0)
    products /= np.maximum(np.linalg.norm(products, axis=0), 1e-300)
    terms = np.stack([np.broadcast_to(a, scaled.T.shape), scaled.T, products.T], axis=1)  # (m, 3, n)
    cross = terms @ scaled
    return np.asarray(1 - (cross * (np.linalg.pinv(terms @ terms.mT, 1e-10, hermitian=True) @ cross)).sum(1))


def _left_by_lines(groups: Array, scaled: Array) -> Array:
    """[j, k]: the share of column k's variance that a line in column j for each group leaves."""
    left = np.zeros((scaled.shape[1],) * 2)
    for group in np.unique(groups):
        centred = scaled[groups == group] - scaled[groups == group].mean(0)
        gram = centred.T @ centred
        left += np.diag(gram) - gram**2 / np.maximum(np.diag(gram), 1e-20)[:, None]
    return left


def _as_steps(key: Variable, x: Array, values: Array) -> str:
    """A term for the step function that has these values at the increasing x."""
    if key.column.kind == "date":
        return ""
    name, ends = quoted(key.name), spell(x[np.flatnonzero(np.diff(values))])
    if len(ends) == 1:
        return f"I({name} {'>' if values[-1] > values[0] else '<='} {ends[0]})"
    return f"cut({name}, c(-Inf, {', '.join(ends)}, Inf))" if len(ends) < len(np.unique(values)) else ""
