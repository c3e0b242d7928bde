"""Continuous distributions."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gcr_cli.families.distribution import GRID_CELLS, SMALL_TAIL, Smooth
from gcr_cli.numerics.arrays import Array, ragged_range, spans_by_cost, starts_of
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.normal import log_density
from gcr_cli.numerics.rising import log_gamma_gap, log_gamma_gap_derivatives


@dataclass(frozen=True)
class Gaussian(Smooth):
    """Coordinates: the mean and the variance φ."""

    mean: Array
    phi: Array | float

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.phi * np.ones_like(self.mean)

    def log_probability(self, y: Array) -> Array:
        return log_density((y - self.mean) / np.sqrt(self.phi)) - 0.5 * np.log(self.phi)

    def from_latent(self, z: Array) -> Array:
        return self.mean + np.sqrt(self.phi) * z

    def mean_coordinate(self) -> tuple[Array, Array]:
        return np.ones_like(self.mean), np.zeros_like(self.mean)

    def jet(self, y: Array) -> Jet:
        scaled, phi = (y - self.mean) / self.phi, self.phi
        return Jet.of(
            self.log_probability(y),
            [scaled, (scaled**2 - 1 / phi) / 2],
            [-1 / phi, -scaled / phi, (0.5 / phi - scaled**2) / phi],
        )

    def tail(self, y: Array) -> tuple[Jet, Array]:
        sd, is_upper = np.sqrt(self.phi), y > self.mean
        z, sign = -np.abs(y - self.mean) / sd, np.where(is_upper, 1.0, -1.0)
        inner = Jet.of(z, [sign / sd, -z / (2 * self.phi)], [0.0, -sign / (2 * sd**3), 0.75 * z / self.phi**2])
        value = special.log_ndtr(z)
        hazard = np.exp(log_density(z) - value)
        return inner.apply(value, hazard, -hazard * (z + hazard)), is_upper


@dataclass(frozen=True)
class Gamma(Smooth):
    """Variance φ mean². Coordinates: the log mean and φ."""

    mean: Array
    phi: Array | float

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.phi * self.mean**2

    def log_probability(self, y: Array) -> Array:
        ratio = y / self.mean
        return log_gamma_gap(1 / self.phi) + (np.log(ratio) - (ratio - 1)) / self.phi - np.log(y)

    def from_latent(self, z: Array) -> Array:
        shape, tail = 1 / self.phi, special.ndtr(-np.abs(z))
        x = np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        return np.maximum(x * self.phi * self.mean, 1e-300)

    def mean_coordinate(self) -> tuple[Array, Array]:
        return 1 / self.mean, -1 / self.mean**2

    def jet(self, y: Array) -> Jet:
        jet = self._kernel(y / self.mean, np.zeros(len(y), int))
        jet.value -= np.log(y)
        return jet

    def tail(self, y: Array) -> tuple[Jet, Array]:
        """The lower tail by its power series, a small upper tail by Gauss-Laguerre quadrature.

        SciPy has the incomplete gamma function, but not its derivative in the shape.
        """
        shape, ratio = 1 / self.phi, y / self.mean
        is_upper = special.gammaincc(shape, shape * ratio) < SMALL_TAIL
        nodes, weights = np.polynomial.laguerre.laggauss(60)
        terms = np.maximum(shape * (ratio - 1), 0) + 9 * np.sqrt(shape * ratio) + 20
        lengths = np.where(is_upper, len(nodes), np.minimum(terms, GRID_CELLS)).astype(np.int64)
        result = Jet.constant(ratio, 2)
        for span in spans_by_cost(lengths, GRID_CELLS // 8):
            owner, step = ragged_range(lengths[span])
            at, upper, repeated = ratio[span][owner], is_upper[span][owner], self.take(owner + span.start)
            shape = 1 / repeated.phi
            # The upper tail is ∫ over s > 1 of the kernel at s × ratio, divided by s.
            decay = np.maximum(shape * (at - 1) + 1, shape * at * (shape < 1))
            node = np.where(upper, step, 0)
            stretch = np.where(upper, 1 + nodes[node] / decay, 1.0)
            jet = repeated._kernel(at * stretch, np.where(upper, 0, step), ~upper)
            jet.value += np.where(upper, np.log(weights[node] / (np.abs(decay) * stretch)) + nodes[node], 0.0)
            result[span] = jet.log_sums(starts_of(lengths[span])[:-1], owner)
        return result, is_upper

    def _kernel(self, ratio: Array, power: Array, shifted: Array | bool = False) -> Jet:
        """log of x^(a + power) e^−x / Γ(a + power + shifted), where a = 1/φ and x = a × ratio.

        It is arranged so that no term is of the size of a, which is huge where φ nears 0.
        """
        a = 1 / self.phi
        x, steps = a * ratio, power + shifted
        arguments, index = _gamma_arguments(a, steps)
        gap, (first, second) = log_gamma_gap(arguments), log_gamma_gap_derivatives(arguments)
        excess, log_relative = a * (ratio - 1), np.log(ratio) - np.log1p(steps / a)  # x − a, and log x/(a + steps)
        in_shape = Jet.of(
            gap[index] + ((a + steps) * log_relative - (excess - steps)) - shifted * np.log(x),
            [excess - power, first[index] + (log_relative - (ratio - 1) + power / a)],
            [-x, ratio - 1, second[index] + (steps / (a + steps) - power / a) / a],
        )
        return in_shape.substitute(1, np.asarray(-a * a), np.asarray(2 * a**3))


def _gamma_arguments(shape: Array | float, steps: Array) -> tuple[Array, Array]:
    """A table, and where it holds each shape + step. With few shapes it is far shorter than `steps`."""
    width = steps.max(initial=0) + 1
    if not np.ndim(shape):
        return shape + np.arange(width), steps
    shapes, which = np.unique(shape, return_inverse=True)
    if len(shapes) * width > len(steps):
        return shape + steps, np.arange(len(steps))
    return (shapes[:, None] + np.arange(width)).ravel(), which * width + steps
