"""The quadratic exponential distribution of m binary responses: P(y) ∝ exp(field'y + Σ_{j<k} γ_jk y_j y_k).

For k clusters of one size, `field` is (k, m) and `coupling` is (k, m, m), symmetric with a zero diagonal.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import special

from gcr_cli.numerics.arrays import Array

BURN_IN = 100


@cache
def states(size: int) -> tuple[Array, Array]:
    """All 2^m responses (S, m), and their products over the pairs of `np.tril_indices` (S, pairs)."""
    y = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)
    second, first = np.tril_indices(size, -1)
    return y, y[:, first] * y[:, second]


def enumerate_states(field: Array, coupling: Array) -> tuple[Array, Array]:
    """Every state's probability (k, S), and the log of the normalising constant (k,)."""
    y, products = states(field.shape[1])
    energy = field @ y.T + coupling[:, *np.tril_indices(field.shape[1], -1)] @ products.T
    peak = energy.max(1, keepdims=True)
    energy -= peak
    weights = np.exp(np.maximum(energy, -600, out=energy), out=energy)
    total = weights.sum(1, keepdims=True)
    weights /= total
    return weights, (peak + np.log(total))[:, 0]


def gibbs(
    field: Array, coupling: Array, start: Array, sweeps: int, generator: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """After a burn-in, each sweep's state (k, m, chains), and the conditional probabilities in that state."""
    y = start.copy()
    for sweep in range(-BURN_IN, sweeps):
        bar = generator.logistic(size=y.shape) - field[..., None]
        for row in range(y.shape[1]):
            y[:, row] = (coupling[:, row, None] @ y)[:, 0] > bar[:, row]
        if sweep >= 0:
            yield y, special.expit(field[..., None] + coupling @ y)
