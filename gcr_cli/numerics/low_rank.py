"""The root of a large correlation matrix whose entries are a smooth function of their two rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gcr_cli.numerics.arrays import Array

MOST_RANK = 40
NEGLIGIBLE, LARGEST_ERROR = 2e-5, 2e-4  # of an entry
CHECKED_PAIRS = 500


@dataclass(frozen=True)
class LowRankRoot:
    """D^½(I + V diag(gains) V'), for m rows and an orthonormal V of r columns."""

    scales: Array  # (m,) the diagonal of D^½
    vectors: Array  # (m, r)
    gains: Array  # (r,)

    def __call__(self, values: Array) -> Array:
        """The root times `values` (m, c)."""
        return self.scales[:, None] * (values + self.vectors @ (self.gains[:, None] * (self.vectors.T @ values)))


def low_rank_root(kernel: Callable[[Array, Array], Array], size: int) -> LowRankRoot | None:
    """For the matrix with a unit diagonal and the kernel's values elsewhere, at a cost that is linear in its size.

    The kernel of a row with itself is what it would be with another row just like it. The kernel's matrix is built up
    from its columns, each time from the one with the largest diagonal entry left (a pivoted LDL' decomposition). The
    result is None if few columns do not serve, if a value is NaN, or if the matrix is not positive definite.
    """
    rows = np.arange(size)
    left, columns, pivots = kernel(rows, rows), np.empty((size, 0)), np.empty(0)
    while not np.abs(left).max() < NEGLIGIBLE:
        if len(pivots) == MOST_RANK or not np.isfinite(left).all():
            return None
        at = int(np.abs(left).argmax())
        column = (kernel(rows, np.full(size, at)) - columns @ (pivots * columns[at])) / left[at]
        columns, pivots = np.column_stack([columns, column]), np.append(pivots, left[at])
        left = left - pivots[-1] * column**2
    # A kernel that is not positive definite can have a small diagonal left, and larger entries beside it.
    first, second = np.random.default_rng(0).integers(size, size=(2, CHECKED_PAIRS))
    errors = kernel(first, second) - (columns[first] * columns[second]) @ pivots
    rest = 1 - columns**2 @ pivots
    if not np.abs(errors).max() < LARGEST_ERROR or not rest.min() > 0:
        return None
    basis, triangle = np.linalg.qr(columns / np.sqrt(rest)[:, None])
    values, vectors = np.linalg.eigh((triangle * pivots) @ triangle.T)
    return LowRankRoot(np.sqrt(rest), basis @ vectors, np.sqrt(1 + values) - 1) if (values > -1).all() else None
