"""The weights that `dropout` gives: their range, and whether a few rows stand for very many."""

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.design.design import Design
from gcr_cli.errors import counted
from gcr_cli.estimators.moments.dropout.hazard import DropoutHazard
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.fit import DropoutSummary

EXTREME = 10.0


def summary(case: CheckedFit) -> DropoutSummary | None:
    design = case.design
    if design is None or design.planned is None or not case.converged:
        return None
    weights = _weights(case, design)
    return {
        "n_planned": design.planned.n_rows,
        "n_left": int((design.sizes < design.planned.sizes).sum()),
        "min_weight": weights.min(),
        "max_weight": weights.max(),
    }


def check(case: CheckedFit) -> None:
    design = case.design
    if design is None or design.planned is None:
        return
    weights = _weights(case, design)
    if count := int((weights > EXTREME).sum()):
        label = design.labels[design.cluster_of_rows()[weights.argmax()]]
        notices.warn(
            "extreme-weights",
            f"Extreme weights: `dropout` gives {counted(count, 'row')} a weight above {EXTREME:g}, up to "
            f"{weights.max():,.1f} in cluster '{label}'. So few stand for so many that the estimates are unstable and "
            "their errors can be too small. See `gcr diagnose --influence`; then simplify `dropout`, leave the last "
            "visits out with `where`, or use `imputation`.",
        )


def _weights(case: CheckedFit, design: Design) -> Array:
    return DropoutHazard.at(design, case.predictor.block("dropout")).weights()
