"""More variance than a likelihood, or a fixed dispersion behind model-based errors, can hold."""

import numpy as np

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.design.clusters import Sums
from gcr_cli.design.design import Design
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.predictor import Predictor
from gcr_cli.families.counts import ZeroInflated
from gcr_cli.families.truncated import Truncated
from gcr_cli.numerics.arrays import Array

RATIO = 1.5


def check(case: CheckedFit) -> None:
    model, predictor = case.model, case.predictor
    if model.is_binary or model.family.response == "ordered" or model.parameters.size("dispersion"):
        return
    if not model.is_likelihood and model.spec.std_errors != "model":
        return

    def sums(batch: Design) -> Sums:
        own = _squares(predictor, batch)
        weighted = np.array([batch.cluster_sums(values, batch.row_weights) for values in own])
        return {"totals": weighted.sum(1), "products": weighted @ weighted.T, "rows": own[1].sum()}

    total = case.clusters.total(sums)
    df = total["rows"] - model.parameters.size("mean")
    if df <= 0:
        return
    ratio = total["totals"][0] / total["totals"][1] * total["rows"] / df
    if not ratio > max(RATIO, 1 + 5 * np.sqrt(2 / df)):
        return
    # Strong correlation or one wild row can raise the ratio by chance, which the clusters' own spread allows for.
    gradient = np.array([1, -1]) / total["totals"]
    if np.log(ratio) ** 2 > 4 * gradient @ total["products"] @ gradient:
        what = "The counts above 0 are" if model.family.zero_inflated else "The response is"
        notices.warn(
            "overdispersion",
            f"{what} overdispersed, with {ratio:.1f} times the variance that this model allows. {_remedy(model)}",
        )


def _squares(predictor: Predictor, batch: Design) -> tuple[Array, Array]:
    """Squared Pearson residuals (n,), and 1 for each row that has one."""
    margins = predictor.marginal(batch) if predictor.model.family.zero_inflated else None
    if not isinstance(margins, ZeroInflated):
        return predictor.residuals(batch) ** 2, np.ones(batch.n_rows)
    # The extra zeros' variance would hide that of the counts, so take the counts given that they are positive.
    counts = margins.counts if isinstance(margins.counts, Truncated) else Truncated(margins.counts)
    (mean, variance), positive = counts.moments(), batch.response > 0
    return positive * (batch.response - mean) ** 2 / np.maximum(variance, 1e-12), positive.astype(float)


def _remedy(model: Model) -> str:
    if not model.is_likelihood:
        return "Model-based errors are then too small. Set `dispersion: estimate`, or `std_errors: robust`."
    harm = f"That distorts the {model.association} and predicted probabilities."
    if model.family.response == "successes":
        return f"{harm} Use `estimator: pseudo-likelihood`, which estimates the dispersion."
    if model.family.zero_inflated:
        return f"{harm} Use `family: {model.family.with_tau}`."
    estimator = "" if model.name == "copula" else "`estimator: copula` with "
    return f"{harm} Use {estimator}`family: negative-binomial`."
