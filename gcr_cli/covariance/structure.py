"""A correlation structure turns a batch and α into Matrices."""

from abc import ABC, abstractmethod
from math import ceil

import numpy as np

from gcr_cli.covariance.grid import GridLayout, shared_visits
from gcr_cli.covariance.grid_matrices import GridMatrices
from gcr_cli.covariance.layout import DENSE_CELLS, Layout, PairFunction, PatternMatrices
from gcr_cli.covariance.matrices import LayoutMatrices, Matrices
from gcr_cli.covariance.reduction import Merge, find_merges
from gcr_cli.design.design import Design
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, spans


class NegativeDistanceError(InputError):
    """It names a pair of rows."""


class Structure(ABC):
    timed = False  # α is a correlation per unit of time, so fitting may change that unit
    is_transformed = False  # an entry rests on the whole cluster, and not on its own pair's covariates alone
    start = 0.0

    @property
    def ranges(self) -> range:
        """The places in α of the ranges of decays."""
        return range(0)

    def parameter_names(self, columns: Columns) -> tuple[list[str], list[str]]:
        """The names of the entries of α, and of the terms that they belong to."""
        return columns.names, columns.terms

    @abstractmethod
    def at(self, batch: Design, alpha: Array) -> Matrices | None:
        """None where α gives no matrix that can be computed."""

    def pair_values(self, design: Design, alpha: Array, first: Array, second: Array) -> Array:
        """R_jk (pairs,) without the clusters' matrices, even for rows at one place. Not if it `is_transformed`."""
        return np.asarray(design.pair_covariates(first, second) @ alpha + design.pair_offsets(first, second))

    def pair_gradients(self, design: Design, alpha: Array, first: Array, second: Array) -> Array:
        """The gradients (pairs, q) of `pair_values` in α."""
        return design.pair_covariates(first, second)

    def batches(self, design: Design) -> list[Design]:
        return design.batches()

    def is_exchangeable(self, design: Design) -> bool:
        """Whether all pairs of a cluster have one entry, whatever the data."""
        return False

    def linearised(self, batch: Design, alpha: Array) -> Layout | None:
        """A layout whose covariates are the directions in which α moves the pairs; None under ar1, which needs none."""
        return None

    def survey(self, batch: Design) -> tuple[Array, Array, int]:
        """The pair covariates' Gram matrix, each parameter's largest effect, and the numbers stored."""
        count = len(batch.pair_columns.names)
        return np.eye(count) * len(batch.pairs), np.ones(count), 0


class PowerStructure(Structure):
    """R_jk = α^d_jk, where the formula's one column is the lag or the distance d."""

    timed = True
    start = 0.3  # at 0 the derivative of α^d is infinite or 0 for every d but 1

    def pair_values(self, design: Design, alpha: Array, first: Array, second: Array) -> Array:
        return np.asarray(alpha[0] ** self._exponents(design, alpha, first, second)[:, 0])

    def pair_gradients(self, design: Design, alpha: Array, first: Array, second: Array) -> Array:
        exponents = self._exponents(design, alpha, first, second)
        return np.asarray(exponents * alpha[0] ** np.where(exponents > 0, exponents - 1, 0.0))

    def _exponents(self, design: Design, alpha: Array, first: Array, second: Array) -> Array:
        distances = not_negative(design, design.pair_covariates(first, second), first, second)
        if alpha[0] < 0 and (distances % 1 > 0).any():
            raise InputError("alpha is negative, so it has powers only at whole lags.")
        return distances / design.distance_unit


class LinearStructure(Structure):
    """R_jk = w_jk'α. It need not be positive definite; covariances and interactions use it too."""

    reducible = True
    shares_grid = True  # a cluster's matrix is a part of the matrix for all visits

    def at(self, batch: Design, alpha: Array) -> Matrices | None:
        return self.linear(batch, alpha)

    def linear(self, batch: Design, alpha: Array) -> LayoutMatrices:
        layout = self.layout(batch)
        if isinstance(layout, GridLayout):
            return GridMatrices(batch, layout, alpha)
        return LayoutMatrices(batch, layout, layout.combine(alpha, 1.0), layout.covariates)

    def covariates(self, batch: Design) -> LayoutMatrices:
        """The matrices at α = 0, whose derivatives in α are the pair covariates."""
        return self.linear(batch, np.zeros(len(batch.pair_columns.names)))

    def invert(self, correlations: PatternMatrices) -> PatternMatrices:
        """Matrices whose entries off the diagonal are the γ that give these correlations."""
        return correlations

    def is_exchangeable(self, design: Design) -> bool:
        return self.reducible and all(key.startswith(":") for key in design.pair_inputs)

    def layout(self, batch: Design) -> Layout:
        if "layout" not in batch.cache:
            batch.cache["layout"] = self._new_layout(batch)
        return batch.cache["layout"]

    def linearised(self, batch: Design, alpha: Array) -> Layout:
        return self.layout(batch)

    def _new_layout(self, batch: Design) -> Layout:
        merges = find_merges(batch) if self.reducible else []
        if not merges and (visits := self._grid_visits(batch)) is not None:
            return GridLayout(batch, visits)
        return pair_layout(batch, batch.pair_covariates, len(batch.pair_columns.names), merges)

    def _grid_visits(self, design: Design) -> Array | None:
        return shared_visits(design) if self.shares_grid and not design.has_pair_offsets else None

    def batches(self, design: Design) -> list[Design]:
        functions = {key.partition(":")[0] for key in design.pair_inputs}
        share = max(1, len(design.pair_columns.names) / 4)
        if not self.reducible or not functions <= {"", "same", "both", "either"}:
            if "same" not in functions and (visits := self._grid_visits(design)) is not None:
                return _grid_batches(design, int(visits.max()) + 1, share)
            return design.batches(DENSE_CELLS / share, 20_000 / share)
        if not functions - {""}:
            return design.batches()
        return design.batches(min(_compression(design), 80) * DENSE_CELLS / share, 1e6 / share)

    def survey(self, batch: Design) -> tuple[Array, Array, int]:
        if "survey" not in batch.cache:
            layout, gram = self.layout(batch), self.covariates(batch).gradient_gram(np.ones(batch.n_clusters))
            batch.cache["survey"] = gram, self.effects(layout), layout.n_stored
        return batch.cache["survey"]

    def effects(self, layout: Layout) -> Array:
        """About the largest change of an entry, for a unit of each parameter."""
        if isinstance(layout, GridLayout):
            return layout.largest_covariates()
        root, entries = np.sqrt(layout.class_sizes)[:, None], layout.covariates.main
        if layout.merges:
            entries = entries / root[..., None] / root[..., None, :]
        main = np.abs(entries).reshape(*entries.shape[:2], layout.width**2).max(0).max(1)
        scalars = np.abs(layout.covariates.scalars / layout.nested[:, None, :, 1:]).max((0, 2, 3), initial=0.0)
        return np.maximum(main, scalars)


def pair_layout(batch: Design, covariates: PairFunction, count: int, merges: list[Merge]) -> Layout:
    """The layout of `count` covariates that follow from the batch's pair inputs, and of the formula's offsets."""
    inputs = (column.data.reshape(batch.n_clusters, -1) for column in batch.pair_inputs.values())
    alike = batch.sizes[0] == batch.sizes[-1] and all((by_cluster == by_cluster[0]).all() for by_cluster in inputs)
    if not batch.has_pair_offsets:
        return Layout(batch, covariates, count, merges, alike)

    def with_offsets(first: Array, second: Array) -> Array:
        return np.column_stack([covariates(first, second), batch.pair_offsets(first, second)])

    layout = Layout(batch, with_offsets, count + 1, merges, alike)
    layout.take_last_as_offset()
    return layout


def not_negative(design: Design, distances: Array, first: Array, second: Array) -> Array:
    """The distances (pairs, kinds) of these pairs, which are refused if one is negative."""
    if distances.min(initial=0.0) < 0:
        at = int(distances.min(1).argmin())
        raise NegativeDistanceError(
            f"The distance in `correlation` is negative ({distances.min():g}) for "
            f"{design.name_pair(first[at], second[at])}.",
            "Correct those rows, or change the expression.",
        )
    return distances


def _grid_batches(design: Design, width: int, share: float) -> list[Design]:
    """Batches for a grid of `width` visits, on which the terms multiply the rows and not the pairs."""
    most = int(DENSE_CELLS / width / max(2 * width, share))
    return [
        part.take(span)
        for part in design.batches()
        for span in spans(part.n_clusters, ceil(part.n_clusters / ceil(part.n_clusters / most)))
    ]


def _compression(design: Design) -> float:
    """By what factor merging rows shrinks the largest cluster's matrix. Crossed groups do not merge at all."""
    largest = design.take(np.array([design.n_clusters - 1]))
    merges = find_merges(largest)
    return (largest.n_rows / len(merges[-1].first)) ** 2 if merges else 1.0
