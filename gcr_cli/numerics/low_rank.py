"""The root of a large correlation matrix whose entries are a smooth function of one number for each of two rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gcr_cli.numerics.arrays import Array

NODES = 40  # that are evenly spaced in the number, and as many in its rank
CHECKED_PAIRS, LARGEST_ERROR = 1000, 1e-3  # the root mean square, over so many random entries
NEGLIGIBLE = 1e-3  # an eigenvalue, which moves an entry by about this much over the number of rows


@dataclass(frozen=True)
class LowRankRoot:
    """diag(scales)(I + V diag(gains) V'), for m rows and an orthonormal V of r columns."""

    scales: Array  # (m,)
    vectors: Array  # (m, r)
    gains: Array  # (r,)
    repair: float  # about the most by which an entry was moved, to make the matrix positive semidefinite

    def __call__(self, values: Array) -> Array:
        """The root times `values` (m, c)."""
        return self.scales[:, None] * (values + self.vectors @ (self.gains[:, None] * (self.vectors.T @ values)))


def low_rank_root(kernel: Callable[[Array, Array], Array], numbers: Array) -> LowRankRoot | None:
    """For the matrix with a unit diagonal and the kernel's values elsewhere, at a cost that is linear in its size.

    The kernel takes pairs of rows, and for a row with itself gives what it would with a twin. It is worked out among
    a few rows, and interpolated in `numbers` (m,). None if that misses it, as when it depends on more than those.
    """
    distinct, rows = np.unique(numbers, return_index=True)
    by_value = np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], NODES)).clip(max=len(rows) - 1)
    nodes = np.union1d(by_value, np.linspace(0, len(rows) - 1, NODES).round().astype(int))
    among_nodes = kernel(np.repeat(rows[nodes], len(nodes)), np.tile(rows[nodes], len(nodes))).reshape(len(nodes), -1)
    weights = np.column_stack([np.interp(numbers, distinct[nodes], unit) for unit in np.eye(len(nodes))])
    with_nodes = weights @ among_nodes
    first, second = np.random.default_rng(0).integers(len(numbers), size=(2, CHECKED_PAIRS))
    errors = kernel(first, second) - (with_nodes[first] * weights[second]).sum(1)
    rest = 1 - (with_nodes * weights).sum(1)
    if not np.sqrt(np.mean(errors**2)) < LARGEST_ERROR or not rest.min() > 0:
        return None
    basis, triangle = np.linalg.qr(weights / np.sqrt(rest)[:, None])
    values, vectors = np.linalg.eigh(triangle @ among_nodes @ triangle.T)
    matters = np.abs(values) > NEGLIGIBLE
    values, vectors = np.maximum(values[matters], -1.0), basis @ vectors[:, matters]
    variances = rest * (1 + vectors**2 @ values)
    return LowRankRoot(np.sqrt(rest / variances), vectors, np.sqrt(1 + values) - 1, float(np.abs(variances - 1).max()))
