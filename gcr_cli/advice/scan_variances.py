"""The scan's tests of one variance for all rows, and the line that would free it."""

from gcr_cli import notices
from gcr_cli.advice.dispersion import advise, lines
from gcr_cli.advice.remedies import works
from gcr_cli.data.model_data import ModelData
from gcr_cli.diagnostics.residuals import Residuals
from gcr_cli.diagnostics.variances import ResidualVariances, can_differ
from gcr_cli.estimators.equations import Remedy
from gcr_cli.execution.workers import Workers
from gcr_cli.results.base import plain
from gcr_cli.results.diagnose import VarianceRow

LEVEL = 0.05


def scan_variances(residuals: Residuals, workers: Workers) -> tuple[list[VarianceRow], str | None]:
    """The tests, the most telling first; and a line for the spec, which has been fitted."""
    data, estimate = residuals.data, residuals.estimate
    if not can_differ(data.model):
        return [], None
    predictor = data.model.predictor(estimate.solution.theta[: len(data.model.parameters)])
    spread = ResidualVariances(predictor, estimate.clusters, data.design if isinstance(data, ModelData) else None)
    comparisons = spread.compare(spread.variances())
    rows, advice = plain([own.row for own in comparisons]), advise(spread, comparisons, LEVEL)
    if advice is None:
        return rows, None
    for changes in advice.options:
        if works(Remedy(changes), data.model.spec, data.table, workers):
            return rows, "\n".join(lines(changes))
    notices.warn(
        "scan-line-fails",
        f"The residual variance is {advice.findings[0]}, but '{lines(advice.options[0])[-1]}' gives no estimate. "
        "`gcr fit` with that line says why, and looks for a remedy.",
    )
    return rows, None
