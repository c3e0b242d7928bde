"""Round numbers on a logarithmic scale, for the edges of bins and the ticks of axes."""

from collections.abc import Sequence

import numpy as np

from gcr_cli.numerics.arrays import Array


def round_edges(least: float, greatest: float, multiples: Sequence[float]) -> Array:
    """The `multiples` of powers of 10, from the last below `least` to the first that is not below `greatest`.

    Both are positive. The multiples rise from 1 to below 10.
    """
    powers = range(int(np.floor(np.log10(least))) - 1, int(np.ceil(np.log10(greatest))) + 2)
    numbers = np.array([float(f"{multiple}e{power}") for power in powers for multiple in multiples])
    return numbers[np.searchsorted(numbers, least) - 1 : np.searchsorted(numbers, greatest) + 1]
