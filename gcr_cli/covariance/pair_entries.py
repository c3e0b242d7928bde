"""A structure's entries and their gradients without a matrix, so that pair covariates may take any values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from gcr_cli.covariance.decay import DecayStructure
from gcr_cli.covariance.layout import PairFunction
from gcr_cli.covariance.matrices import Matrices
from gcr_cli.covariance.structure import LinearStructure, Structure
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array


def has_pair_entries(structure: Structure) -> bool:
    """Whether a pair's entry follows from its own covariates. Under a transform it rests on the whole cluster."""
    return not (isinstance(structure, LinearStructure) and structure.is_transformed)


class PairByPair(Structure):
    """Stands in for a structure that `has_pair_entries`. Its matrices give only their `entries` and `values`."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.timed = structure, structure.timed

    def at(self, batch: Design, alpha: Array) -> Matrices:
        return cast(Matrices, _Entries(self.structure, batch, alpha))

    def entries(self, design: Design, alpha: Array) -> PairFunction:
        return self.at(design, alpha).values


@dataclass(frozen=True)
class _Entries:
    structure: Structure
    batch: Design
    alpha: Array

    def values(self, first: Array, second: Array) -> Array:
        return self.entries(first, second)[0]

    def entries(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The entries (pairs,), and their gradient (pairs, q) in α."""
        if self.structure.timed:  # its formula's one column is the lag or the distance
            return _powers(float(self.alpha[0]), _checked(self.batch.pair_covariates(first, second)[:, 0]))
        if isinstance(self.structure, DecayStructure):
            values, gradient = _decays(self.structure, self.batch, self.alpha, first, second)
        else:
            gradient = self.batch.pair_covariates(first, second)
            values = gradient @ self.alpha
        return values + self.batch.pair_offsets(first, second), gradient


def _checked(distances: Array) -> Array:
    if distances.min(initial=0.0) < 0:
        raise InputError("a distance cannot be negative.")
    return distances


def _powers(alpha: float, distances: Array) -> tuple[Array, Array]:
    if alpha < 0 and (distances % 1 > 0).any():
        raise InputError("alpha is negative, so it has powers only at whole lags.")
    return alpha**distances, (distances * alpha ** np.where(distances > 0, distances - 1, 0.0))[:, None]


def _decays(structure: DecayStructure, batch: Design, alpha: Array, first: Array, second: Array) -> tuple[Array, Array]:
    _checked(batch.pair_distances(first, second))
    count = structure.n_coefficients
    coefficients, ranges = np.ones(1) if structure.is_alone else alpha[:count], alpha[count:]
    columns, in_ranges = structure.pair_columns(batch, ranges, first, second), []
    for decay, reach in enumerate(ranges):
        moved, places = structure.pair_columns(batch, ranges, first, second, decay), structure.columns_with(decay)
        in_ranges.append(moved[:, places] @ coefficients[places] / reach)
    return columns @ coefficients, np.column_stack([columns[:, :count], *in_ranges])
