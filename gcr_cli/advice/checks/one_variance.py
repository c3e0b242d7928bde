"""One variance for all rows, where the residuals plainly have several."""

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.advice.checks import constant_visit
from gcr_cli.advice.dispersion import RATIO, Advice, advise, lines
from gcr_cli.advice.remedies import works
from gcr_cli.diagnostics.variances import ResidualVariances, can_differ
from gcr_cli.estimators.equations import Remedy
from gcr_cli.execution.workers import Workers

LEVEL = 0.005
# A line is fitted before it is printed, up to this size. In larger data, groups are seldom too thin to fit.
MOST_ROWS, MOST_PAIRS = 20_000, 200_000


def check(case: CheckedFit) -> None:
    if not can_differ(case.model):
        return
    spread = ResidualVariances(case.predictor, case.clusters, case.design)
    found = spread.variances()
    if not any(own.ratio >= RATIO for own in found):
        return
    advice = advise(spread, spread.compare(found), LEVEL)
    if advice and not _has_constant_visit(case):
        notices.warn(
            "heteroscedasticity",
            f"The residual variance is {', and '.join(map(str, advice.findings))}, but the model has one dispersion "
            f"for all rows. That distorts correlations, predictions and model-based errors. {_remedy(case, advice)}",
        )


def _has_constant_visit(case: CheckedFit) -> bool:
    """That has its own warning, and no dispersion formula fits it."""
    with notices.collecting() as said:
        constant_visit.check(case)
    return bool(said)


def _remedy(case: CheckedFit, advice: Advice) -> str:
    totals, spec = case.clusters.totals, case.model.spec
    is_tried = not case.on_shards and totals.rows <= MOST_ROWS and totals.pairs <= MOST_PAIRS
    written = [" and ".join(f"`{line}`" for line in lines(changes)) for changes in advice.options]
    for changes, text in zip(advice.options, written, strict=True):
        if not is_tried or works(Remedy(changes), spec, case.table, Workers()):
            return f"Set {text}."
    return f"With {written[0]} this model has no estimate; `gcr fit` with that line says why, and looks for a remedy."
