"""The boundaries of a hurdle model's parameters, which differ from those under zero inflation."""

from __future__ import annotations

import numpy as np

from gcr_cli.design.clusters import Clusters, Sums
from gcr_cli.design.design import Design
from gcr_cli.errors import counted
from gcr_cli.estimators.equations import Boundary, Failure, Verdict
from gcr_cli.estimators.model import Model
from gcr_cli.numerics.solver import DRIFT, Solution

ENDLESS_LOG_TAU = 7.0  # above it a truncated negative binomial is a logarithmic distribution to three digits


def endless_tau(model: Model, clusters: Clusters, solution: Solution) -> Verdict | None:
    """A failure if τ runs to infinity and the count's mean to 0. Truncation allows it; it looks like separation."""
    block = model.parameters.slices["dispersion"]
    if block.start == block.stop or solution.is_interior:
        return None
    values, step = solution.theta[block], solution.step[block]

    def count_cases(batch: Design) -> Sums:
        if linear := batch.predictors.get("dispersion"):
            log_tau, change = linear(values), linear.matrix @ step
        else:
            log_tau, change = np.full(batch.n_rows, values[0]), step[0]
        return {"rows": ((log_tau > ENDLESS_LOG_TAU) & ((change > DRIFT) | (not solution.converged))).sum()}

    rows = clusters.total(count_cases)["rows"]
    if not rows:
        return None
    text = (
        f"τ runs to infinity for {counted(rows, 'row')}, and their count's mean to 0: the counts above 0 have more "
        "1s and a longer tail than any truncated negative binomial."
    )
    return Verdict(Failure("infinite-tau", text))


def zero_boundary(has_no_zeros: bool) -> Boundary:
    if has_no_zeros:
        return Boundary(
            "harmless",
            "The counts have no zeros, so `zero` has no estimate. The other terms are those of a zero-truncated model.",
        )
    return Boundary(
        "infinite-terms", "The probability of a zero runs to 0 or 1 for some rows, which are all positive or all 0."
    )
