"""One part's sums over the pairs of a subgroup."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gcr_cli import limits
from gcr_cli.design.formulas.pairs import PairIndex, varies_within
from gcr_cli.design.rows.frame import Frame
from gcr_cli.diagnostics.residuals import Correlations, ResidualRows, Sensitivity
from gcr_cli.diagnostics.splits import Split
from gcr_cli.numerics.arrays import Array, starts_of, summing_matrix
from gcr_cli.spec.spec import Spec


@dataclass(frozen=True)
class CellSums:
    """For each of c cells, sums that add up over the parts."""

    n_pairs: Array
    n_groups: Array  # the units that have a pair there
    weight: Array
    squared_weight: Array  # the units' weights squared
    weighted: Array  # of the products
    products: Array  # unweighted, as the naive test was published
    squares: Array  # likewise
    observed: Array
    gradient: Array  # (c, P) of `weighted`

    @staticmethod
    def total(parts: list[CellSums]) -> CellSums:
        return CellSums(*(np.sum([getattr(own, one.name) for own in parts], axis=0) for one in fields(CellSums)))


@dataclass(frozen=True)
class UnitSums:
    """The same for each of a part's u independent units."""

    cells: CellSums
    sizes: Array  # (c, u) weights of pairs
    sums: Array  # (c, u) of products
    shifts: Array  # (u, P)

    def spreads(self, total: CellSums) -> Array:
        """(2, c): the units' sums of squares about the whole's mean; and with what each adds by moving θ."""
        found = np.zeros((2, len(self.sums)))
        for at, (sizes, sums) in enumerate(zip(self.sizes, self.sums, strict=True)):
            centred = sums - sizes * (total.weighted[at] / total.weight[at])
            found[:, at] = np.sum(centred**2), np.sum((centred + self.shifts @ total.gradient[at]) ** 2)
        return found


class GroupedRows:
    """A part's rows, sorted into its clusters or into the groups of the column `within`."""

    def __init__(self, rows: ResidualRows, spec: Spec, within: str | None) -> None:
        self.rows, self.spec, self.within = rows, spec, within
        self.group, self.order = rows.cluster_of_rows(), np.arange(len(rows.frame))
        if within:
            labels = rows.frame.complete_labels(within, spec, "--within")
            self.group, self._names = labels.codes, labels.names
            self.order = np.lexsort((rows.frame.table.record(rows.frame.rows), self.group))
        self.pairs = PairIndex(starts_of(np.bincount(self.group)))
        limits.enforce(len(self.pairs), limits.PAIRS_VISITED, f"Pairs within '{within}'", "Choose a finer column.")
        self.cluster = rows.cluster_of_rows()[self.order]

    @cached_property
    def frame(self) -> Frame:
        return self.rows.frame.take(self.order)

    def names(self) -> Array:
        """Of the groups."""
        if self.within:
            return np.array(self._names, object)
        return self.frame.take(self.rows.starts[:-1]).groups(self.spec.cluster).text()

    def splits_clusters(self) -> bool:
        return bool(varies_within(self.group, self.rows.starts).any())

    def joins_clusters(self) -> bool:
        return bool(varies_within(self.cluster, self.pairs.starts).any())

    def sums(self, split: Split, by_cluster: bool, sensitivity: Sensitivity | None) -> UnitSums:
        """The units are clusters or else groups. Without `sensitivity` the products are of Pearson residuals."""
        rows, count = self.rows, len(split.names)
        factors = [own[self.order] for own in (rows.factors if sensitivity else [rows.pearson])]
        pearson, a, b = rows.pearson[self.order], factors[0], factors[-1]
        unit, row_weights = self.cluster if by_cluster else self.group[self.order], rows.weights[self.cluster]
        n_units, cells_of = int(unit.max()) + 1, split.sorter(self.frame, self.pairs.starts, self.spec)
        relative = None if rows.relative_weights is None else rows.relative_weights[self.order]
        sizes, sums = np.zeros((2, count, n_units))
        n_pairs, plain_sums, squares, observed = np.zeros((4, count))
        shifts = self._shifts(sensitivity, by_cluster) if sensitivity else np.zeros((n_units, 0))
        gradient = np.zeros((count, shifts.shape[1]))
        for _, first, second in self.pairs.chunks():
            cells = cells_of(first, second)
            cells, first, second = (own[cells >= 0] for own in (cells, first, second))
            if not len(cells):
                continue
            weights, products = row_weights[first], (a[first] * b[second] + a[second] * b[first]) / 2
            if not by_cluster:  # a pair is sampled with its cluster, or with both of its clusters
                weights = weights * np.where(self.cluster[first] == self.cluster[second], 1.0, row_weights[second])
            if relative is not None:  # and then each row within its own
                weights = weights * relative[first] * relative[second]
            places = cells * n_units + unit[first]
            np.add.at(sizes.ravel(), places, weights)
            np.add.at(sums.ravel(), places, weights * products)
            observed += np.bincount(cells, weights * pearson[first] * pearson[second], count)
            n_pairs += np.bincount(cells, minlength=count)
            plain_sums += np.bincount(cells, products, count)
            squares += np.bincount(cells, products * products, count)
            if sensitivity:
                present, local = _renumbered(cells, count)
                gradient[present] += self._gradient(local, first, second, weights, factors, sensitivity.slopes)
        by_unit = (sizes > 0).sum(1), sizes.sum(1), np.einsum("cu,cu->c", sizes, sizes), sums.sum(1)
        return UnitSums(CellSums(n_pairs, *by_unit, plain_sums, squares, observed, gradient), sizes, sums, shifts)

    def _gradient(
        self, cells: Array, first: Array, second: Array, weights: Array, factors: list[Array], slopes: tuple[Array, ...]
    ) -> Array:
        """(cells, P): the derivative of each cell's weighted sum of products.

        Each row's partners are added up first, so that the cost in P grows with the rows and not with the pairs.
        """
        low, high, count = first.min(), second.max() + 1, cells.max() + 1
        rows, offsets, size = self.order[low:high], cells * (high - low) - low, count * (high - low)

        def through(slopes: Array, other: Array) -> Array:
            partners = np.bincount(offsets + first, weights * other[second], size)
            partners += np.bincount(offsets + second, weights * other[first], size)
            return partners.reshape(count, -1) @ slopes[rows]

        return np.mean([through(*own) for own in zip(slopes, reversed(factors), strict=True)], axis=0)

    def _shifts(self, sensitivity: Sensitivity, by_cluster: bool) -> Array:
        """(units, P). A cluster that lies in several groups is shared among them by its rows."""
        if by_cluster:
            return sensitivity.shifts
        groups = summing_matrix(self.group[self.order], len(self.pairs.starts) - 1)
        rows_in = groups @ summing_matrix(self.cluster, len(self.rows.weights)).T
        return rows_in @ (sensitivity.shifts / self.rows.sizes[:, None])

    def fitted(self, split: Split, correlations: Correlations) -> Array:
        """Each cell's weighted sum of the model's correlations, which link only rows of one cluster."""
        fitted, done = np.zeros(len(split.names)), 0
        cells_of, position = split.sorter(self.frame, self.pairs.starts, self.spec), np.argsort(self.order, stable=True)
        for batch, correlation in correlations:
            for _, first, second in batch.pairs.chunks():
                together = self.group[first + done] == self.group[second + done]
                first, second = first[together], second[together]
                cells = cells_of(position[first + done], position[second + done])
                cells, first, second = (own[cells >= 0] for own in (cells, first, second))
                weights = self.rows.weights[self.cluster[position[first + done]]]
                fitted += np.bincount(cells, weights * correlation(first, second), len(fitted))
            done += batch.n_rows
        return fitted


def _renumbered(cells: Array, count: int) -> tuple[Array, Array]:
    """The cells that occur, and each pair's place among them."""
    occurs = np.bincount(cells, minlength=count) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[cells]
