"""A margin of a Gaussian copula, given the other responses of its cluster."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gcr_cli.families.distribution import Discrete, Distribution
from gcr_cli.families.intervals import latent_ends, latent_intervals
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.normal import log_density

REACH = 7  # standard deviations of a latent normal, beyond which its probability is negligible


@dataclass(frozen=True)
class Shifted(Distribution):
    """`margins`, with a latent normal of mean `centre` (n,) and standard deviation `sd` (n,) in place of 0 and 1."""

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
        """The window of `margins`, widened where outliers in the cluster have moved the latent normal beyond it."""
        bounds = []
        for side, start, limit in zip((-1, 1), self.margins.window(), self.margins.support(), strict=True):
            bound, limit, reach = (
                start.copy(),
                np.broadcast_to(limit, start.shape),
                side * self.centre + REACH * self.sd,
            )
            rows, step = np.flatnonzero((reach > REACH) & (bound != limit)), 8.0
            while len(rows):
                matters = self.margins.take(rows).log_probability(bound[rows]) > special.log_ndtr(-reach[rows]) - 10
                rows = rows[matters & (bound[rows] != limit[rows])]
                bound[rows] += side * np.minimum(step, np.abs(limit[rows] - bound[rows]))
                step *= 2
            bounds.append(bound)
        return bounds[0], bounds[1]

    def log_probability(self, y: Array) -> Array:
        return latent_intervals(self.margins, y).log_probability(self.centre, self.sd)

    def grid_probabilities(self, values: Array) -> Array:
        logs = self.margins.log_probability(values)
        below = np.logaddexp.accumulate(logs[:, :-1], axis=1)
        above = np.logaddexp.accumulate(logs[:, :0:-1], axis=1)[:, ::-1]
        cuts = np.where(below < above, 1.0, -1.0) * special.ndtri_exp(np.minimum(below, above))
        return np.diff(special.ndtr((cuts - self.centre) / self.sd), prepend=0.0, append=1.0)

    def moments(self) -> tuple[Array, Array]:
        mean, variance = np.empty((2, len(self.sd)))
        for rows, values, probabilities in self.grids():
            mean[rows] = (values * probabilities).sum(1)
            variance[rows] = ((values - mean[rows, None]) ** 2 * probabilities).sum(1)
        return mean, variance
