"""A mean that gives every cluster an effect of its own."""

import numpy as np

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.design.clusters import Clusters, Sums
from gcr_cli.design.design import Design
from gcr_cli.estimators.model import Model
from gcr_cli.spec.keys import OF_DISTANCE

OPENING = "The mean has a fixed effect for each cluster."


def has_cluster_effects(model: Model, clusters: Clusters) -> bool:
    """Whether as many dimensions of the mean are constant within clusters as there are clusters, under any coding."""
    needed = clusters.totals.clusters - bool(model.parameters.size("threshold"))  # thresholds span the intercept
    if model.parameters.size("mean") < needed:
        return False

    def within(batch: Design) -> Sums:
        centred = batch.mean.matrix - batch.per_row(batch.mean.matrix[batch.starts[:-1]])
        return {"gram": centred.T @ centred}

    gram = clusters.total(within)["gram"]
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    return bool((np.linalg.eigvalsh(gram / np.outer(scale, scale)) < 1e-13).sum() >= needed)


def check(case: CheckedFit) -> None:
    warn(case.model, case.clusters)


def warn(model: Model, clusters: Clusters) -> None:
    if not has_cluster_effects(model, clusters):
        return
    troubles = []
    if model.spec.std_errors != "model":
        troubles.append(
            "Each rests on one cluster, so the standard errors of those effects, of the intercept, and of means and "
            "predictions are far too small: interpret only the terms that vary within clusters."
        )
    if (model.family.name, model.link.name) not in (("gaussian", "identity"), ("poisson", "log")):
        troubles.append("Under this family and link they bias the other terms, unless the clusters are large.")
    # REML allows for the effects, but even it cannot see a correlation that all pairs share.
    is_sound = model.spec.method == "reml" and model.spec.structure in ("ar1", OF_DISTANCE)
    if model.spec.structure != "independence" and not is_sound:
        troubles.append(
            "They take up all that a cluster's rows share, so the correlation is biased or has no meaning. Set "
            "`correlation: independence`."
        )
    if troubles:
        notices.warn("cluster-fixed-effects", f"{OPENING} {' '.join(troubles)}")
