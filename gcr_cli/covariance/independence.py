"""R = I, with no parameters."""

import numpy as np

from gcr_cli.covariance.matrices import Matrices
from gcr_cli.covariance.structure import Structure
from gcr_cli.design.design import Design
from gcr_cli.numerics.arrays import Array


class Independence(Structure):
    def at(self, batch: Design, alpha: Array) -> Matrices:
        return Identity(batch.sizes)


class Identity(Matrices):
    definite = True

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes

    def solve(self, values: Array) -> Array:
        return values

    def multiply(self, values: Array) -> Array:
        return values

    def inverse_diagonal(self) -> Array:
        return np.ones(self.sizes.sum())

    def whiten(self, vector: Array) -> Array:
        return vector

    def derivatives_times(self, vector: Array) -> Array:
        return np.empty((len(vector), 0))

    def log_determinants(self) -> tuple[Array, Array]:
        return np.zeros(len(self.sizes)), np.empty((len(self.sizes), 0))

    def information(self, weights: Array) -> Array:
        return np.empty((0, 0))

    def second_derivative_terms(self, vector: Array, weights: Array) -> Array:
        return np.empty((0, 0))

    def least_squares(self, vector: Array, weights: Array) -> tuple[Array, Array]:
        return np.empty((len(self.sizes), 0)), np.empty((0, 0))

    def squares(self) -> Array:
        return self.sizes

    def entries(self, first: Array, second: Array) -> tuple[Array, Array]:
        return np.zeros(len(first)), np.empty((len(first), 0))

    def pair_second_derivatives(self, weights: Array) -> Array:
        return np.empty((0, 0))
