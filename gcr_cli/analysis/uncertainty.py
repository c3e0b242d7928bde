"""The covariance of an estimate, by each kind of `std_errors`."""

from dataclasses import dataclass

import numpy as np

from gcr_cli import limits, notices
from gcr_cli.design.clusters import Clusters, LocalClusters, Sums
from gcr_cli.design.design import Design
from gcr_cli.errors import InputError, listing
from gcr_cli.estimators.estimation import Estimate, estimate
from gcr_cli.estimators.model import Model
from gcr_cli.inference.sandwich import LEVERAGE_POWERS, blank, inflate_scores, sandwich
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.parallel import Workers

RESAMPLING = ("jackknife", "bootstrap")
FEW_CLUSTERS = 40


@dataclass
class Uncertainty:
    covariance: Array  # NaN for a parameter that has no standard error
    df: int | None = None  # of the t reference


def assess(result: Estimate, design: Design | None, workers: Workers, seed: int | list[int]) -> Uncertainty:
    """Resampling needs the `design` in this process, and fails the estimate if too many refits fail."""
    model, kind, count = result.model, result.model.spec["std_errors"], len(result.theta)
    if not result.converged:
        return Uncertainty(np.full((count, count), np.nan))
    if kind in RESAMPLING:
        assert design is not None
        found = Uncertainty(_resample(result, design, workers, seed), design.n_clusters - 1)
    elif kind in LEVERAGE_POWERS:
        found = Uncertainty(_corrected(result, LEVERAGE_POWERS[kind]), _between_cluster_df(model, result.clusters))
    elif kind == "model":
        fitted = model.model_covariance(result.clusters, result.solution, result.bread)
        unknown = np.isnan(np.diag(fitted))[:count]
        if unknown.any():
            notices.warn("The clusters are too large for a model-based error of alpha; its robust error has no limit.")
        found = Uncertainty(blank(sandwich(result.jacobian, np.nan_to_num(fitted)), unknown))
    else:
        found = Uncertainty(result.covariance())
    found.covariance = blank(found.covariance, np.isin(np.arange(count), list(result.verdict.boundary)))
    return found


def warn_of_thin_evidence(model: Model, clusters: Clusters) -> None:
    count, kind = clusters.totals.clusters, model.spec["std_errors"]
    if count < FEW_CLUSTERS and kind == "robust":
        notices.warn(
            f"With only {count} clusters, robust standard errors tend to be too small and intervals too narrow. "
            "Set `std_errors: jackknife`."
        )
    if kind != "model" and model.indices("mean"):

        def support(batch: Design) -> Array:
            return (batch.cluster_sums(np.abs(batch.mean.matrix)) > 0).sum(0)

        lone = np.flatnonzero(sum(clusters.map(support)) == 1)
        if len(lone):
            notices.warn(
                f"The term {listing(model.parameters[at].name for at in lone)} rests on a single cluster, so its "
                "standard error is far too small. Merge that level with another, or do not interpret the term."
            )


def _corrected(result: Estimate, power: float) -> Array:
    model, theta, point = result.model, result.solution.theta, result.solution.point
    assert point is not None

    def meat(batch: Design) -> Sums:
        cells = batch.n_clusters * len(theta) ** 2
        limits.enforce(cells, limits.PAIR_CELLS, "Clusters times terms squared", "Use `std_errors: robust`.")
        terms = model.terms(batch, theta)
        assert terms is not None
        informations = model.cluster_information(batch, theta) * batch.weights[:, None, None]
        own, scores = slice(informations.shape[1]), terms.scores * batch.weights[:, None]
        scores[:, own] = inflate_scores(scores[:, own], informations, point.curvature[own, own], power, batch.labels)
        return {"meat": scores.T @ scores}

    return result.covariance(result.clusters.total(meat)["meat"])


def _between_cluster_df(model: Model, clusters: Clusters) -> int:
    """The clusters, less the dimensions of the mean that are constant within every cluster."""

    def grams(batch: Design) -> Sums:
        matrix = batch.mean.matrix
        centred = matrix - batch.per_row(matrix[batch.starts[:-1]])
        return {"within": centred.T @ centred, "lengths": (matrix**2).sum(0)}

    total = clusters.total(grams)
    scale = np.sqrt(total["lengths"])
    between = int((np.linalg.eigvalsh(total["within"] / scale / scale[:, None]) < 1e-12).sum())
    return max(clusters.totals.clusters - max(between, 1), 1)


def refit(model: Model, design: Design, warm: Array) -> Array | None:
    """The estimate from a changed design, with NaN for a parameter at infinity; None if there is none."""
    try:
        result = estimate(model, LocalClusters(model.batches(design)), warm)
    except InputError:
        return None
    return result.finite_theta if result.converged else None


def _resample(result: Estimate, design: Design, workers: Workers, seed: int | list[int]) -> Array:
    model, theta, count = result.model, result.theta, design.n_clusters
    is_jackknife = model.spec["std_errors"] == "jackknife"
    if is_jackknife:
        remedy = "With so many, `std_errors: robust` is as accurate."
        limits.enforce(count, limits.JACKKNIFE_CLUSTERS, "Clusters for the jackknife", remedy)

    def replicate(number: int) -> Array | None:
        if is_jackknife:
            return refit(model, design.without(number), theta)
        drawn = np.random.default_rng([*np.atleast_1d(seed), number]).integers(count, size=count)
        return refit(model, design.take(np.sort(drawn)), theta)

    total = count if is_jackknife else model.spec["bootstrap_replicates"]
    found = workers.replicates(model.spec["std_errors"].capitalize(), replicate, range(total))
    failed = [number for number, own in enumerate(found) if own is None]
    which = f" (those without cluster {listing(design.labels[failed])})" if is_jackknife else ""
    message = f"{len(failed)} of {total} {model.spec['std_errors']} refits gave no estimate{which}."
    if len(failed) > total / 4 or total - len(failed) < 2:
        result.verdict.failure = f"{message} The estimate rests on too few clusters; simplify the model."
        return np.full((len(theta), len(theta)), np.nan)
    if failed:
        notices.warn(f"{message} Errors from the rest may be too small for terms that rest on few clusters.")
    values = np.array([own for own in found if own is not None])
    deviations = values - values.mean(0)
    if (lost := np.isnan(deviations[0]) & np.isfinite(result.finite_theta)).any():
        names = listing(model.parameters[at].name for at in np.flatnonzero(lost))
        notices.warn(f"In some refits {names} ran to a boundary, so it has no resampled standard error.")
    return deviations.T @ deviations * ((count - 1) / len(values) if is_jackknife else 1 / (len(values) - 1))
