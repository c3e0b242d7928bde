"""The entries of a structure pair by pair, with no matrix, so that the pair covariates may take any values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from gcr_cli.covariance.decay import DecayStructure
from gcr_cli.covariance.matrices import Matrices
from gcr_cli.covariance.structure import LinearStructure, Structure
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array


def has_pair_entries(structure: Structure) -> bool:
    """Whether a pair's entry follows from its own covariates. Under a transform it rests on the whole cluster."""
    return structure.timed or isinstance(structure, DecayStructure) or type(structure) is LinearStructure


class PairByPair(Structure):
    """Stands in for a structure that `has_pair_entries`. Its matrices give only their `entries` and `values`."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.timed = structure, structure.timed

    def at(self, batch: Design, alpha: Array) -> Matrices:
        return cast(Matrices, _Entries(self.structure, batch, alpha))


@dataclass(frozen=True)
class _Entries:
    structure: Structure
    batch: Design
    alpha: Array

    def values(self, first: Array, second: Array) -> Array:
        return self.entries(first, second)[0]

    def entries(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The entries (pairs,), and their gradient (pairs, q) in α."""
        covariates = self.batch.pair_covariates(first, second)
        if self.structure.timed:
            return _powers(float(self.alpha[0]), _checked(covariates[:, 0]))
        if isinstance(self.structure, DecayStructure):
            distances = _checked(self.batch.pair_distances(first, second))
            values, gradient = _decays(self.structure, self.alpha, covariates, distances)
        else:
            values, gradient = covariates @ self.alpha, covariates
        return values + self.batch.pair_offsets(first, second), gradient


def _checked(distances: Array) -> Array:
    if distances.min(initial=0.0) < 0:
        raise InputError("a distance cannot be negative.")
    return distances


def _powers(alpha: float, distances: Array) -> tuple[Array, Array]:
    if alpha < 0 and (distances % 1 > 0).any():
        raise InputError("alpha is negative, so it has powers only at whole lags.")
    return alpha**distances, (distances * alpha ** np.where(distances > 0, distances - 1, 0.0))[:, None]


def _decays(structure: DecayStructure, alpha: Array, covariates: Array, distances: Array) -> tuple[Array, Array]:
    count = structure.n_coefficients
    coefficients, ranges = np.ones(1) if structure.is_alone else alpha[:count], alpha[count:]
    curves = [function.curve(distances[:, at] / ranges[at]) for at, function in enumerate(structure.functions)]

    def column(at: int, differentiated: int | None = None) -> Array:
        """The column's entries, or their derivative in the log of one range."""
        factors = [curves[decay][decay == differentiated] for decay in structure.decays_of[at]]
        return np.prod([covariates[:, at], *factors], axis=0)

    columns = np.column_stack([column(at) for at in range(len(coefficients))])
    in_ranges = [
        sum(coefficients[at] * column(at, decay) for at in structure.columns_with(decay)) / ranges[decay]
        for decay in range(len(ranges))
    ]
    return columns @ coefficients, np.column_stack([columns[:, :count], *in_ranges])
