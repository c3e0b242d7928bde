"""The largest eigenvalues of many matrices that are cheap to multiply by, but costly to build."""

from collections.abc import Callable

import numpy as np

from gcr_cli.numerics.arrays import Array, diagonal

TOLERANCE = 1e-10  # the relative growth of an estimate in `STEPS` steps, below which it has converged
STEPS = 12


def largest_eigenvalues(multiply: Callable[[Array, Array], Array], count: int, size: int) -> Array:
    """(count,), of positive semidefinite matrices with `size` rows, by Lanczos's method.

    `multiply(vectors, chosen)` gives the matrices numbered `chosen` (u,), each times its vector of (u, size).
    The vectors lose their orthogonality, which repeats eigenvalues but does not move the largest.
    """
    start = np.random.default_rng(0).normal(size=size)  # a regular one could be orthogonal to the eigenvector
    current, previous = np.tile(start / np.linalg.norm(start), (count, 1)), np.zeros((count, size))
    largest, active, length = np.zeros(count), np.arange(count), np.zeros(count)
    bands = np.empty((0, 2, count))  # of each tridiagonal matrix: the diagonal, and the entries below it
    while len(active):
        added = np.empty((STEPS, 2, len(active)))
        for band in added:
            following = multiply(current, active) - length[:, None] * previous
            band[0] = np.einsum("ua,ua->u", following, current)
            following -= band[0][:, None] * current
            band[1] = length = np.sqrt(np.einsum("ua,ua->u", following, following))
            previous, current = current, following / np.where(length > 1e-13 * band[0], length, np.inf)[:, None]
        bands = np.concatenate([bands, added])
        tridiagonal = np.zeros((len(active), len(bands), len(bands)))
        diagonal(tridiagonal)[...], diagonal(tridiagonal[:, 1:, :-1])[...] = bands[:, 0].T, bands[:-1, 1].T
        found = np.linalg.eigvalsh(tridiagonal)[:, -1]
        grows, largest[active] = found - largest[active] > TOLERANCE * np.abs(found), found
        active, current, previous, length = (values[grows] for values in (active, current, previous, length))
        bands = bands[..., grows]
    return largest
