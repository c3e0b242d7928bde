"""`gcr fit`."""

from __future__ import annotations

from gcr_cli.analysis.level import at_level
from gcr_cli.analysis.restore import restore
from gcr_cli.analysis.reuse import saved_record, seed_for
from gcr_cli.analysis.run import run_fit
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.spec_input import SpecInput
from gcr_cli.execution.workers import Workers
from gcr_cli.results.fit import FitResult


def fit(
    given: SpecInput, source: DataInput, workers: Workers, *, seed: int | None, exponentiate: bool, level: float
) -> FitResult:
    """Fit the model. A saved fit is always fitted again, so that it gains whatever this release computes."""
    saved_record(given, source)  # for its warning
    record = run_fit(given.spec, source, workers, seed_for(given, seed), exponentiate).record
    if record["converged"] and level != record["level"]:
        record = at_level(restore(given.spec, record), level).record or record
    return {**record, "level": level}
