"""The joint distribution under qelr: exact for small clusters, by Gibbs sampling for larger ones."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gcr_cli import limits, notices
from gcr_cli.design.design import Design
from gcr_cli.estimators.contributions import Contribution
from gcr_cli.numerics import ising
from gcr_cli.numerics.arrays import Array, diagonal, spans, unique_rows

STATE_CELLS = 1 << 20
CHAINS, SWEEPS = 32, 200


@dataclass
class Stack:
    """k clusters of m rows each."""

    design: Design
    matrix: Array  # (k, m, p)
    covariates: Array  # (k, pairs, q), in the order of `np.tril_indices`
    field: Array  # (k, m)
    coupling: Array  # (k, m, m)

    @property
    def size(self) -> int:
        return self.field.shape[1]

    def statistics(self, y: Array, products: Array, clusters: Array | slice = slice(None)) -> Array:
        """The sufficient statistics (k, S, p + q) of S states, given with their pair products."""
        return np.concatenate([y @ self.matrix[clusters], products @ self.covariates[clusters]], axis=2)

    def distinct(self, width: int) -> Iterator[tuple[Array, Array, Array]]:
        """Group the clusters that have equal covariates, so that each group's states are enumerated once.

        Each chunk gives one cluster of each group, the members of those groups, and each member's group in the chunk.
        """
        k = self.design.n_clusters
        parts = (self.matrix, self.covariates, self.design.mean.offset)
        first, pattern = unique_rows(np.hstack([part.reshape(k, -1) for part in parts]))
        for span in spans(len(first), max(1, STATE_CELLS // (width << self.size))):
            members = np.flatnonzero((pattern >= span.start) & (pattern < span.stop))
            yield first[span], members, pattern[members] - span.start


def stacks(design: Design, theta: Array) -> Iterator[Stack]:
    what = f"Rows of cluster '{design.labels[-1]}', for marginal results under qelr"
    limits.enforce(design.sizes[-1], limits.GIBBS_CLUSTER, what, "Conditional predictions have no such limit.")
    beta, alpha = np.split(theta, [design.mean.matrix.shape[1]])
    for equal in design.equal_sizes():
        m = int(equal.sizes[0])
        for span in spans(equal.n_clusters, max(1, min(4000, STATE_CELLS // (m * m * max(len(alpha), 1))))):
            chunk, k = equal.take(span), span.stop - span.start
            covariates = chunk.pair_covariates(*chunk.pairs.all()[1:])
            covariates = covariates.reshape(k, m * (m - 1) // 2, len(alpha))
            coupling = np.zeros((k, m, m))
            coupling[:, *np.tril_indices(m, -1)] = covariates @ alpha
            matrix = chunk.mean.matrix.reshape(k, m, -1)
            yield Stack(chunk, matrix, covariates, chunk.mean(beta).reshape(k, m), coupling + coupling.mT)


def exact_contribution(batch: Design, theta: Array) -> Contribution:
    contribution, scores = Contribution(0.0, np.empty(0), np.zeros((len(theta), len(theta)))), []
    for stack in stacks(batch, theta):
        y, weights = stack.design.response.reshape(stack.field.shape), stack.design.weights
        second, first = np.tril_indices(stack.size, -1)
        observed = stack.statistics(y[:, None], (y[:, first] * y[:, second])[:, None])[:, 0]
        contribution.objective += weights @ (observed @ theta + (y * stack.design.mean.offset.reshape(y.shape)).sum(1))
        for chosen, members, pattern in stack.distinct(len(theta)):
            probabilities, log_constant = ising.enumerate_states(stack.field[chosen], stack.coupling[chosen])
            statistics = stack.statistics(*ising.states(stack.size), chosen)
            expected, weight = probabilities[:, None] @ statistics, np.bincount(pattern, weights[members])
            observed[members] -= expected[pattern, 0]
            scaled = ((statistics - expected) * np.sqrt(probabilities * weight[:, None])[..., None]).reshape(
                -1, len(theta)
            )
            contribution.objective -= weight @ log_constant
            contribution.curvature += scaled.T @ scaled
        scores.append(observed)
    contribution.scores = np.concatenate(scores)
    return contribution


def moments(stack: Stack, with_gradient: bool) -> tuple[Array, Array]:
    """E[y y'] (k, m, m), whose diagonal is the mean; and the mean's gradient (k, m, P), or zeros."""
    count = stack.matrix.shape[2] + stack.covariates.shape[2]
    second, gradient = np.zeros(stack.coupling.shape), np.zeros((*stack.field.shape, count))
    lower = np.tril_indices(stack.size, -1)
    if stack.size > limits.EXACT_CLUSTER:
        return _sampled_moments(stack, with_gradient, second, gradient)
    y, products = ising.states(stack.size)
    for chosen, members, pattern in stack.distinct(count if with_gradient else 1):
        probabilities = ising.enumerate_states(stack.field[chosen], stack.coupling[chosen])[0]
        by_pattern, mean = np.zeros((len(chosen), stack.size, stack.size)), probabilities @ y
        by_pattern[:, *lower] = by_pattern[:, *lower[::-1]] = probabilities @ products
        diagonal(by_pattern)[...] = mean
        second[members] = by_pattern[pattern]
        if with_gradient:  # the covariance of y with the sufficient statistics
            weighted = stack.statistics(y, products, chosen) * probabilities[..., None]
            gradient[members] = (y.T @ weighted - mean[..., None] * weighted.sum(1)[:, None])[pattern]
    return second, gradient


def _sampled_moments(stack: Stack, with_gradient: bool, second: Array, gradient: Array) -> tuple[Array, Array]:
    """Half of the chains start at all zeros and half at all ones, so that poor mixing shows."""
    notices.warn(
        "gibbs-approximation",
        f"Clusters of more than {limits.EXACT_CLUSTER} rows have their marginal means and correlations from "
        "seeded Gibbs sampling, accurate to about 0.005.",
    )
    start = np.zeros((*stack.field.shape, CHAINS))
    start[..., ::2] = 1
    later, earlier = np.tril_indices(stack.size, -1)
    by_chain, expected, draws = (np.zeros_like(start), np.zeros((len(start), 1, gradient.shape[2])), CHAINS * SWEEPS)
    share = np.zeros((*stack.field.shape, 1))
    for y, probability in ising.gibbs(stack.field, stack.coupling, start, SWEEPS, np.random.default_rng(0)):
        by_chain += probability / SWEEPS
        second += probability @ y.mT / draws
        if with_gradient:
            statistics = stack.statistics(y.mT, (y[:, earlier] * y[:, later]).mT) / draws
            expected += statistics.sum(1)[:, None]
            gradient += y @ statistics
            share += y.sum(2, keepdims=True) / draws
    if np.abs((by_chain[..., ::2] - by_chain[..., 1::2]).mean((1, 2))).max() > 0.1:
        notices.warn(
            "gibbs-disagreement",
            "Gibbs chains that start from all zeros and from all ones disagree: the interactions are so strong "
            "that marginal results are unreliable. Conditional predictions are not affected.",
        )
    second = (second + second.mT) / 2
    diagonal(second)[...] = by_chain.mean(2)
    return second, gradient - share * expected


def draw(stack: Stack, generator: np.random.Generator) -> Array:
    """One response for each row."""
    if stack.size > limits.EXACT_CLUSTER:
        start = generator.integers(0, 2, (*stack.field.shape, 1)).astype(float)
        *_, (y, _) = ising.gibbs(stack.field, stack.coupling, start, 2 * SWEEPS, generator)
        return y.ravel()
    levels, picked = generator.random(len(stack.field)), np.empty(len(stack.field), int)
    for chosen, members, pattern in stack.distinct(1):
        cumulative = ising.enumerate_states(stack.field[chosen], stack.coupling[chosen])[0].cumsum()
        picked[members] = np.searchsorted(cumulative, pattern + levels[members]) - (pattern << stack.size)
    return ising.states(stack.size)[0][np.clip(picked, 0, (1 << stack.size) - 1)].ravel()
