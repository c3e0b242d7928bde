"""A margin whose latent normal has been shifted and narrowed by what its cluster reveals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from gcr_cli.families.distribution import Discrete, Distribution, Smooth
from gcr_cli.families.ordinal import Ordinal
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.normal import log_density, log_interval, quantile_of_tail


def latent_ends(margins: Distribution, y: Array) -> list[Jet]:
    """Where each response lies on the normal scale: a point, or for a discrete one, two limits."""
    if isinstance(margins, Ordinal):
        return [margins.cut(y - 1).embed(2, 0), margins.cut(y).embed(2, 1)]
    assert isinstance(margins, Smooth)
    return [quantile_of_tail(*margins.tail(cut)) for cut in ([y - 1, y] if isinstance(margins, Discrete) else [y])]


@dataclass(frozen=True)
class Shifted(Distribution):
    margins: Distribution
    centre: Array
    sd: Array

    def moments(self) -> tuple[Array, Array]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(16)
        values = np.array([self.from_latent(np.full(len(self.sd), node)) for node in nodes])
        mean = weights @ values / weights.sum()
        return mean, weights @ (values - mean) ** 2 / weights.sum()

    def log_probability(self, y: Array) -> Array:
        z = latent_ends(self.margins, y)[0].value
        ratio = log_density((z - self.centre) / self.sd) - np.log(self.sd) - log_density(z)
        return self.margins.log_probability(y) + ratio

    def from_latent(self, z: Array) -> Array:
        return self.margins.from_latent(self.centre + self.sd * z)


@dataclass(frozen=True)
class ShiftedDiscrete(Shifted, Discrete):
    margins: Discrete

    def window(self) -> tuple[Array, Array]:
        return self.margins.window()

    def log_probability(self, y: Array) -> Array:
        return log_interval(*((end.value - self.centre) / self.sd for end in latent_ends(self.margins, y)))

    def grids(self) -> Iterator[tuple[Array, Array, Array]]:
        for rows, values, probabilities in self.margins.grids():
            above = np.minimum(probabilities[:, :0:-1].cumsum(1)[:, ::-1], 1.0)
            below = special.ndtr((-special.ndtri(above) - self.centre[rows, None]) / self.sd[rows, None])
            yield rows, values, np.diff(below, prepend=0.0, append=1.0)

    def moments(self) -> tuple[Array, Array]:
        mean, variance = np.empty((2, len(self.sd)))
        for rows, values, probabilities in self.grids():
            mean[rows] = (values * probabilities).sum(1)
            variance[rows] = ((values - mean[rows, None]) ** 2 * probabilities).sum(1)
        return mean, variance
