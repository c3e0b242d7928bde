"""A fitted mean at the edge of its range, under a link that does not keep it inside.

The row's variance is then near 0, so it has an enormous weight and almost no residual, which the sandwich misses.
"""

import numpy as np

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.design.design import Design
from gcr_cli.estimators.model import Model

NEAR = 0.02  # of the average mean's distance from the edge


def check(case: CheckedFit) -> None:
    model, predictor = case.model, case.predictor
    edges = _reachable_edges(model)
    if not edges:
        return

    def extremes(batch: Design) -> tuple[float, float, float]:
        mean = model.link.inverse(batch.mean(predictor.block("mean")))[0]
        return mean.min(), mean.max(), mean.sum()

    least, greatest, sums = np.array(case.clusters.map(extremes)).T
    average = sums.sum() / case.clusters.totals.rows
    for edge in edges:
        nearest = greatest.max() if edge else least.min()
        if abs(edge - nearest) < NEAR * abs(edge - average):
            what = "risk" if model.family.response == "successes" else "mean"
            notices.warn(
                "edge-of-range",
                f"A fitted {what} is within {abs(edge - nearest):.1g} of {edge}, the edge of its range under the "
                f"{model.link.name} link. Such rows dominate the fit, and its standard errors can be far too small. "
                f"{_remedy(model)}",
            )
            return


def _reachable_edges(model: Model) -> tuple[int, ...]:
    if model.family.response in ("successes", "share"):
        return {"log": (1,), "identity": (0, 1)}.get(model.link.name, ())
    return (0,) if model.family.response in ("count", "amount") and model.link.name == "identity" else ()


def _remedy(model: Model) -> str:
    estimator = "`estimator: gee` and " if model.is_likelihood else ""
    trials = model.spec.trials
    if model.link.name == "log":
        keys = f"{estimator}`family: poisson`"
        change = f", with offset(log({trials})) in place of `trials`" if trials else ""
    else:
        keys = f"{estimator}`family: gaussian`"
        change = ", with the share of successes as the response and no `trials`" if trials else ""
    if model.plan.trials and model.spec.has_cbind:
        offset = f"the successes as the response and offset(log({model.plan.trials.label}))"
        change = f", with {offset if model.link.name == 'log' else 'the share of successes as the response'}"
    if levels := model.encoding.response.levels:
        change = f', with I({model.response_name} == "{levels[-1]}") as the response'
    if model.spec.association:
        keys += " without `association`"
    return f"For the same {model.ratio_name('mean') or 'difference'}s with no such edge, use {keys}{change}."
