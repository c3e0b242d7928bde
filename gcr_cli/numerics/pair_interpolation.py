"""Sums of a smooth function over all pairs in each run of rows, at a cost that is linear in the rows.

A row has a value x and one of a few kinds. For each two kinds, Chebyshev interpolation writes the function as
f(x_j, x_k) = Σ T_a(x_j) C_ab T_b(x_k), so that a sum over the partners k needs only each run's Σ T_b(x_k).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from gcr_cli.numerics.arrays import Array

ORDERS = (6, 16, 24, 36, 54)  # the numbers of nodes for each kind, tried in turn
TOLERANCE = 1e-12  # for the last coefficients, as a share of the function's largest value or of 1
LEAST_RADIUS = 1e-3  # of the interval of a kind whose values are all equal


@dataclass(frozen=True)
class PairSeries:
    """f functions of g groups of runs, in M polynomials: those of each kind in turn."""

    basis: Array  # (n, M): each row's polynomials, with 0 for those of other kinds
    coefficients: Array  # (f, g, M, M)


def interpolate_pairs(
    function: Callable[[Array, Array], Array], values: Array, kinds: Array, most_nodes: float
) -> PairSeries | None:
    """The series for rows with these `values` and `kinds` (n,); None if it would need more than `most_nodes`.

    `function` takes the values and kinds (M,) of some nodes, and gives (f, g, M, M) for all their ordered pairs.
    """
    names, kind = np.unique(kinds, return_inverse=True)
    low, high = np.array([(values[kinds == name].min(), values[kinds == name].max()) for name in names]).T
    centre, radius, count = (high + low) / 2, np.maximum((high - low) / 2, LEAST_RADIUS), len(names)
    for order in (order for order in ORDERS if order * count <= most_nodes):
        points = chebyshev.chebpts1(order)
        at_nodes = function((centre[:, None] + radius[:, None] * points).ravel(), np.repeat(names, order))
        if not np.isfinite(at_nodes).all():
            return None
        of_kind = chebyshev.chebvander(points, order - 1).T * np.where(np.arange(order), 2, 1)[:, None] / order
        transform = np.kron(np.eye(count), of_kind)
        coefficients = transform @ at_nodes @ transform.T
        # Two degrees are checked, since every other coefficient of an even or an odd function is 0.
        is_last = np.arange(order * count) % order >= order - 2
        last = np.abs(coefficients[..., is_last[:, None] | is_last]).max(-1)
        if (last <= TOLERANCE * np.abs(at_nodes).max((2, 3), initial=1.0)).all():
            basis = np.zeros((len(values), count, order))
            basis[np.arange(len(values)), kind] = chebyshev.chebvander(
                (values - centre[kind]) / radius[kind], order - 1
            )
            return PairSeries(basis.reshape(len(values), -1), coefficients)
    return None
