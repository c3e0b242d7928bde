"""Too few clusters for the plain sandwich."""

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.advice.checks.cluster_effects import has_cluster_effects
from gcr_cli.design.clusters import Clusters
from gcr_cli.estimators.model import Model

FEW_CLUSTERS = 40


def check(case: CheckedFit) -> None:
    warn(case.model, case.clusters)


def warn(model: Model, clusters: Clusters) -> None:
    count = clusters.totals.clusters
    if count < FEW_CLUSTERS and model.spec.std_errors == "robust":
        notices.warn(
            "few-clusters",
            f"With only {count} clusters, robust standard errors tend to be too small and intervals too narrow."
            f"{_remedy(model, clusters)}",
        )


def _remedy(model: Model, clusters: Clusters) -> str:
    if has_cluster_effects(model, clusters):  # which the jackknife cannot refit
        return " Set `std_errors: cr2`." if model.offers_cr2 else ""
    if model.offers_cr2:
        return " Set `std_errors: cr2`, or `std_errors: jackknife` to correct the correlation's errors too."
    return " Set `std_errors: jackknife`."
