"""Random numbers that are a function of keys, so that no order or sharding of the work changes them."""

import numpy as np
import pandas as pd

from gcr_cli.numerics.arrays import Array


def keys_of(labels: Array) -> Array:
    """A 64-bit key (n,) for each label."""
    return pd.util.hash_array(np.asarray(labels, object), categorize=False)


def subkeys(keys: Array, numbers: Array | int) -> Array:
    """An independent key for each combination of a key and a whole number. The two broadcast."""
    offsets = pd.util.hash_array(np.atleast_1d(numbers).astype(np.uint64).ravel() + np.uint64(1))
    mixed = keys + offsets.reshape(np.shape(numbers) or 1)
    return pd.util.hash_array(mixed.ravel()).reshape(mixed.shape)


def uniforms(keys: Array) -> Array:
    """Strictly between 0 and 1."""
    return ((keys >> np.uint64(12)) + 0.5) / 2.0**52


def signs(keys: Array, block: int) -> Array:
    """64 independent signs for each key (n, 64). Each `block` gives others."""
    bits = subkeys(keys, block).astype("<u8").view(np.uint8).reshape(-1, 8)
    return 1.0 - 2.0 * np.unpackbits(bits, axis=1)
