"""The mean and variance of each coordinate of a multivariate normal, given that every other lies in an interval.

The method is expectation propagation (Minka 2001). Each interval is replaced by a site: a noisy normal observation that
changes its coordinate's mean and variance as the interval does, given the other sites.
"""

import numpy as np

from gcr_cli.numerics.arrays import Array, diagonal, spans
from gcr_cli.numerics.normal import truncated_moments

# Rows are hidden one at a time in clusters up to this size, which costs its fourth power; beyond it, in a few groups.
ONE_AT_A_TIME, GROUPS = 20, 4
MOST_SWEEPS, DAMPING, TOLERANCE = 60, 0.7, 1e-4
CELLS = 200_000
ROW_CELLS = 10  # about how many numbers the sites take for each row


def given_other_intervals(matrices: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Means and variances (k, m), for positive definite correlation matrices (k, m, m) and limits (k, m).

    A coordinate's own interval has no part in its result.
    """
    count, size = lower.shape
    off_diagonal = matrices - np.eye(size)
    common = off_diagonal[:, 0, -1]
    if (off_diagonal == common[:, None, None] * (1 - np.eye(size))).all():
        off_diagonal = common
    groups = size if size <= ONE_AT_A_TIME else GROUPS
    found = np.empty((2, count, size))
    for span in spans(count * groups, max(CELLS // max(off_diagonal[0].size, ROW_CELLS * size), 1)):
        cluster, group = np.divmod(np.arange(span.start, span.stop), groups)
        hidden, bounds = np.arange(size) % groups == group[:, None], (lower[cluster], upper[cluster])
        priors = _propagate(off_diagonal[cluster], *bounds, ~hidden)
        # No prior has seen a hidden row, so the hidden rows can now inform each other without informing themselves.
        mean, variance = _predict(off_diagonal[cluster], *_sites(*bounds, *priors))
        problem, row = np.nonzero(hidden)
        found[:, cluster[problem], row] = mean[hidden], variance[hidden]
    return found[0], found[1]


def _propagate(off_diagonal: Array, lower: Array, upper: Array, seen: Array) -> tuple[Array, Array]:
    """Each coordinate's mean and variance (k, m) given the others that are `seen`, iterated until they converge."""
    mean, variance, active = np.zeros_like(lower), np.ones_like(lower), np.arange(len(lower))
    for sweep in range(MOST_SWEEPS):
        signal, observed = _sites(lower[active], upper[active], mean[active], variance[active])
        new_mean, new_variance = _predict(
            off_diagonal[active], signal * seen[active], np.where(seen[active], observed, 0.0)
        )
        mean_step, variance_step = new_mean - mean[active], new_variance - variance[active]
        share = DAMPING if sweep else 1.0
        mean[active] += share * mean_step
        variance[active] += share * variance_step
        change = np.abs(mean_step) / np.sqrt(new_variance) + np.abs(variance_step) / new_variance
        active = active[change.max(1) > TOLERANCE]
        if not len(active):
            break
    return mean, variance


def _sites(lower: Array, upper: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Each site's correlation with its coordinate, and its standardised value, given the coordinate's prior: (k, m)."""
    sd = np.sqrt(variance)
    shift, left = truncated_moments((lower - mean) / sd, (upper - mean) / sd)
    learnt = np.maximum(1 - left, 1e-12)
    total = learnt + variance * left
    signal = np.sqrt(learnt / total)
    return signal, signal * mean + sd * shift / np.sqrt(learnt * total)


def _predict(off_diagonal: Array, signal: Array, observed: Array) -> tuple[Array, Array]:
    """Each coordinate's mean and variance (k, m) given the sites of the others.

    `off_diagonal` is R − I (k, m, m), or the one correlation (k,) of each exchangeable matrix.
    """
    if off_diagonal.ndim == 1:
        return _predict_exchangeable(off_diagonal[:, None], signal, observed)
    covariances = off_diagonal * signal[:, None]
    precision = np.linalg.inv(covariances * signal[:, :, None] + np.eye(off_diagonal.shape[1]))
    weights = covariances @ precision
    weights -= (diagonal(weights) / diagonal(precision))[:, :, None] * precision  # takes out the coordinate's own site
    return np.einsum("kij,kj->ki", weights, observed), 1 - np.einsum("kij,kij->ki", weights, covariances)


def _predict_exchangeable(rho: Array, signal: Array, observed: Array) -> tuple[Array, Array]:
    """The sites' covariance is diagonal plus ρss', so Sherman and Morrison's formula needs only two sums."""
    scaled = signal / (1 - rho * signal * signal)
    precision, evidence = (terms.sum(1, keepdims=True) - terms for terms in (scaled * signal, scaled * observed))
    gain = rho / (1 + rho * precision)
    return gain * evidence, 1 - gain * rho * precision
