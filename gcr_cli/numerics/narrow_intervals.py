"""Normal probabilities of intervals so narrow that the difference of their limits has lost its digits.

Such an interval is given by its centre and the log of its width, and is integrated by quadrature.
"""

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.bivariate_normal import log_rectangle_jet
from gcr_cli.numerics.jets import Jet
from gcr_cli.numerics.normal import interval_jet, log_density, unit_quadrature

# Second derivatives in the two limits cancel by the square of this, which leaves them about nine digits.
NARROW = 1e-3
NODES = 4
GENTLE = 0.02  # a log density that changes by less across an interval needs two nodes, for an error of 4e-11


def is_narrow(lower: Array, upper: Array) -> Array:
    """Whether the interval is short beside the distance over which the normal density changes."""
    return (upper - lower) * np.maximum(np.abs(lower), 1) < NARROW


def centre_and_log_width(lower: Jet, upper: Jet, log_mass: Jet) -> tuple[Jet, Jet]:
    """Of n narrow intervals, given their limits and their log probabilities.

    The width w solves mass = φ(c) w (1 + (c² − 1) w²/24), whose next term is below rounding.
    """
    both = lower + upper
    centre = Jet(both.value / 2, both.gradient / 2, both.hessian / 2)
    c = centre.value
    rough = log_mass + centre.apply(-log_density(c), c, np.ones_like(c))
    hermite, square = c * c - 1, np.exp(2 * rough.value) / 24
    width = Jet.of(
        rough.value - hermite * square,
        [-2 * c * square, 1 - 2 * hermite * square],
        [-2 * square, -4 * c * square, -4 * hermite * square],
    )
    return centre, _compose(width, [centre, rough])


def log_narrow_interval(centre: Array, log_width: Array) -> Array:
    nodes, weights = unit_quadrature(NODES)
    points = centre + (nodes[:, None] - 0.5) * np.exp(log_width)
    return log_width + special.logsumexp(log_density(points), axis=0, b=weights[:, None])


def log_mixed_rectangle_jet(x: Array, y: Array, rho: Array) -> Jet:
    """`log_rectangle_jet` for sides (3, n) whose last row marks those given by centre and log width."""
    x_narrow, y_narrow = x[2] > 0, y[2] > 0
    result = Jet.constant(rho, 5)
    if (wide := ~x_narrow & ~y_narrow).any():
        result[wide] = log_rectangle_jet(x[:2, wide], y[:2, wide], rho[wide])
    if (both := x_narrow & y_narrow).any():
        # Large counts are narrow in nearly every pair, so their pairs take as few nodes as will do.
        steepness = (1 + np.abs(x[0]) + np.abs(y[0])) / (1 - rho * rho)
        gentle = np.maximum(x[1], y[1]) + np.log(steepness) < np.log(GENTLE)
        for pairs, count in ((both & gentle, 2), (both & ~gentle, NODES)):
            if pairs.any():
                result[pairs] = _log_narrow_rectangle(
                    _coordinates(x[:, pairs], y[:, pairs], rho[pairs], count**2), count
                )
    if (only_x := x_narrow & ~y_narrow).any():
        result[only_x] = _log_strip(_coordinates(x[:, only_x], y[:, only_x], rho[only_x], NODES))
    if (only_y := y_narrow & ~x_narrow).any():
        coordinates = _coordinates(x[:, only_y], y[:, only_y], rho[only_y], NODES)
        result[only_y] = _log_strip([*coordinates[2:4], *coordinates[:2], coordinates[4]])
    return result


def log_quadrature(terms: Jet, weights: Array) -> Jet:
    """log Σ weight × exp(term), over consecutive runs of as many terms as there are weights."""
    count = len(terms.value) // len(weights)
    weighted = Jet(terms.value + np.tile(np.log(weights), count), terms.gradient, terms.hessian)
    return weighted.log_sums(np.arange(count) * len(weights), np.repeat(np.arange(count), len(weights)))


def _coordinates(x: Array, y: Array, rho: Array, repeats: int) -> list[Jet]:
    """The five coordinates as jets, with each pair repeated for its nodes."""
    return [
        Jet.of(np.repeat(values, repeats), [1.0], [0.0]).embed(5, at) for at, values in enumerate([*x[:2], *y[:2], rho])
    ]


def _log_strip(coordinates: list[Jet]) -> Jet:
    """The log probability of rectangles whose first side is narrow, by quadrature along that side."""
    centre, log_width, lower, upper, rho = coordinates
    nodes, weights = unit_quadrature(NODES)
    x = _point(centre, log_width, nodes)
    rest = interval_jet(_given(lower, x, rho), _given(upper, x, rho))
    return log_quadrature(log_width + _log_density(x) + rest, weights)


def _log_narrow_rectangle(coordinates: list[Jet], count: int) -> Jet:
    """The log probability of rectangles with two narrow sides, by quadrature on `count` × `count` nodes."""
    x_centre, x_log_width, y_centre, y_log_width, rho = coordinates
    nodes, weights = unit_quadrature(count)
    x, y = _point(x_centre, x_log_width, np.repeat(nodes, count)), _point(y_centre, y_log_width, np.tile(nodes, count))
    precision = 1 / (1 - rho.value**2)
    log_jacobian = rho.apply(np.log(precision) / 2, rho.value * precision, (1 + rho.value**2) * precision**2)
    terms = x_log_width + y_log_width + _log_density(x) + _log_density(_given(y, x, rho)) + log_jacobian
    return log_quadrature(terms, np.outer(weights, weights).ravel())


def _point(centre: Jet, log_width: Jet, nodes: Array) -> Jet:
    shift = np.tile(nodes - 0.5, len(centre.value) // len(nodes)) * np.exp(log_width.value)
    return centre + log_width.apply(shift, shift, shift)


def _log_density(z: Jet) -> Jet:
    return z.apply(log_density(z.value), -z.value, -np.ones_like(z.value))


def _given(y: Jet, x: Jet, rho: Jet) -> Jet:
    """(y − ρx)/√(1 − ρ²)."""
    r = rho.value
    scale = 1 / np.sqrt(1 - r * r)
    cube = scale**3
    in_rho = (r * y.value - x.value) * cube
    standardised = Jet.of(
        (y.value - r * x.value) * scale,
        [scale, -r * scale, in_rho],
        [0.0, 0.0, r * cube, 0.0, -cube, y.value * cube + 3 * r * in_rho * scale**2],
    )
    return _compose(standardised, [y, x, rho])


def _compose(outer: Jet, inner: list[Jet]) -> Jet:
    """The chain rule, where `inner` gives each coordinate of `outer`."""
    gradients = np.array([coordinate.gradient for coordinate in inner])
    hessian = np.einsum("adn,aen->den", gradients, np.einsum("abn,ben->aen", outer.hessian, gradients))
    for derivative, coordinate in zip(outer.gradient, inner, strict=True):
        hessian += derivative * coordinate.hessian
    return Jet(outer.value, np.einsum("an,adn->dn", outer.gradient, gradients), hessian)
