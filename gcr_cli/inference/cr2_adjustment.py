"""Bell and McCaffrey's adjustment of each cluster's residuals.

With V = C'C and B the working model's covariance of the residuals, it is A = C'(CBC')^−½C. Whitened by C, B is
N = I − Z diag(leverages) Z' for orthonormal Z, and A is N^−½ times the rotation in the polar decomposition of CC'N^½.
That form never squares V's condition number.

A is wanted only along Z, so a large cluster is first projected on a Krylov space of V and V⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gcr_cli import limits
from gcr_cli.numerics.arrays import Array

Operator = Callable[[Array], Array]  # each cluster's matrix times (k, m, c)

SINGULAR = 1e-8  # a leverage this near 1 is 1
SETTLED = 1e-8  # the change in `Adjusted` at which the Krylov space stops growing
ROWS_A_DIRECTION = 16  # with fewer, the full matrix is cheaper than that space


@dataclass(frozen=True)
class Adjusted:
    """For k clusters, along their r directions."""

    scores: Array  # (k, r)
    variances: Array  # (k, r, r): of the scores, under the working model; I unless a leverage is 1
    rotations: Array  # (k, r, r): times `inflations`, the scores' derivatives in the residuals along each direction


def inflations(leverages: Array) -> Array:
    """(1 − leverage)^−½, and as in a pseudo-inverse 0 where the leverage is 1."""
    return np.where(1 - leverages > SINGULAR, np.maximum(1 - leverages, SINGULAR) ** -0.5, 0.0)


def adjust(multiply: Operator, solve: Operator, directions: Array, leverages: Array, residuals: Array) -> Adjusted:
    """`directions` D (k, m, r) have D'V⁻¹D = I, `leverages` is (k, r) and `residuals` (k, m, 1)."""
    count, size, rank = directions.shape
    remedy = "Use `std_errors: kauermann-carroll` or `jackknife`."
    if size >= ROWS_A_DIRECTION * rank:
        before = None
        for basis in _krylov_bases(multiply, solve, directions, size // 2):
            limits.enforce(basis.shape[2], limits.DENSE_CLUSTER, "Dimensions of a cluster under cr2", remedy)
            found = _dense(basis.mT @ multiply(basis), basis.mT @ directions, leverages, basis.mT @ residuals)
            if before is not None and _is_settled(before, found):
                return found
            before = found
    limits.enforce(size, limits.DENSE_CLUSTER, "Dimensions of a cluster under cr2", remedy)
    return _dense(multiply(np.broadcast_to(np.eye(size), (count, size, size))), directions, leverages, residuals)


def _dense(covariances: Array, directions: Array, leverages: Array, residuals: Array) -> Adjusted:
    root, factors = np.linalg.cholesky(covariances), inflations(leverages)
    whitened = np.linalg.solve(root, np.concatenate([directions, residuals], axis=2))
    z, e, gram = whitened[..., :-1], whitened[..., -1:], root.mT @ root
    shrinkage = 1 - factors * (1 - leverages)  # 1 − N^½ along each direction
    left, _, right = np.linalg.svd(gram - (gram @ z * shrinkage[:, None]) @ z.mT)
    size = z.shape[1]
    kept = np.arange(size) < size - (factors == 0).sum(1)[:, None]
    turned = right.mT @ (kept[..., None] * (left.mT @ z))
    inflated = e + z @ ((factors[..., None] - 1) * (z.mT @ e))
    return Adjusted((turned.mT @ inflated)[..., 0], turned.mT @ turned, turned.mT @ z)


def _is_settled(before: Adjusted, after: Adjusted) -> bool:
    pairs = zip(vars(before).values(), vars(after).values(), strict=True)
    return all(np.abs(new - old).max() <= SETTLED * max(1.0, np.abs(new).max()) for old, new in pairs)


def _krylov_bases(multiply: Operator, solve: Operator, start: Array, widest: int) -> Iterator[Array]:
    """Orthonormal bases (k, m, width) of ever more powers of V and V⁻¹ times `start`.

    Where a power adds nothing new, QR makes up a column. That is harmless only if the column's own powers follow,
    so V and V⁻¹ each keep their own chain.
    """
    rank = start.shape[2]
    up, down, depth = np.linalg.qr(start).Q, np.linalg.qr(solve(start)).Q, 2
    while 2 * depth * rank <= widest:
        while up.shape[2] < depth * rank:
            up, down = _extended(up, multiply(up[..., -rank:])), _extended(down, solve(down[..., -rank:]))
        yield _extended(up, down)
        depth += (depth + 1) // 2


def _extended(basis: Array, more: Array) -> Array:
    return np.linalg.qr(np.concatenate([basis, more], axis=2)).Q
