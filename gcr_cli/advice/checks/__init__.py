"""What the reader of a fit should know. Each kind of trouble has a file, whose `check` warns of it."""

from collections.abc import Iterable

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.advice.checks import (
    cluster_effects,
    constant_visit,
    dropout_weights,
    edge_risk,
    few_clusters,
    large_cluster,
    lone_cluster,
    one_variance,
    overdispersion,
    reused_ids,
    row_weights,
)
from gcr_cli.advice.checks import informative_dropout as leaving
from gcr_cli.design.clusters import Clusters
from gcr_cli.estimators.model import Model

OF_THE_DATA = (reused_ids.check, constant_visit.check)  # which may be why a fit failed
OF_THE_ESTIMATE = (
    few_clusters.check,
    large_cluster.check,
    cluster_effects.check,
    lone_cluster.check,
    overdispersion.check,
    one_variance.check,
    edge_risk.check,
    row_weights.check,
    dropout_weights.check,
    leaving.check,
)


def review(case: CheckedFit) -> None:
    for check in OF_THE_DATA:
        check(case)
    if case.converged:
        case.predictor.review(case.clusters)
        for check in OF_THE_ESTIMATE:
            check(case)


def warn_of_thin_evidence(model: Model, clusters: Clusters) -> None:
    """The checks that need no estimate and bear on any test."""
    few_clusters.warn(model, clusters)
    cluster_effects.warn(model, clusters)
    lone_cluster.warn(model, clusters)


def repeat_warnings_of_errors(warnings: Iterable[str]) -> None:
    """Those of a saved fit which say that some errors are far too small, which holds for all that is made of it."""
    for warning in warnings:
        if warning.startswith((cluster_effects.OPENING, lone_cluster.OPENING)):
            notices.warn("saved-warning", warning)
