"""A structure's entries and their gradients without a matrix, so that pair covariates may take any values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from gcr_cli.covariance.matrices import Matrices
from gcr_cli.covariance.structure import NegativeDistanceError, Structure
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError
from gcr_cli.numerics.arrays import Array


class PairByPair(Structure):
    """Stands in for a structure that is not transformed. Its matrices give only their `entries` and `values`."""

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
        try:
            return self.structure.pair_values(self.batch, self.alpha, first, second)
        except NegativeDistanceError:  # it was set, so the rows are not at fault
            raise InputError("a distance cannot be negative.") from None

    def entries(self, first: Array, second: Array) -> tuple[Array, Array]:
        return self.values(first, second), self.structure.pair_gradients(self.batch, self.alpha, first, second)
