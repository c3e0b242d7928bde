"""Means, conditional means, pair correlations and average marginal effects."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from gcr_cli import notices
from gcr_cli.analysis.level import at_level
from gcr_cli.analysis.reuse import fit_for_prediction
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.sharding import open_shards
from gcr_cli.data.spec_input import SpecInput
from gcr_cli.errors import InputError, counted, suggest
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.fit import Fit
from gcr_cli.inference.uncertainty import Uncertainty
from gcr_cli.inference.wald import LEVEL
from gcr_cli.margins.effects import average_effects, effects_table
from gcr_cli.margins.new_rows import encoder_for, new_rows, without_unseen_levels
from gcr_cli.margins.pooled import on_rows_to_average
from gcr_cli.results.base import header, imputations_field
from gcr_cli.results.rows import PredictResult
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.table import Table
from gcr_cli.tables.write_parquet import write_frame
from gcr_cli.verbs.predict.means import predict_conditionals, predict_means, warn_of_empty_lines
from gcr_cli.verbs.predict.on_shards import predict_on_shards
from gcr_cli.verbs.predict.pairs import predict_pairs

_BY_ROW = {"mean": predict_means, "conditional": predict_conditionals, "pairs": predict_pairs}
CHOICES = (*_BY_ROW, "effects")


def predict(
    given: SpecInput, source: DataInput, workers: Workers, *, what: str, level: float, output: Path | None = None
) -> PredictResult:
    if what not in CHOICES:
        raise InputError(f"--what cannot be '{what}'.", suggest(what, CHOICES))
    if what == "conditional" and level != LEVEL:
        raise InputError("Conditional predictions have no intervals.", "Leave out --level.")
    fit = at_level(fit_for_prediction(given, source, workers), level)
    if np.isnan(fit.uncertainty.covariance).any():
        notices.warn(
            "fixed-boundary",
            "Some parameters are at a boundary or have no standard error; intervals take them as known.",
        )
        fit = fit.with_uncertainty(Uncertainty.taking_unknown_as_fixed)
    # A fit that does not record the centres in its `where` learns them from all the rows at once.
    on_shards = what != "effects" and (fit.model.encoding.reading.where is not None or not given.spec.where)
    file = open_shards(given.spec, source, workers) if on_shards else None
    if file:
        outline = file.outline(given.spec.read)
        encoder = encoder_for(fit.model, outline, what != "mean", _unneeded(given.spec, outline, what))
        count, predictions = predict_on_shards(fit, source, encoder, file, _BY_ROW[what], output)
    else:
        count, predictions = _predict_here(fit, given.spec, source, what)
        if output:
            write_frame(output, predictions)
            predictions = predictions[:0]
    if output:
        notices.note(f"Wrote {output}.")
    return {
        **header("predict"),
        "what": what,
        "notes": fit.model.notes(),
        "n_obs": count,
        "predictions": predictions,
        "level": level,
        **imputations_field(len(fit.imputations)),
    }


def _predict_here(fit: Fit, spec: Spec, source: DataInput, what: str) -> tuple[int, pd.DataFrame]:
    """How many rows were used, and the predictions."""
    if what == "effects":
        each = on_rows_to_average(fit, source, average_effects)
        predictions, count = effects_table(fit, each), each[0].n_rows
        notices.note(f"The effects are averaged over {counted(count, 'row')}.")
    else:
        table = source.new_table(spec)
        data = new_rows(fit.model, table, clusters=what != "mean", without=_unneeded(spec, table, what))
        data = without_unseen_levels(data, fit, source)
        predictions, count = _BY_ROW[what](fit, data), len(data.frame)
        if what != "pairs":
            warn_of_empty_lines(len(table) - count)
    return count, predictions


def _unneeded(spec: Spec, table: Table, what: str) -> list[str]:
    lacks_trials = spec.trials and not table.has(spec.trials)
    if what == "mean" and (lacks_trials or spec.has_cbind):
        return ["weights", "trials"]  # the chance of success needs no denominator
    return ["weights"]
