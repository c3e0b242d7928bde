"""Log probabilities of rectangles under the standard bivariate normal, with derivatives.

A rectangle is given by `x` and `y`, each (2, n): lower then upper limits, with ±FAR for infinity.
"""

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.normal import FAR, log_density, log_interval, unit_quadrature

SIGNS = np.array([-1.0, 1.0])[:, None]
CORNER_SIGNS = SIGNS[:, None] * SIGNS
# The corner formula errs by about 1e-15 in absolute terms, so it serves only above this probability.
CORNER_FLOOR = 1e-6
CORNER_RHO = 0.925


def log_rectangle(x: Array, y: Array, rho: Array) -> Array:
    moderate = np.abs(rho) <= CORNER_RHO
    mass = _by_corners(x, y, np.where(moderate, rho, 0.0))
    hard = ~moderate | ~(mass > CORNER_FLOOR)
    result = np.log(np.where(hard, 1.0, mass))
    if hard.any():
        result[hard] = _by_slices(x[:, hard], y[:, hard], rho[hard])
    return result


def log_rectangle_jet(x: Array, y: Array, rho: Array) -> Jet:
    """The log probability in the coordinates (x lower, x upper, y lower, y upper, ρ)."""
    jet = Jet.constant(log_rectangle(x, y, rho), 5)
    first, second = jet.gradient, jet.hessian  # of the probability, divided by the probability
    variance = 1 - rho * rho
    sd = np.sqrt(variance)
    y_given_x = (y[None] - rho * x[:, None]) / sd  # (x side, y side, n)
    x_given_y = (x[:, None] - rho * y[None]) / sd
    x_density = log_density(x) - jet.value
    first[:2] = SIGNS * np.exp(x_density + log_interval(y_given_x[:, 0], y_given_x[:, 1]))
    first[2:4] = SIGNS * np.exp(log_density(y) - jet.value + log_interval(x_given_y[0], x_given_y[1]))
    corners = CORNER_SIGNS * np.exp(x_density[:, None] + log_density(y_given_x)) / sd
    first[4] = corners.sum((0, 1))
    second[[0, 1], [0, 1]] = -x * first[:2] - rho * corners.sum(1)
    second[[2, 3], [2, 3]] = -y * first[2:4] - rho * corners.sum(0)
    second[:2, 2:4], second[2:4, :2] = corners, corners.swapaxes(0, 1)
    second[:2, 4] = second[4, :2] = -(corners * x_given_y).sum(1) / sd
    second[2:4, 4] = second[4, 2:4] = -(corners * y_given_x).sum(0) / sd
    second[4, 4] = (corners * (rho + x_given_y * y_given_x)).sum((0, 1)) / variance
    second -= jet.outer()
    return jet


def log_orthant_jet(x: Array, y: Array, rho: Array) -> Jet:
    """log P(X ≤ x, Y ≤ y) for (n,) limits, in the coordinates (x, y, ρ), at a quarter of a rectangle's cost."""
    moderate, floor = np.abs(rho) <= CORNER_RHO, np.full(len(x), -FAR)
    mass = special.ndtr(x) * special.ndtr(y) + _corner_integrals(x, y, np.where(moderate, rho, 0.0))
    hard = ~moderate | ~(mass > CORNER_FLOOR)
    mass[hard] = 1.0
    variance = 1 - rho * rho
    sd = np.sqrt(variance)
    y_given_x, x_given_y = (y - rho * x) / sd, (x - rho * y) / sd
    x_density = np.exp(log_density(x)) / mass
    in_x, in_y = x_density * special.ndtr(y_given_x), np.exp(log_density(y)) / mass * special.ndtr(x_given_y)
    corner = x_density * np.exp(log_density(y_given_x)) / sd
    jet = Jet.of(
        np.log(mass),
        [in_x, in_y, corner],
        [
            *(-(x + in_x) * in_x - rho * corner, corner - in_x * in_y, -corner * (x_given_y / sd + in_x)),
            *(-(y + in_y) * in_y - rho * corner, -corner * (y_given_x / sd + in_y)),
            corner * ((rho + x_given_y * y_given_x) / variance - corner),
        ],
    )
    if hard.any():
        whole, kept = (
            log_rectangle_jet(np.array([floor, x])[:, hard], np.array([floor, y])[:, hard], rho[hard]),
            [1, 3, 4],
        )
        jet[hard] = Jet(whole.value, whole.gradient[kept], whole.hessian[kept][:, kept])
    return jet


def _by_corners(x: Array, y: Array, rho: Array) -> Array:
    """Plackett's identity: the mass at ρ = 0, plus the corner densities integrated over r from 0 to ρ."""
    independent = np.diff(special.ndtr(x), axis=0)[0] * np.diff(special.ndtr(y), axis=0)[0]
    return independent + (CORNER_SIGNS * _corner_integrals(x[:, None], y, rho)).sum((0, 1))


def _corner_integrals(x: Array, y: Array, rho: Array) -> Array:
    """∫ φ₂(x, y; r) dr from 0 to ρ. The substitution r = 2t/(1 + t²) removes the density's square root."""
    largest = np.abs(rho).max(initial=0.0)
    nodes, weights = unit_quadrature(8 if largest < 0.3 else 14 if largest < 0.75 else 22)
    end = rho / (1 + np.sqrt(1 - rho * rho))
    if len(end) and (end == end[0]).all():  # one correlation for all, whose nodes are then worked out once
        end = end[:1]
    x, y = np.clip(x, -20, 20), np.clip(y, -20, 20)
    product, squares = x * y, (x * x + y * y) / 2
    total = np.zeros_like(product)
    for node, weight in zip(nodes, weights, strict=True):
        t = node * end
        jacobian = 1 / (1 + t * t)
        r = 2 * t * jacobian
        term = product * r
        term -= squares
        term *= 1 / (1 - r * r)
        np.exp(np.maximum(term, -100, out=term), out=term)  # underflow is slow
        term *= weight * jacobian
        total += term
    return total * end / np.pi


def _by_slices(x: Array, y: Array, rho: Array) -> Array:
    """The mass as one integral of positive terms, in logs, so that it keeps relative accuracy.

    In independent coordinates (v, w) the rectangle is a parallelogram. The slice at v runs from
    max(floor, low − slope·v) to min(ceiling, high − slope·v), and v is whichever axis keeps the
    slope at most 1. The integral covers only the v that carry mass, split at kinks and at the peak.
    """
    y = np.where(rho < 0, -y[::-1], y)
    rho = np.abs(rho)
    sd = np.sqrt(1 - rho * rho)
    steep = rho > sd
    low, high = y / np.maximum(rho, sd)
    slope = np.maximum(np.minimum(rho, sd) / np.maximum(rho, sd), 1e-100)
    floor, ceiling = np.where(steep, x, SIGNS * 100 * FAR)
    first, last = np.where(steep, [(low - ceiling) / slope, (high - floor) / slope], x)
    kinks = np.array([(low - floor) / slope, (high - ceiling) / slope])

    def distance(v: Array) -> Array:
        """The squared distance from the origin to the slice; convex in v."""
        gap = np.maximum(np.maximum(floor, low - slope * v), -np.minimum(ceiling, high - slope * v))
        return v * v + np.maximum(gap, 0.0) ** 2

    shrink = slope / (1 + slope * slope)
    candidates = np.clip([np.zeros_like(rho), low * shrink, high * shrink, *kinks], first, last)
    peak = np.take_along_axis(candidates, distance(candidates).argmin(0)[None], 0)[0]
    level = distance(peak) + 72  # the density there is e^-36 of its peak
    inside, outside = np.array([peak, peak]), np.clip(peak + 8.5 * SIGNS, first, last)
    for _ in range(22):
        middle = (inside + outside) / 2
        within = distance(middle) <= level
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    edges = np.sort(np.clip([*outside, peak, *kinks], outside[0], outside[1]), axis=0)

    widths = np.diff(edges, axis=0)
    piece, owner = np.nonzero(widths > 0)
    nodes, weights = unit_quadrature(32)
    v = edges[piece, owner] + widths[piece, owner] * nodes[:, None]
    shift = slope[owner] * v
    terms = log_density(v) + log_interval(
        np.maximum(floor[owner], low[owner] - shift), np.minimum(ceiling[owner], high[owner] - shift)
    )
    reference = -(level - 72) / 2
    masses = widths[piece, owner] * (weights @ np.exp(terms - reference[owner]))
    with np.errstate(divide="ignore"):
        return reference + np.log(np.bincount(owner, masses, len(rho)))
