"""Correlations that fall with distance: R_jk = offset + Σ_c α_c w_c Π_f k_f(D_f/range_f).

Each column c of the formula is a product of pair covariates w and of none, one or several decays f. The parameters are
the columns' coefficients and then the decays' ranges. A decay that stands alone has the coefficient 1.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from gcr_cli.covariance.layout import DENSE_CELLS, Layout, PatternMatrices
from gcr_cli.covariance.matrices import Curvature, LayoutMatrices, Matrices
from gcr_cli.covariance.structure import Structure, not_negative, pair_layout
from gcr_cli.design.design import Design
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array, diagonal
from gcr_cli.numerics.decay_functions import DecayFunction, decay_function
from gcr_cli.spec.decays import range_name


class DecayStructure(Structure):
    def __init__(self, columns: Columns, is_alone: bool) -> None:
        self.decays, self.is_alone = columns.formula.decays, is_alone
        self.n_coefficients = 0 if is_alone else len(columns.names)
        labels = list(self.decays)
        # For each column, the places of its decays among all.
        self.decays_of = [
            tuple(sorted(labels.index(label) for (label, _), _ in recipe if label in labels))
            for recipe in columns.recipes
        ]

    @property
    def functions(self) -> list[DecayFunction]:
        return [decay_function(decay.shape, decay.smoothness) for decay in self.decays.values()]

    @property
    def ranges(self) -> range:
        return range(self.n_coefficients, self.n_coefficients + len(self.decays))

    def parameter_names(self, columns: Columns) -> tuple[list[str], list[str]]:
        ranges, count = list(map(range_name, self.decays)), self.n_coefficients
        return [*columns.names[:count], *ranges], [*columns.terms[:count], *ranges]

    def columns_with(self, decay: int) -> list[int]:
        return [column for column, decays in enumerate(self.decays_of) if decay in decays]

    def batches(self, design: Design) -> list[Design]:
        return design.batches(DENSE_CELLS, 20_000)

    def at(self, batch: Design, alpha: Array) -> Matrices | None:
        ranges = alpha[self.n_coefficients :]
        if not (ranges > 0).all():
            return None
        return DecayMatrices(self, batch, self._coefficients(alpha), ranges.copy())

    def _coefficients(self, alpha: Array) -> Array:
        return np.ones(1) if self.is_alone else alpha[: self.n_coefficients].copy()

    def pair_values(self, design: Design, alpha: Array, first: Array, second: Array) -> Array:
        columns = self.pair_columns(design, alpha[self.n_coefficients :], first, second)
        return np.asarray(columns @ self._coefficients(alpha) + design.pair_offsets(first, second))

    def pair_gradients(self, design: Design, alpha: Array, first: Array, second: Array) -> Array:
        coefficients, ranges = self._coefficients(alpha), alpha[self.n_coefficients :]
        gradients = [self.pair_columns(design, ranges, first, second)[:, : self.n_coefficients]]
        for decay, length in enumerate(ranges):
            moved, columns = self.pair_columns(design, ranges, first, second, decay), self.columns_with(decay)
            gradients.append(moved[:, columns] @ coefficients[columns] / length)
        return np.column_stack(gradients)

    def pair_columns(self, design: Design, ranges: Array, first: Array, second: Array, moved: int = -1) -> Array:
        """The formula's columns (pairs, columns) at these ranges, with the `moved` decay's derivative in its place."""
        scaled = not_negative(design, design.pair_distances(first, second), first, second) / ranges
        columns = design.pair_covariates(first, second)
        for decay, function in enumerate(self.functions):
            columns[:, self.columns_with(decay)] *= function.curve(scaled[:, decay])[decay == moved][:, None]
        return columns

    def layout(self, batch: Design) -> Layout:
        """Its covariates are the formula's columns and then the distances."""

        def covariates(first: Array, second: Array) -> Array:
            distances = not_negative(batch, batch.pair_distances(first, second), first, second)
            if self.is_alone and not distances.all():
                at, (label,) = int(distances.argmin()), self.decays
                raise InputError(
                    f"The distance in {label} is 0 for {batch.name_pair(first[at], second[at])}, which gives them a "
                    "correlation of 1.",
                    f"Write `correlation: ~ 0 + {label}`, which adds a nugget.",
                )
            return np.hstack([batch.pair_covariates(first, second), distances])

        if "layout" not in batch.cache:
            batch.cache["layout"] = pair_layout(batch, covariates, len(self.decays_of) + len(self.decays), [])
        return batch.cache["layout"]

    def linearised(self, batch: Design, alpha: Array) -> Layout:
        layout, matrices = copy.copy(self.layout(batch)), self.at(batch, alpha)
        assert isinstance(matrices, DecayMatrices)
        layout.covariates = matrices.gradient
        return layout

    def survey(self, batch: Design) -> tuple[Array, Array, int]:
        """Every pair informs a range, so each parameter is taken by itself. `fitting/ranges.py` checks them jointly."""
        layout = self.layout(batch)
        columns = layout.covariates.main[:, : self.n_coefficients]
        squares = np.einsum("u,uqab,uqab->q", layout.pattern_weights(np.ones(batch.n_clusters)), columns, columns) / 2
        gram = np.diag([*squares, *[len(batch.pairs)] * len(self.decays)])
        return gram, np.append(np.abs(columns).max((0, 2, 3), initial=0.0), np.ones(len(self.decays))), layout.n_stored

    def distance_extremes(self, batch: Design) -> Array:
        """The least positive and the greatest distance (2, decays), among the pairs that each decay applies to."""
        stored, found = self.layout(batch).covariates.main, []
        for at in range(len(self.decays)):
            distances = stored[:, len(self.decays_of) + at]
            is_used = (distances > 0) & stored[:, self.columns_with(at)].any(1)
            found.append([distances.min(initial=np.inf, where=is_used), distances.max(initial=0.0, where=is_used)])
        return np.transpose(found)


class DecayMatrices(LayoutMatrices):
    least_pivot = 1e-5  # so that a nugget which rows at one place need is never within rounding of 0

    def __init__(self, structure: DecayStructure, batch: Design, coefficients: Array, ranges: Array) -> None:
        self.pairs, self.layout, self.count = batch.pairs, structure.layout(batch), structure.ranges.stop
        self._structure, self._coefficients, self._ranges = structure, coefficients, ranges
        self._functions = structure.functions
        self._curves = [function.curve(self._scaled(at)) for at, function in enumerate(self._functions)]

    def _scaled(self, decay: int) -> Array:
        return self.layout.covariates.main[:, len(self._coefficients) + decay] / self._ranges[decay]

    def _column(self, column: int, *differentiated: int) -> Array:
        """The column's entries (u, C, C), or their derivative in the logs of these ranges."""
        entries = self.layout.covariates.main[:, column]  # 0 on the diagonal and where padded
        for decay in self._structure.decays_of[column]:
            order, curve = differentiated.count(decay), self._curves[decay]
            entries = entries * (
                curve[order] if order < 2 else self._functions[decay].second_derivative(self._scaled(decay), *curve)
            )
        return entries

    @cached_property
    def _columns(self) -> list[Array]:
        return [self._column(column) for column in range(len(self._coefficients))]

    @cached_property
    def value(self) -> PatternMatrices:  # type: ignore[override]
        main = self._coefficients[0] * self._columns[0]
        for coefficient, column in zip(self._coefficients[1:], self._columns[1:], strict=True):
            main += coefficient * column
        if self.layout.offset:
            main += self.layout.offset.main
        diagonal(main)[...] = 1.0
        return PatternMatrices(main, self.layout.multiplicity)

    @cached_property
    def gradient(self) -> PatternMatrices:  # type: ignore[override]
        structure, (patterns, _, *square) = self._structure, self.layout.covariates.main.shape
        main = np.zeros((patterns, self.count, *square))
        for column in range(structure.n_coefficients):
            main[:, column] = self._columns[column]
        for decay, at in enumerate(structure.ranges):
            for column in structure.columns_with(decay):
                main[:, at] += self._coefficients[column] / self._ranges[decay] * self._column(column, decay)
        return PatternMatrices(main, np.zeros((*main.shape[:3], 0)))

    @property
    def curvature(self) -> Curvature:  # type: ignore[override]
        # A method stored on its own object would keep every batch's matrices until the next garbage collection.
        return self._curvature

    def _curvature(self, weights: PatternMatrices) -> Array:
        structure, total = self._structure, np.zeros((self.count, self.count))
        for column, decays in enumerate(structure.decays_of):
            for decay in decays:
                at, first = structure.ranges[decay], float(np.vdot(weights.main, self._column(column, decay)))
                if not structure.is_alone:
                    total[column, at] = total[at, column] = first / self._ranges[decay]
                for other in decays:
                    second = np.vdot(weights.main, self._column(column, decay, other)) - first * (other == decay)
                    factor = self._coefficients[column] / (self._ranges[decay] * self._ranges[other])
                    total[at, structure.ranges[other]] += factor * second
        return total
