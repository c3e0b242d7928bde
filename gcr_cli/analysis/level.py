"""A fit's intervals at another confidence level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Model
from gcr_cli.fitting.fit import Fit
from gcr_cli.inference.quantities import Quantities
from gcr_cli.inference.rubin import Assessed
from gcr_cli.inference.wald import LEVEL, critical_value
from gcr_cli.margins.correlations import correlation_intervals
from gcr_cli.results.base import plain
from gcr_cli.results.fit import DeviationRow, ImpliedRow


def check_level(level: float) -> None:
    if isinstance(level, bool) or not isinstance(level, int | float) or not 0 < level < 1:
        is_percent = isinstance(level, int | float) and 1 < level < 100
        example = f"For {level:g}% intervals, write {level / 100:g}." if is_percent else "0.9 gives 90% intervals."
        raise InputError(f"--level must be a number between 0 and 1, not {level!r}.", example)


def at_level(fit: Fit, level: float) -> Fit:
    """The fit with all of its intervals at this level, whichever one it was saved with."""
    fit = fit.with_uncertainty(lambda uncertainty: replace(uncertainty, level=level))
    if fit.record is None or fit.record.get("level", LEVEL) == level:
        return fit
    summary = fit.pool.summarise([Quantities(member.theta, np.eye(len(fit.theta))) for member in fit.members])
    record = fit.record.copy()
    record["level"], record["estimates"] = level, [row.copy() for row in record["estimates"]]
    for row, low, high in zip(record["estimates"], summary["conf_low"], summary["conf_high"], strict=True):
        row["conf_low"], row["conf_high"] = plain(low), plain(high)
        if row.get("ratio") is not None:
            row["ratio_low"], row["ratio_high"] = plain(fit.model.ratios(row["part"], np.array([low, high])))
    before = fit.record.get("level", LEVEL)
    deviations = record.get("implied_standard_deviations", [])
    record["implied_standard_deviations"] = [_deviation_at(row, before, level) for row in deviations]
    record["implied_correlations"] = [_correlation_at(fit.model, row, level) for row in record["implied_correlations"]]
    return replace(fit, record=record)


def _correlation_at(model: Model, row: ImpliedRow, level: float) -> ImpliedRow:
    if row.get("std_error") is None or row.get("correlation") is None:
        return row
    found = Assessed(np.array(row.get("correlation")), np.array(row["std_error"]), np.array(row.get("df") or np.inf))
    limits = plain(correlation_intervals(model, found, level))
    return {**row, "conf_low": limits["conf_low"], "conf_high": limits["conf_high"]}


def _deviation_at(row: DeviationRow, before: float, level: float) -> DeviationRow:
    """The row of a standard deviation with its confidence limits moved from the level `before` to `level`.

    They are symmetric on the log scale.
    """
    centre, high = row["standard_deviation"], row["conf_high"]
    if centre is None or high is None:
        return row
    df = None if row["df"] is None else np.array(row["df"])
    factor = float((high / centre) ** (critical_value(df, level) / critical_value(df, before)))
    return {**row, "conf_low": centre / factor, "conf_high": centre * factor}
