"""The additive relationship matrix of a pedigree, by the tabular method, a whole generation at a time.

People are numbered from 0. `parents` is (P, 2), with -1 for an unknown parent.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gcr_cli import limits
from gcr_cli.numerics.arrays import Array

DENSE_SHARE = 0.2  # of entries that are not 0, above which one family fills the matrix and a dense one is quicker


def generations(parents: Array, people: Array) -> list[Array]:
    """These people and their ancestors in layers, the youngest first, with everyone in a later one than their children.

    Anyone in a loop of ancestry is left out, and so are their ancestors.
    """
    is_needed = with_ancestors(parents, people)
    known = parents[is_needed].ravel()
    waiting = np.bincount(known[known >= 0], minlength=len(parents))  # for so many children
    layers, layer = [], np.flatnonzero(is_needed & (waiting == 0))
    while len(layer):
        layers.append(layer)
        above, counts = np.unique(parents[layer][parents[layer] >= 0], return_counts=True)
        waiting[above] -= counts
        layer = above[waiting[above] == 0]
    return layers


def with_ancestors(parents: Array, people: Array) -> Array:
    """Marks (P,) on these people and on their ancestors."""
    is_marked = np.zeros(len(parents), bool)
    while len(people):
        is_marked[people] = True
        above = parents[people][parents[people] >= 0]
        people = np.unique(above[~is_marked[above]])
    return is_marked


def components(size: int, one: Array, other: Array, connection: str = "weak") -> Array:
    """The connected component (size,) of each node of the graph with edges from `one` to `other`; -1 is no node."""
    from scipy.sparse.csgraph import connected_components

    is_edge = (one >= 0) & (other >= 0)
    ends = one[is_edge].astype(np.int32), other[is_edge].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size, size))
    return connected_components(graph, connection=connection)[1].astype(np.int64)


def families(parents: Array, connection: str = "weak") -> Array:
    """Each person's family (P,): all who are joined by descent or by a child. If "strong", all who form one loop."""
    return components(len(parents), np.repeat(np.arange(len(parents)), 2), parents.ravel(), connection)


def relatedness(parents: Array, people: Array, diagonal: bool = False) -> tuple[Array, Array, Array]:
    """The related pairs j < k among these people, or j ≤ k with the `diagonal`, and twice their kinship coefficients.

    The matrix holds only the people asked for and those whose children are yet to come. It is sparse, with a block for
    each family, so unrelated pairs cost nothing. Each generation's rows are the means of their parents' rows.
    """
    layers = generations(parents, people)
    needed_until = np.full(len(parents), len(layers))  # the youngest layer that holds a child
    for age in reversed(range(len(layers))):
        above = parents[layers[age]]
        needed_until[above[above >= 0]] = age
    needed_until[people] = -1
    held, place = np.empty(0, np.int64), np.full(len(parents), -1)
    matrix: Any = sparse.csr_array((0, 0))
    for age in reversed(range(len(layers))):
        born, kept = layers[age], np.flatnonzero(needed_until[held] < age)
        child, side = np.nonzero(parents[born] >= 0)
        parent = place[parents[born][child, side]]
        shares = np.append(np.ones(len(kept)), np.full(len(child), 0.5))
        ends = np.append(np.arange(len(kept)), len(kept) + child), np.append(kept, parent)
        descent = sparse.csr_array((shares, ends), shape=(len(kept) + len(born), len(held)))
        # The variance of Mendelian sampling, which brings the diagonal to 1 plus the inbreeding coefficient.
        sampling = 1 - np.bincount(child, matrix.diagonal()[parent], len(born)) / 4
        matrix = _next_generation(matrix, descent, np.append(np.zeros(len(kept)), sampling))
        held = np.append(held[kept], born)
        place[held] = np.arange(len(held))
    k = int(not diagonal)
    pairs = sparse.triu(matrix, k, format="coo") if sparse.issparse(matrix) else sparse.coo_array(np.triu(matrix, k))
    one, other = held[pairs.row], held[pairs.col]
    return np.minimum(one, other), np.maximum(one, other), pairs.data


def _next_generation(matrix: Any, descent: Any, diagonal: Array) -> Any:
    """D A D' plus a diagonal."""
    size = descent.shape[0]
    if not sparse.issparse(matrix) and size**2 > limits.RELATED_PAIRS:
        matrix = sparse.csr_array(matrix)
    if not sparse.issparse(matrix):
        matrix = descent @ (descent @ matrix).T
        matrix[np.diag_indices(size)] += diagonal
        return matrix if np.count_nonzero(matrix) > DENSE_SHARE / 2 * size**2 else sparse.csr_array(matrix)
    matrix = _product(descent, _product(descent, matrix).T.tocsr()) + sparse.diags_array(diagonal, format="csr")
    return matrix.toarray() if matrix.nnz > DENSE_SHARE * size**2 and size**2 <= limits.RELATED_PAIRS else matrix


def _product(descent: Any, matrix: Any) -> Any:
    most = min(int(np.diff(matrix.indptr)[descent.indices].sum()), descent.shape[0] * matrix.shape[1])
    remedy = "Remove the rows of the earliest generations, or use fewer of the measured rows."
    limits.enforce(most, limits.RELATED_PAIRS, "Related pairs in one generation of the pedigree", remedy)
    return descent @ matrix
