"""α from moments of the residuals, as a place for the solver to start."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gcr_cli.covariance.distance import PowerOfDistance
from gcr_cli.covariance.structure import LinearStructure, Structure
from gcr_cli.design.clusters import Clusters, Sums
from gcr_cli.design.design import Design
from gcr_cli.design.rows.times import steps
from gcr_cli.numerics.arrays import Array, scaled_inverse

SHRINKING = (0.97, 0.9, 0.8, 0.65, 0.5, 0.3, 0.1, 0.02)  # tried in turn, until every matrix is positive definite
Residuals = Callable[[Design], Array]


def moment_start(structure: Structure, clusters: Clusters, residuals: Residuals, named: bool, power: float) -> Array:
    """(q,). Each cluster's pairs count by its size to the `power`, so that one large cluster need not decide.

    The terms of a `named` structure share no pairs, so each is a correlation in its own right.
    """
    if isinstance(structure, PowerOfDistance):
        return _matching_power(structure, clusters, residuals, power)
    if not isinstance(structure, LinearStructure):
        return _neighbour_correlation(clusters, residuals, power)

    def sums(batch: Design) -> Sums:
        r, weights = residuals(batch), batch.weights * batch.sizes**power
        covariates, row_weights = structure.covariates(batch), batch.per_row(weights)
        partners = batch.per_row(weights * (batch.sizes - 1))
        found = {"products": (row_weights * r) @ covariates.derivatives_times(r) / 2}
        if named:
            found["squares"] = (row_weights * r * r) @ covariates.derivatives_times(np.ones(len(r))) / 2
        else:
            offsets, gram = covariates.least_squares(r, weights)
            found.update(gram=gram, offsets=weights @ offsets, squares=partners @ (r * r), rows=partners.sum())
        return found

    total = clusters.total(sums)
    if named:
        linear = total["products"] / total["squares"]
    else:
        linear = scaled_inverse(total["gram"]) @ (
            total["products"] * total["rows"] / total["squares"] - total["offsets"]
        )
    return _on_structure_scale(structure, clusters, np.nan_to_num(linear))


def constant_start(structure: Structure, clusters: Clusters, correlation: float) -> Array:
    """The α (q,) that comes nearest to giving every pair this correlation."""
    if not isinstance(structure, LinearStructure):
        return np.array([correlation])

    def sums(batch: Design) -> Sums:
        covariates, ones = structure.covariates(batch), np.ones(batch.n_rows)
        gram = covariates.least_squares(ones, np.ones(batch.n_clusters))[1]
        return {"gram": gram, "pairs": covariates.derivatives_times(ones).sum(0) / 2}

    total = clusters.total(sums)
    return _on_structure_scale(
        structure, clusters, np.nan_to_num(scaled_inverse(total["gram"]) @ total["pairs"] * correlation)
    )


def _on_structure_scale(structure: LinearStructure, clusters: Clusters, linear: Array) -> Array:
    """The structure's α for the matrices I + Σ linear_q W_q, shrunk until they are well inside the space."""

    def sums(batch: Design, factor: float) -> Sums | None:
        if not structure.linear(batch, linear * factor / SHRINKING[0]).definite:
            return None
        matrices = structure.linear(batch, linear * factor)
        gram = matrices.least_squares(batch.time, batch.weights)[1]
        right = matrices.projection(structure.invert(matrices.value), batch.weights)
        if matrices.layout.offset:
            right = right - matrices.projection(matrices.layout.offset, batch.weights)
        return {"gram": gram, "right": right}

    for factor in SHRINKING:
        if total := clusters.sum(partial(sums, factor=factor)):
            return np.nan_to_num(scaled_inverse(total["gram"]) @ total["right"])
    return np.zeros(len(linear))


def _neighbour_correlation(clusters: Clusters, residuals: Residuals, power: float) -> Array:
    def sums(batch: Design) -> Sums:
        r, gaps = residuals(batch), steps(batch.time, batch.starts)
        weights, before = batch.per_row(batch.weights * batch.sizes ** (power + 1)) * (gaps > 0), np.roll(r, 1)
        squares = weights @ (r * r + before * before) / 2
        return {"products": weights @ (r * before), "squares": squares, "gaps": weights @ gaps, "pairs": weights.sum()}

    total = clusters.total(sums)
    correlation = np.nan_to_num(total["products"] / total["squares"])
    return np.array([np.clip(max(correlation, 0.0) ** (total["pairs"] / total["gaps"]), 0.1, 0.97)])


def _matching_power(structure: PowerOfDistance, clusters: Clusters, residuals: Residuals, power: float) -> Array:
    """The α on a coarse grid whose correlations are nearest the products of residuals."""
    grid = np.array([0.1, 0.3, 0.5, 0.7, 0.85, 0.95])

    def sums(batch: Design) -> Sums:
        r, weights, layout = residuals(batch), batch.weights * batch.sizes**power, structure.layout(batch)
        products, counts = layout.outer(r, weights).main, layout.pattern_weights(weights)[:, None, None]
        distances = layout.covariates.main[:, 0] / batch.distance_unit
        fitted = (np.where(distances > 0, alpha**distances, 0.0) for alpha in grid)
        return {
            "loss": np.array([np.sum(correlations * (counts * correlations - 2 * products)) for correlations in fitted])
        }

    return grid[[np.argmin(clusters.total(sums)["loss"])]]
