"""Residuals whose tails are too heavy for the model-based standard errors of the correlation.

The test is Mardia's (1970) of multivariate kurtosis, for clusters of any size.
"""

import numpy as np

from gcr_cli.advice.checked_fit import CheckedFit, Subject
from gcr_cli.design.clusters import Sums
from gcr_cli.design.design import Design
from gcr_cli.notices import Notice
from gcr_cli.spec.change import SpecChange
from gcr_cli.spec.keys import MODEL_BASED

CODE, SUBJECT, RANK = "heavy-tails", Subject.ESTIMATE, 28
LEAST_RATIO = 1.15  # of the robust standard errors to the model's, at which a 95% interval covers 91%
CRITICAL_Z = 3.0


def check(fit: CheckedFit) -> Notice | None:
    model, places = fit.model, fit.model.parameters.indices("correlation")
    if model.spec.std_errors not in MODEL_BASED or model.family.name != "gaussian" or fit.uncertainty is None:
        return None
    ratios = fit.robust_std_errors[places] / fit.uncertainty.parameter_std_errors()[places]
    ratios = ratios[np.isfinite(ratios)]
    if not len(ratios) or (ratio := float(np.sqrt(np.mean(ratios**2)))) < LEAST_RATIO:
        return None
    if not (z := _kurtosis_z(fit)) > CRITICAL_Z:
        return None
    trial = fit.trials.first(SpecChange({"std_errors": kind}) for kind in ("cr2", "robust"))
    text = (
        f"The residuals have heavier tails than the model's normal distribution (z = {z:.1f}), so the intervals of the "
        f"correlation and dispersion terms are too narrow: the correlation's robust standard errors are {ratio:.1f} "
        f"times as large. This warning is not about the mean terms.{f' For the others, set {trial}.' if trial else ''}"
    )
    return Notice(CODE, text, {"z": z, "ratio": ratio})


def _kurtosis_z(fit: CheckedFit) -> float:
    """Under the model, r'R⁻¹r is χ² on m degrees of freedom in a cluster of m rows."""
    predictor = fit.predictor

    def sums(batch: Design) -> Sums:
        squares, sizes = batch.cluster_sums(predictor.residual_factors(batch)[0] ** 2), batch.sizes
        return {"excess": np.sum((squares - sizes) ** 2 - 2 * sizes), "variance": np.sum(8.0 * sizes * (sizes + 6))}

    total = fit.clusters.total(sums)
    return float(total["excess"] / np.sqrt(total["variance"]))
