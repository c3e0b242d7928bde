"""R_jk = α^lag, in O(m): its inverse is tridiagonal, and sums over pairs are recurrences."""

from functools import cached_property

import numpy as np
from scipy import linalg

from gcr_cli.covariance.layout import DENSE_CELLS, PairFunction
from gcr_cli.covariance.matrices import LayoutMatrices, Matrices, dense_matrices
from gcr_cli.covariance.structure import PowerStructure
from gcr_cli.design.design import Design
from gcr_cli.design.formulas.pairs import gaps
from gcr_cli.design.rows.times import steps
from gcr_cli.numerics.arrays import Array

Powers = tuple[Array, Array, Array]  # values, and their first and second derivatives in α


class Autoregressive(PowerStructure):
    def at(self, batch: Design, alpha: Array) -> Matrices | None:
        matrices = AutoregressiveMatrices(batch, float(alpha[0]))
        return matrices if matrices.definite else None


def _powers(alpha: float, lags: Array) -> Powers:
    """α^lag; a lag of 0 stands for no link at all."""
    factors = ((lags > 0) * 1.0, lags, lags * (lags - 1))
    value, first, second = (f * alpha ** np.where(f == 0, 0, lags - order) for order, f in enumerate(factors))
    return value, first, second


def _sums_over_earlier_rows(links: Powers, vector: Array) -> Powers:
    """Σ_{j<k} v_j Π_{j<i≤k} link_i for each row k, by forward substitution in a bidiagonal system."""
    link, derivative, second_derivative = links
    band = np.asfortranarray([np.ones(len(link)), -np.roll(link, -1)])

    def carry(inflow: Array) -> Array:
        return linalg.lapack.dtbtrs(band, inflow[:, None], uplo="L", diag="U")[0][:, 0]

    value = carry(link * np.roll(vector, 1))
    earlier = np.roll(value + vector, 1)
    first = carry(derivative * earlier)
    return value, first, carry(second_derivative * earlier + 2 * derivative * np.roll(first, 1))


class AutoregressiveMatrices(Matrices):
    def __init__(self, batch: Design, alpha: float) -> None:
        self.batch, self.alpha = batch, alpha
        self.links = _powers(alpha, steps(batch.time, batch.starts))
        self.innovation = 1 - self.links[0] ** 2

    @property
    def definite(self) -> bool:
        return bool(abs(self.alpha) < 1 and self.innovation.min() > 1e-12)

    def solve(self, values: Array) -> Array:
        link = self.links[0][1:, None]
        result = values.copy()
        result[1:] -= link * values[:-1]
        result /= self.innovation[:, None]
        result[:-1] -= link * result[1:]
        return result

    def multiply(self, values: Array) -> Array:
        """R is L⁻¹ diag(innovation) L⁻ᵀ, for the bidiagonal L of `solve`."""
        band = np.asfortranarray([np.ones(len(values)), -np.roll(self.links[0], -1)])
        ahead = linalg.lapack.dtbtrs(band, values, uplo="L", trans="T", diag="U")[0]
        return linalg.lapack.dtbtrs(band, ahead * self.innovation[:, None], uplo="L", diag="U")[0]

    def inverse_diagonal(self) -> Array:
        return 1 / self.innovation + np.roll(1 / self.innovation - 1, -1)

    def dense(self, direction: PairFunction | None = None) -> LayoutMatrices:
        return dense_matrices(self.batch, lambda first, second: self.entries(first, second)[0], direction)

    def whiten(self, vector: Array) -> Array:
        """R^−½ times the vector (n,), through dense matrices, since the symmetric root has no closed form."""
        parts, done = [], 0
        for part in self.batch.batches(DENSE_CELLS):
            parts.append(AutoregressiveMatrices(part, self.alpha).dense().whiten(vector[done : done + part.n_rows]))
            done += part.n_rows
        return np.concatenate(parts)

    def derivatives_times(self, vector: Array) -> Array:
        value, first, second = (np.roll(link, -1)[::-1] for link in self.links)
        ahead = _sums_over_earlier_rows((value, first, second), vector[::-1])[1][::-1]
        return (_sums_over_earlier_rows(self.links, vector)[1] + ahead)[:, None]

    def log_determinants(self) -> tuple[Array, Array]:
        derivative = -2 * self.links[0] * self.links[1] / self.innovation
        return self.batch.cluster_sums(np.log(self.innovation)), self.batch.cluster_sums(derivative)[:, None]

    def information(self, weights: Array) -> Array:
        link, derivative, _ = self.links
        return self._total(derivative**2 * (1 + link**2) / self.innovation**2, weights)

    def second_derivative_terms(self, vector: Array, weights: Array) -> Array:
        link, _, second_derivative = self.links
        forms = sum(
            column * _sums_over_earlier_rows(self.links, column)[2] for column in vector.reshape(len(vector), -1).T
        )
        return self._total(forms + link * second_derivative / self.innovation, weights)

    @cached_property
    def _squared(self) -> Powers:
        """Σ_{j<k} R_jk² for each row k."""
        link, derivative, second_derivative = self.links
        return _sums_over_earlier_rows(
            (link**2, 2 * link * derivative, 2 * (derivative**2 + link * second_derivative)), np.ones(len(link))
        )

    def least_squares(self, vector: Array, weights: Array) -> tuple[Array, Array]:
        curvature = self._squared[2] / 2 - vector * _sums_over_earlier_rows(self.links, vector)[2]
        return self.batch.cluster_sums(self._squared[1] / 2)[:, None], self._total(curvature, weights)

    def squares(self) -> Array:
        return self.batch.cluster_sums(1 + 2 * self._squared[0])

    def entries(self, first: Array, second: Array) -> tuple[Array, Array]:
        value, derivative, _ = self._at_pairs(first, second)
        return value, derivative[:, None]

    def pair_second_derivatives(self, weights: Array) -> Array:
        second_derivatives = [self._at_pairs(first, second)[2] for _, first, second in self.batch.pairs.chunks()]
        return np.array([[weights @ np.concatenate([np.empty(0), *second_derivatives])]])

    def _at_pairs(self, first: Array, second: Array) -> Powers:
        return _powers(self.alpha, gaps(self.batch.time[first], self.batch.time[second]))

    def _total(self, values: Array, weights: Array) -> Array:
        return np.array([[weights @ self.batch.cluster_sums(values)]])
