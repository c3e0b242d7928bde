"""Refits simulated data sets, and sums up their calibration and power."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gcr_cli import notices
from gcr_cli.design.clusters import LocalClusters
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Sampler
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.estimation import estimate
from gcr_cli.fitting.standard_errors import assess
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.base import header, plain, records
from gcr_cli.results.rows import SimulationResult


def replicate(model: Model, design: Design, draw: Sampler, seed: list[int], level: float) -> tuple[Array, bool] | str:
    """Draw and fit one data set.

    Returns its estimates, standard errors, and lower and upper confidence limits (4, P), with whether it ended at a
    boundary; or else the reason that it failed.
    """
    design = replace(design, response=draw(np.random.default_rng(seed)))
    try:
        result = estimate(model, LocalClusters(model.batches(design)))
        uncertainty = assess(result, design, Workers(), [*seed, 1])
    except InputError as error:
        return str(error)
    columns = replace(uncertainty, level=level).summarise(result.finite_theta, np.eye(len(result.theta)))
    values = np.array([columns[name] for name in ("estimate", "std_error", "conf_low", "conf_high")])
    return result.failure or (values, bool(result.verdict.boundary))


def summarise_replicates(
    model: Model, design: Design, truth: Array, outcomes: list[tuple[Array, bool] | str], seed: int, level: float
) -> SimulationResult:
    done = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    boundaries = sum(at_boundary for _, at_boundary in done)
    if failures:
        notices.warn(
            "failed-replicates",
            f"{len(failures)} of {len(outcomes)} replicates gave no estimate and are left out. The first: "
            f"{failures[0]}",
            n_failed=len(failures),
        )
    if boundaries:
        notices.warn(
            "replicate-boundary",
            f"{boundaries} replicates ended at a boundary; `n` counts those in which a parameter has an interval.",
            n_replicates=boundaries,
        )
    estimates, std_errors, low, high = np.reshape([values for values, _ in done], (-1, 4, len(truth))).swapaxes(0, 1)

    def average(values: Array, counted: Array) -> Array:
        return np.where(counted, values, 0.0).sum(0) / counted.sum(0)

    finite, has_interval = np.isfinite(estimates), np.isfinite(std_errors)
    mean, n = average(estimates, finite), finite.sum(0)
    columns = {
        "part": [parameter.part for parameter in model.parameters],
        "term": [parameter.name for parameter in model.parameters],
        "truth": truth,
        "mean": mean,
        "bias": mean - truth,
        "sd": np.sqrt(average((estimates - mean) ** 2, finite) * n / (n - 1)),
        "mean_std_error": average(std_errors, has_interval),
        "coverage": average((low <= truth) & (truth <= high), has_interval),
        "power": average((low > 0) | (high < 0), has_interval),
        "n": has_interval.sum(0),
    }
    result: SimulationResult = {
        **header("simulate"),
        "replicates": len(outcomes),
        "seed": seed,
        "n_obs": design.n_rows,
        "n_clusters": design.n_clusters,
        "std_errors": model.spec.std_errors,
        "converged": len(done) / len(outcomes),
        "boundary": boundaries / len(outcomes),
        "parameters": records(columns),
        "level": level,
    }
    return plain(result)
