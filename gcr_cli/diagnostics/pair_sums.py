"""Sums of residual products over the pairs of a subgroup, within one part of the data."""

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
    """Sums over the pairs in each of c cells, which add up over the parts. Each is (c,) unless marked."""

    n_pairs: Array
    n_groups: Array  # the number of independent units with a pair in the cell
    weight: Array
    squared_weight: Array  # the sum of the squares of the units' total weights
    weighted: Array  # the weighted sum of the residual products
    products: Array  # unweighted, as the naive test was published
    squares: Array  # likewise
    observed: Array  # the weighted sum of the products of Pearson residuals
    gradient: Array  # (c, P): the derivative of `weighted` in the parameters

    @staticmethod
    def total(parts: list[CellSums]) -> CellSums:
        return CellSums(*(np.sum([getattr(part, field.name) for part in parts], axis=0) for field in fields(CellSums)))


@dataclass(frozen=True)
class UnitSums:
    """A part's sums for c cells, with the share of each of its u independent units (clusters or groups)."""

    cells: CellSums
    sizes: Array  # (c, u) weights of pairs
    sums: Array  # (c, u) of products
    influence: Array  # (u, P): each unit's contribution to the error of the estimates

    def sums_of_squares(self, total: CellSums) -> Array:
        """The sums of squares (2, c) of the units' sums, centred at the mean over all parts.

        The first row takes θ as known. The second adds each unit's effect through the estimation of θ.
        """
        found = np.zeros((2, len(self.sums)))
        for at, (sizes, sums) in enumerate(zip(self.sizes, self.sums, strict=True)):
            centred = sums - sizes * (total.weighted[at] / total.weight[at])
            found[:, at] = np.sum(centred**2), np.sum((centred + self.influence @ total.gradient[at]) ** 2)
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
        """The label of each group."""
        if self.within:
            return np.array(self._names, object)
        return self.frame.take(self.rows.starts[:-1]).groups(self.spec.cluster).text()

    def splits_clusters(self) -> bool:
        return bool(varies_within(self.group, self.rows.starts).any())

    def joins_clusters(self) -> bool:
        return bool(varies_within(self.cluster, self.pairs.starts).any())

    def sums(self, split: Split, by_cluster: bool, sensitivity: Sensitivity | None) -> UnitSums:
        """Add up the residual products in each cell of `split`.

        The independent units are clusters if `by_cluster`, and otherwise groups. Without `sensitivity` the products are
        of Pearson residuals, and θ is taken as known.
        """
        rows, count = self.rows, len(split.names)
        factors = [factor[self.order] for factor in (rows.factors if sensitivity else [rows.pearson])]
        pearson, a, b = rows.pearson[self.order], factors[0], factors[-1]
        unit, row_weights = self.cluster if by_cluster else self.group[self.order], rows.weights[self.cluster]
        n_units, cells_of = int(unit.max()) + 1, split.sorter(self.frame, self.pairs.starts, self.spec)
        relative = None if rows.relative_weights is None else rows.relative_weights[self.order]
        sizes, sums = np.zeros((2, count, n_units))
        n_pairs, plain_sums, squares, observed = np.zeros((4, count))
        influence = self._influence(sensitivity, by_cluster) if sensitivity else np.zeros((n_units, 0))
        gradient = np.zeros((count, influence.shape[1]))
        for _, first, second in self.pairs.chunks():
            cells = cells_of(first, second)
            cells, first, second = (by_pair[cells >= 0] for by_pair in (cells, first, second))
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
                gradient[present] += self._gradient(local, first, second, weights, factors, sensitivity.derivatives)
        by_unit = (sizes > 0).sum(1), sizes.sum(1), np.einsum("cu,cu->c", sizes, sizes), sums.sum(1)
        return UnitSums(CellSums(n_pairs, *by_unit, plain_sums, squares, observed, gradient), sizes, sums, influence)

    def _gradient(
        self,
        cells: Array,
        first: Array,
        second: Array,
        weights: Array,
        factors: list[Array],
        derivatives: tuple[Array, ...],
    ) -> Array:
        """(cells, P): the derivative of each cell's weighted sum of products.

        Each row's partners are added up first, so that the cost in P grows with the rows and not with the pairs.
        """
        low, high, count = first.min(), second.max() + 1, cells.max() + 1
        rows, offsets, size = self.order[low:high], cells * (high - low) - low, count * (high - low)

        def through(derivatives: Array, other: Array) -> Array:
            partners = np.bincount(offsets + first, weights * other[second], size)
            partners += np.bincount(offsets + second, weights * other[first], size)
            return partners.reshape(count, -1) @ derivatives[rows]

        return np.mean(
            [through(*factor_pair) for factor_pair in zip(derivatives, reversed(factors), strict=True)], axis=0
        )

    def _influence(self, sensitivity: Sensitivity, by_cluster: bool) -> Array:
        """Each unit's influence on the estimates (units, P).

        A cluster that spans several groups has its influence divided among them in proportion to its rows in each.
        """
        if by_cluster:
            return sensitivity.influence
        groups = summing_matrix(self.group[self.order], len(self.pairs.starts) - 1)
        rows_in = groups @ summing_matrix(self.cluster, len(self.rows.weights)).T
        return rows_in @ (sensitivity.influence / self.rows.sizes[:, None])

    def fitted(self, split: Split, correlations: Correlations) -> Array:
        """Each cell's weighted sum of the model's correlations, which link only rows of one cluster."""
        fitted, done = np.zeros(len(split.names)), 0
        cells_of, position = split.sorter(self.frame, self.pairs.starts, self.spec), np.argsort(self.order, stable=True)
        for batch, correlation in correlations:
            for _, first, second in batch.pairs.chunks():
                together = self.group[first + done] == self.group[second + done]
                first, second = first[together], second[together]
                cells = cells_of(position[first + done], position[second + done])
                cells, first, second = (by_pair[cells >= 0] for by_pair in (cells, first, second))
                weights = self.rows.weights[self.cluster[position[first + done]]]
                fitted += np.bincount(cells, weights * correlation(first, second), len(fitted))
            done += batch.n_rows
        return fitted


def _renumbered(cells: Array, count: int) -> tuple[Array, Array]:
    """The cells that occur, and each pair's place among them."""
    occurs = np.bincount(cells, minlength=count) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[cells]
