"""The scan's tests of one variance for all rows, and the line that would free it."""

from gcr_cli import notices
from gcr_cli.advice.dispersion import advise
from gcr_cli.advice.trials import Trials
from gcr_cli.diagnostics.residuals import Residuals
from gcr_cli.diagnostics.variances import ResidualVariances, can_differ
from gcr_cli.results.base import plain
from gcr_cli.results.diagnose import VarianceRow

LEVEL = 0.05


def scan_variances(residuals: Residuals, trials: Trials) -> tuple[list[VarianceRow], str | None]:
    """The tests of equal variances, the most significant first, and any dispersion line for the spec that fitted on
    trial.
    """
    data, estimate = residuals.data, residuals.estimate
    if not can_differ(data.model):
        return [], None
    predictor = data.model.predictor(estimate.solution.theta[: len(data.model.parameters)])
    by_group = ResidualVariances(predictor, estimate.clusters, data.study(estimate.clusters))
    comparisons = by_group.compare(by_group.variances())
    rows, advice = plain([comparison.row for comparison in comparisons]), advise(by_group, comparisons, LEVEL)
    if advice is None:
        return rows, None
    if trial := trials.first(advice.options):
        return rows, "\n".join(trial.change.lines())
    notices.warn(
        "scan-line-fails",
        f"The residual variance is {advice.findings[0]}, but '{advice.options[0].lines()[-1]}' gives no estimate. "
        "`gcr fit` with that line says why, and looks for a remedy.",
    )
    return rows, None
