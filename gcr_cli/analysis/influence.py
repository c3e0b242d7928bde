"""The clusters that move the estimates most."""

from typing import Any

import numpy as np

from gcr_cli.analysis.fit import Fitted
from gcr_cli.analysis.study import Study
from gcr_cli.analysis.uncertainty import refit
from gcr_cli.design.design import Design
from gcr_cli.estimators.estimation import estimate, trustworthy
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.parallel import Workers

SHOWN, REFITTED = 10, 20


def influential_clusters(fitted: Fitted, study: Study, workers: Workers) -> list[dict[str, Any]]:
    """One Newton step screens all clusters; the leaders are then really left out, one at a time."""
    model, design = study.model, study.design
    result = trustworthy(estimate(model, study.clusters(workers), fitted.theta))
    theta, inner, at = result.theta, result.model, result.solution.theta
    errors = np.sqrt(np.diag(result.covariance()))
    errors[list(result.verdict.boundary)] = np.inf
    step = (result.jacobian @ result.bread).T / errors

    def screen(batch: Design) -> Array:
        terms = inner.terms(batch, at)
        assert terms is not None
        return np.abs(terms.scores @ step).max(1) * batch.weights

    leaders = np.argsort(-np.concatenate(result.clusters.map(screen)), kind="stable")[:REFITTED].tolist()
    refits = workers.replicates("Refitting", lambda out: refit(model, design.without(out), theta), leaders)
    rows = []
    for cluster, without in zip(leaders, refits, strict=True):
        change = np.full(len(theta), np.nan) if without is None else without - theta
        worst = int(np.nan_to_num(np.abs(change) / errors).argmax())
        found = {} if without is None else vars(model.parameters[worst])
        rows.append(
            {
                "cluster": design.labels[cluster],
                "n_rows": design.sizes[cluster],
                "part": found.get("part"),
                "term": found.get("name", "no estimate without this cluster"),
                "change": change[worst],
                "change_in_std_errors": change[worst] / errors[worst],
            }
        )
    return sorted(rows, key=lambda row: -np.nan_to_num(abs(row["change_in_std_errors"]), nan=np.inf))[:SHOWN]
