"""Sums of residual products over the pairs of a subgroup, within one part of the data."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gcr_cli.design.formulas.pairs import PairIndex, varies_within
from gcr_cli.design.rows.frame import Frame
from gcr_cli.diagnostics.class_products import ClassDerivatives, ClassProducts
from gcr_cli.diagnostics.residuals import Correlations, ResidualRows, Sensitivity
from gcr_cli.diagnostics.row_classes import RowClasses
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
        inputs = split.inputs(self.frame, self.pairs.starts, self.spec)
        classes = RowClasses(split, inputs, self.pairs.starts, [self.cluster] if self.within else [])
        factors = [factor[self.order] for factor in (rows.factors if sensitivity else [rows.pearson])]
        relative = None if rows.relative_weights is None else rows.relative_weights[self.order]
        products = ClassProducts(classes, factors, rows.pearson[self.order], relative)
        cluster = self.cluster[classes.rows]
        unit, class_weights = cluster if by_cluster else classes.group, rows.weights[cluster]
        n_units = int(unit.max()) + 1
        by_unit, totals = np.zeros((2, count * n_units)), np.zeros((4, count))
        influence = self._influence(sensitivity, by_cluster) if sensitivity else np.zeros((n_units, 0))
        gradient = np.zeros((count, influence.shape[1]))
        derivatives = ClassDerivatives(products, self.order, sensitivity.derivatives) if sensitivity else None

        def add(cells: Array, first: Array, weights: Array, found: list[Array]) -> None:
            weight, weighted, observed, *plain = found
            places = cells * n_units + unit[first]
            np.add.at(by_unit[0], places, weights * weight)
            np.add.at(by_unit[1], places, weights * weighted)
            totals[...] += [np.bincount(cells, values, count) for values in (weights * observed, *plain)]

        at, cells = classes.inside()
        if len(at):
            add(cells, at, class_weights[at], products.inside(at))
            gradient += derivatives.inside(at, cells, class_weights[at], count) if derivatives else 0.0
        for first, second, cells in classes.between():
            weights = class_weights[first]
            if not by_cluster:  # a pair is sampled with its cluster, or with both of its clusters
                weights = weights * np.where(cluster[first] == cluster[second], 1.0, class_weights[second])
            add(cells, first, weights, products.between(first, second))
            if derivatives:
                present, local = _renumbered(cells, count)
                gradient[present] += derivatives.between(first, second, local, weights)
        (sizes, sums), (observed, n_pairs, plain_sums, squares) = by_unit.reshape(2, count, n_units), totals
        of_units = (sizes > 0).sum(1), sizes.sum(1), np.einsum("cu,cu->c", sizes, sizes), sums.sum(1)
        return UnitSums(CellSums(n_pairs, *of_units, plain_sums, squares, observed, gradient), sizes, sums, influence)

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
        fitted, done, clusters_done = np.zeros(len(split.names)), 0, 0
        inputs, position = split.inputs(self.frame, self.pairs.starts, self.spec), np.argsort(self.order, stable=True)
        for batch, correlation, keys in correlations:
            rows = slice(done, done + batch.n_rows)
            of_batch = {key: column.take(position[rows]) for key, column in inputs.items()}
            classes = RowClasses(split, of_batch, batch.starts, keys, [self.group[rows]] if self.within else [])
            weights, sizes = self.rows.weights[clusters_done + classes.group], classes.sizes
            at, cells = classes.inside()
            if len(at):
                values = correlation(classes.rows[at], classes.last_rows[at])
                fitted += np.bincount(cells, weights[at] * sizes[at] * (sizes[at] - 1) / 2 * values, len(fitted))
            for first, second, cells in classes.between():
                values = correlation(*classes.rows_of(first, second))
                fitted += np.bincount(cells, weights[first] * sizes[first] * sizes[second] * values, len(fitted))
            done, clusters_done = done + batch.n_rows, clusters_done + batch.n_clusters
        return fitted


def _renumbered(cells: Array, count: int) -> tuple[Array, Array]:
    """The cells that occur, and each pair's place among them."""
    occurs = np.bincount(cells, minlength=count) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[cells]
