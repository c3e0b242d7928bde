"""Quick measures of whether some columns could be functions of others."""

import numpy as np
import pandas as pd

from gcr_cli.design.ties.variables import Variable, determines
from gcr_cli.numerics.arrays import Array

LEAST_POINTS = 12  # on a curve, for its smoothness to tell
SMOOTH, ROUGH = 0.002, 0.2  # `roughness` below which a column is some function of another, and might be one


def is_curve(x: Variable, target: Variable) -> bool:
    """Whether the target is a smooth function of a number, in every row."""
    is_smooth = roughness(x.values, target.values[:, None])[0] < SMOOTH
    return bool(is_smooth) and determines(pd.factorize(x.values)[0], target.values)


def roughness(x: Array, columns: Array) -> Array:
    """For each column (n, m), the share of its variance by which its points miss the lines between their neighbours in
    x. It is about 1 for a column that is unrelated to x, and 0 for a function of it."""
    x, rows = np.unique(x, return_index=True)
    if len(x) < LEAST_POINTS:
        return np.ones(columns.shape[1])
    z, before = columns[rows], ((x[2:] - x[1:-1]) / (x[2:] - x[:-2]))[:, None]
    misses = (before * z[:-2] + (1 - before) * z[2:] - z[1:-1]) ** 2 / 1.5
    # A few wide gaps in x, or steps, must not hide a function.
    most = np.sort(misses, axis=0)[: len(misses) - len(misses) // 50]
    return np.asarray(most.mean(0) / np.maximum(z.var(0), 1e-300))


def left_by_products(a: Array, scaled: Array) -> Array:
    """[j, k]: the share of column k's variance that a, column j and their product leave. Columns have length 1."""
    products = scaled * a[:, None]
    products -= products.mean(0)
    products /= np.maximum(np.linalg.norm(products, axis=0), 1e-300)
    terms = np.stack([np.broadcast_to(a, scaled.T.shape), scaled.T, products.T], axis=1)  # (m, 3, n)
    cross = terms @ scaled
    return np.asarray(1 - (cross * (np.linalg.pinv(terms @ terms.mT, 1e-10, hermitian=True) @ cross)).sum(1))


def left_by_lines(groups: Array, scaled: Array) -> Array:
    """[j, k]: the share of column k's variance that a line in column j for each group leaves."""
    left = np.zeros((scaled.shape[1],) * 2)
    for group in np.unique(groups):
        centred = scaled[groups == group] - scaled[groups == group].mean(0)
        gram = centred.T @ centred
        left += np.diag(gram) - gram**2 / np.maximum(np.diag(gram), 1e-20)[:, None]
    return left
