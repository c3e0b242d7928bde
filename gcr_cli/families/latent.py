"""How the correlation of latent normals carries over to the responses drawn from them."""

import numpy as np
from scipy import special

from gcr_cli.families.continuous import Gamma
from gcr_cli.families.distribution import GRID_CELLS, Discrete, Distribution
from gcr_cli.families.moment_matched import Matched
from gcr_cli.numerics.arrays import Array, spans, unique_rows
from gcr_cli.numerics.bivariate_normal import log_rectangle
from gcr_cli.numerics.normal import FAR, log_density, unit_quadrature

MOST_TERMS = 400
FIRST_STEPS = 8
STRONGEST = 0.999
SHAPE_STEP = 0.1  # rows whose shapes round to one multiple of this share their coefficients


class ResponseCorrelation:
    """The correlation of rows j and k as a function of their latent correlation ρ.

    By Mehler's formula it is Σ_n a_jn a_kn ρ^n, where a_jn are the Hermite coefficients of row j's
    standardised response. The series is cut where `strongest` ^ n is below 1e-6. It converges slowly
    for 0/1 responses, which use the exact orthant probability instead.
    """

    def __init__(self, margins: Distribution, strongest: float) -> None:
        self.mean, variance = margins.moments()
        self.sd = np.sqrt(variance)
        self.binary = False
        count = int(np.clip(np.log(1e-6) / np.log(np.clip(strongest, 1e-3, STRONGEST)), 2, MOST_TERMS))
        if isinstance(margins, Matched):
            self.coefficients = _coefficients_by_shape(margins, min(count, 40))
        elif not isinstance(margins, Discrete):
            self.coefficients = _smooth_coefficients(margins, min(count, 20))
        elif margins.window()[1].max() == 1:
            self.binary = True
        else:
            self.coefficients = _step_coefficients(margins, len(self.sd), count) / self.sd

    def __call__(self, first: Array, second: Array, rho: Array) -> tuple[Array, Array]:
        """The correlations of these pairs of rows, and their derivatives in ρ."""
        if self.binary:
            x, y = special.ndtri(self.mean[first]), special.ndtri(self.mean[second])
            floor, sd = np.full(len(x), -FAR), np.sqrt(1 - rho * rho)
            both = np.exp(log_rectangle(np.array([floor, x]), np.array([floor, y]), rho))
            density = np.exp(log_density(x) + log_density((y - rho * x) / sd)) / sd
            scale = self.sd[first] * self.sd[second]
            return (both - self.mean[first] * self.mean[second]) / scale, density / scale
        value, derivative = np.zeros((2, len(rho)))
        for row in self.coefficients[::-1]:
            value += row[first] * row[second]
            derivative = derivative * rho + value
            value *= rho
        return value, derivative

    def invert(self, first: Array, second: Array, target: Array) -> tuple[Array, Array]:
        """The latent correlations that give `target`, or come nearest, and by how much they miss it."""
        low, high = np.full(len(target), -STRONGEST), np.full(len(target), STRONGEST)
        rho, miss = np.clip(target, -0.9, 0.9), np.zeros(len(target))
        active = np.arange(len(target))
        for _ in range(40):
            value, derivative = self(first[active], second[active], rho[active])
            miss[active] = value - target[active]
            low[active] = np.where(miss[active] < 0, rho[active], low[active])
            high[active] = np.where(miss[active] > 0, rho[active], high[active])
            open_ = (np.abs(miss[active]) > 1e-7) & (high[active] - low[active] > 1e-5)
            active, newton = active[open_], (rho[active] - miss[active] / derivative)[open_]
            if not len(active):
                break
            inside = (newton > low[active]) & (newton < high[active])
            rho[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
        return rho, np.abs(miss)


def _hermite_sums(z: Array, weights: Array, count: int) -> Array:
    """Σ weights × He_n(z)/√n! along the last axis, for n below `count`."""
    sums, previous, current = [], np.zeros_like(weights), weights
    for n in range(count):
        sums.append(current.sum(-1))
        previous, current = current, (z * current - np.sqrt(n) * previous) / np.sqrt(n + 1)
    return np.array(sums)


def _step_coefficients(margins: Discrete, rows: int, count: int) -> Array:
    """Hermite coefficients (count, rows) of a count, which is a sum of unit steps at its latent cut points."""
    least, greatest = margins.window()
    nodes = 24 + int(10 * np.sqrt(count))
    result, wide = np.empty((count, rows)), margins.wide_rows() & (greatest - least > 10 * nodes)
    for chunk, _, probabilities in margins.grids(wide):
        above = probabilities[:, :0:-1].cumsum(1)[:, ::-1]
        needed = max(1, int((above.max(0) > 1e-10).sum()))
        result[:, chunk] = _sums_over_steps(above[:, :needed], 1.0, count)
    for span in spans(int(wide.sum()), GRID_CELLS // nodes):
        chunk = np.flatnonzero(wide)[span]
        values, weights = _few_steps(margins.take(chunk), nodes)
        result[:, chunk] = _sums_over_steps(margins.take((chunk, None)).survival(values), weights, count)
    return result / np.sqrt(np.arange(1, count + 1))[:, None]


def _coefficients_by_shape(margins: Matched, count: int) -> Array:
    """Hermite coefficients (count, n) of the standardised responses, computed once for each rounded shape.

    The nodes are evenly spaced, which is more accurate than Gauss's where a mass at 0 puts a kink in the quantiles.
    """
    shapes = np.round(margins.shapes() / SHAPE_STEP) * SHAPE_STEP + 0.0  # which makes −0 and 0 one shape
    first, kind = unique_rows(shapes)
    nodes = np.linspace(-8, 8, 129)
    weights = np.exp(log_density(nodes)) * (nodes[1] - nodes[0])
    values = margins.of_shapes(shapes[first]).take((np.arange(len(first)), None)).from_latent(nodes)
    values = values - (values @ weights)[:, None]
    values /= np.sqrt(np.maximum(values**2 @ weights, 1e-300))[:, None]
    return _hermite_sums(nodes, values * weights, count + 1)[1:, kind]


def _sums_over_steps(above: Array, weights: Array | float, count: int) -> Array:
    z = np.clip(-special.ndtri(np.minimum(above, 1.0)), -12, 12)
    return _hermite_sums(z, weights * np.exp(log_density(z)), count)


def _few_steps(margins: Discrete, nodes: int) -> tuple[Array, Array]:
    """Nodes and weights (n, w) that approximate a sum over all counts: the first few, then an integral in log y."""
    low, high = np.maximum(margins.bulk(), FIRST_STEPS) - 0.5, margins.window()[1]
    points, shares = unit_quadrature(nodes)
    reach = np.log(high / low)[:, None]
    values = low[:, None] * np.exp(reach * points)
    first, counts = np.tile(np.arange(FIRST_STEPS), (len(low), 1)), np.ones((len(low), FIRST_STEPS))
    counts[:, -1] += low + 0.5 - FIRST_STEPS  # below the bulk all steps lie at one latent value
    return np.hstack([first, values]), np.hstack([counts, values * reach * shares])


def _smooth_coefficients(margins: Distribution, count: int) -> Array:
    """(count, n), of the standardised responses. They depend on a margin's shape alone, which only a gamma's φ sets."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def of_each(few: Distribution, size: int) -> Array:
        values = few.take((np.arange(size), None)).from_latent(nodes)
        sums = _hermite_sums(nodes, values * weights / weights.sum(), count + 1)[1:]
        return sums / np.sqrt(few.moments()[1])

    if not isinstance(margins, Gamma) or np.ptp(log_phi := np.log(margins.phi)) < 1e-9:
        return np.broadcast_to(of_each(margins.take(slice(1)), 1), (count, len(margins.moments()[0])))
    # Gamma quantiles are slow, and the coefficients are smooth in log φ, so interpolate between a few.
    centre, radius = (log_phi.max() + log_phi.min()) / 2, np.ptp(log_phi) / 2
    points = np.polynomial.chebyshev.chebpts1(12 + int(6 * radius))
    known = of_each(Gamma(np.ones(len(points)), np.exp(centre + radius * points)), len(points))
    series = np.polynomial.chebyshev.chebfit(points, known.T, len(points) - 1)
    return series.T @ np.polynomial.chebyshev.chebvander((log_phi - centre) / radius, len(points) - 1).T
