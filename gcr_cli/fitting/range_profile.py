"""The solutions of a model with decays, from the profile of its objective over each range, which can peak often."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gcr_cli.covariance.decay import DecayStructure
from gcr_cli.design.clusters import Clusters
from gcr_cli.estimators.equations import Equations, Scales, Start
from gcr_cli.fitting.ranges import range_between
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.solver import Solution

COARSE = np.log(4.0)  # the first step of the grid, in the log of the range
NEAREST, FURTHEST = 0.1, 0.6  # the grid spans the decays with these values at the least and at the greatest distance
REFINED, POLISHED = 2.5, 1.0  # so far below the highest objective, the grid is refined, and a maximum is solved for
MOST_STARTS = 4
# The decrements at which a node's fit ends. Beyond the grid the objective is a level and curved ridge, along which
# Newton's method would creep. So there the fits are close, and a maximum is narrowed down to this width.
ROUGH, CLOSE, NARROW = 0.3, 1e-8, 0.02
FIRST_SHARES = (0.5, 0.2, 0.02)  # of the variance, that the decays start with; tried until the matrices are valid


@dataclass(frozen=True, eq=False)
class Node:
    """A rough fit with the ranges held."""

    log_range: float
    objective: float  # in units of a log likelihood; −∞ where there is no fit
    slope: float  # of the objective in the log of the range
    theta: Array


def _starts(structure: DecayStructure, clusters: Clusters, scales: Scales, start: Start) -> list[Array]:
    """θ near each maximum that may be the highest, the highest first. Several ranges are profiled in turn, twice."""
    assert scales.distances is not None
    places = start.equations.model.range_places
    ends = np.log(range_between(structure, scales.distances, NEAREST, FURTHEST))
    theta, peaks = start.theta.copy(), list[Node]()
    theta[places] = np.exp(ends[1] - np.minimum(ends[1] - ends[0], 4) * np.linspace(0.6, 0.2, len(places)))
    for decay in [*range(len(places))] * min(len(places), 2):
        profile = _Profile(structure, clusters, scales, start, places, decay, ends[:, decay])
        peaks = sorted([*peaks, *profile.peaks(theta)], key=lambda node: -node.objective)
        theta = peaks[0].theta if peaks else theta
    return [node.theta for node in peaks] or [theta]


def profiled_roots(
    structure: DecayStructure, clusters: Clusters, scales: Scales, start: Start
) -> Iterator[tuple[Equations, Solution]]:
    """The solution from each start whose ranges are not as near to an earlier one's as two maxima can be."""
    places, found = start.equations.model.range_places, list[Array]()
    resolution = np.log([function.resolution for function in structure.functions])
    starts = _starts(structure, clusters, scales, start)
    for _ in range(MOST_STARTS):
        if not starts:
            return
        theta = starts.pop(0)
        equations, solution = start.equations.solve(clusters, theta, start.units)
        yield equations, solution
        found += [theta[places], solution.theta[places]] if solution.converged else [theta[places]]
        starts = [own for own in starts if (np.abs(np.log(own[places] / found)) > resolution / 1.5).any(1).all()]


class _Profile:
    """Over the range of one decay, with the other ranges held."""

    def __init__(
        self,
        structure: DecayStructure,
        clusters: Clusters,
        scales: Scales,
        start: Start,
        places: list[int],
        decay: int,
        ends: Array,
    ) -> None:
        """`places` are those of all ranges in θ, and `ends` the logs of this one at the ends of the grid."""
        assert start.equations.region is not None
        self.structure, self.clusters, self.scales, self.start = structure, clusters, scales, start
        self.region, self.places, self.at = start.equations.region, places, places[decay]
        assert scales.distances is not None
        (self.low, self.high), self.greatest = ends, np.log(scales.distances.greatest[decay])
        self.step, self.highest = np.log(structure.functions[decay].resolution), -np.inf

    def peaks(self, theta: Array) -> list[Node]:
        nodes = self._coarse(theta)
        while gaps := [pair for pair in self._promising(nodes, REFINED) if self._is_wide(*pair)]:
            left, right = max(gaps, key=lambda pair: _highest_between(*pair))
            higher = max(left, right, key=lambda node: node.objective)
            nodes.insert(
                nodes.index(right), self._fit((left.log_range + right.log_range) / 2, higher.theta, higher.objective)
            )
        best = max(nodes, key=lambda node: node.objective)
        found = [
            max(left, right, key=lambda node: node.objective)
            for left, right in self._promising(nodes, POLISHED)
            # The slopes show that a maximum lies between the two.
            if (left.slope > 0 or left.objective < right.objective)
            and (right.slope < 0 or right.objective < left.objective)
            and (left.slope > 0 or right.slope < 0)
        ]
        ends = [node for node, sign in ((nodes[0], -1), (nodes[-1], 1)) if sign * node.slope > 0]
        found += [node for node in ends if node.objective > best.objective - POLISHED]
        return [node for node in (best, *found) if np.isfinite(node.objective)]

    def _is_wide(self, left: Node, right: Node) -> bool:
        if left.log_range < self.greatest:
            return bool(_width(left, right) > self.step)
        if right.log_range <= self.high:  # every decay is smooth in a range beyond all distances
            return bool(_width(left, right) > COARSE / 1.9)
        return left.slope > 0 > right.slope and _width(left, right) > NARROW

    def _coarse(self, theta: Array) -> list[Node]:
        """Outwards from the range in `theta`: to the ends of the grid, and beyond them while the objective rises."""
        nodes = [self._fit(float(np.log(theta[self.at])), theta)]
        for sign, end, bound in ((-1, self.low, self.region.lower), (1, self.high, self.region.upper)):
            last, furthest = nodes[0 if sign < 0 else -1], sign * np.log(bound[self.at])
            while sign * last.log_range < furthest and (sign * (end - last.log_range) > 0 or sign * last.slope > 0):
                if sign > 0 and self._is_hopeless(last):
                    break
                last = self._fit(sign * min(sign * last.log_range + COARSE, furthest), last.theta, last.objective)
                nodes.insert(0 if sign < 0 else len(nodes), last)
        return nodes

    def _is_hopeless(self, node: Node) -> bool:
        """Whether the objective is low and falling at a range near the greatest distance. It then only levels off."""
        is_long = node.log_range > self.greatest - (np.log(2) if self.step > np.log(2) else 0.0)
        return bool(is_long and node.slope < 0 and node.objective < self.highest - 2 * REFINED)

    def _promising(self, nodes: list[Node], margin: float) -> list[tuple[Node, Node]]:
        best = max(node.objective for node in nodes)
        return [
            (left, right)
            for left, right in itertools.pairwise(nodes)
            if _highest_between(left, right) > best - margin and (left.slope or right.slope)
        ]

    def _fit(self, log_range: float, near: Array, objective: float = np.inf) -> Node:
        """From a neighbour's θ and objective. The further that lies below the highest, the rougher the fit may be."""
        deficit = self.highest - objective if np.isfinite(objective) else 0.0
        node = self._solve(log_range, near, max(ROUGH, deficit / 2))
        if deficit > 2 * ROUGH and node.objective > self.highest - deficit / 2:
            node = self._solve(log_range, node.theta, ROUGH)
        if log_range > self.high and node.objective > self.highest - REFINED:
            node = self._solve(log_range, node.theta, CLOSE)
        self.highest = max(self.highest, node.objective)
        return node

    def _solve(self, log_range: float, near: Array, rough: float) -> Node:
        """From a neighbour's fit; or if the matrices are not valid there, from ever smaller shares."""
        theta = near.copy()
        theta[self.at] = np.exp(log_range)
        equations = replace(self.start.equations, region=self.region.holding(self.places, theta), rough=rough)
        fresh = (self._with_shares(theta, share) for share in FIRST_SHARES if not self.structure.is_alone)
        is_first = not self.structure.is_alone and np.array_equal(near[: self.places[0]], self._untouched)
        for guess in itertools.chain([] if is_first else [theta], fresh):
            solved, solution = equations.solve(self.clusters, guess, self.start.units)
            if (point := solution.point) is not None:
                gain = float(solution.step @ point.score) / 2 if solution.converged else 0.0
                objective = (solved.full_objective(self.clusters, solution) + gain) / point.scale
                change = point.curvature if point.jacobian is None else point.jacobian
                score = point.score - change @ solution.step * solution.converged
                slope = 0.0 if self.at in self.region.idle(solution.theta) else score[self.at] * theta[self.at]
                return Node(log_range, objective, float(slope / point.scale), solution.theta)
        return Node(log_range, -np.inf, 0.0, theta)

    @property
    def _untouched(self) -> Array:
        return self.start.theta[: self.places[0]]

    def _with_shares(self, theta: Array, share: float) -> Array:
        """The start with these ranges, and with this share of what the offsets leave divided among the decays."""
        guess, first = self.start.theta.copy(), self.places[0] - self.structure.n_coefficients
        guess[self.places] = theta[self.places]
        columns = [at for at, decays in enumerate(self.structure.decays_of) if decays]
        assert self.scales.distances is not None
        left = 1 - max(self.scales.distances.kinds[:, -1].max(), 0.0)
        guess[first + np.array(columns)] = share * left / len(columns) / self.scales.units["correlation"][columns]
        if self.region.slack(guess).min(initial=0.0) < 0:  # a contrast among the shares has made one of them negative
            guess[first + np.array(columns)] *= self.scales.distances.kinds[:, columns].min(0) >= 0
        return guess


def _width(left: Node, right: Node) -> float:
    return right.log_range - left.log_range


def _highest_between(left: Node, right: Node) -> float:
    """About the highest that the objective can be between two nodes."""
    half = _width(left, right) / 2
    return max(left.objective + max(left.slope, 0.0) * half, right.objective + max(-right.slope, 0.0) * half)
