"""The spec lines that model odds ratios, for a fit whose correlations are impossible for 0/1 responses."""

from __future__ import annotations

from typing import Any

from gcr_cli.estimators.model import Model
from gcr_cli.estimators.moments.odds_ratio.model import falling_with_distance


def odds_ratio_advice(model: Model) -> str:
    """The lines are not fitted first, since that would treble the time of a fit that has no fault."""
    spec = model.spec
    if spec.dropout:
        return "Odds ratios (`association: odds-ratio`) have no such bound, but cannot go with `dropout`."
    changes: dict[str, Any] = {"association": "odds-ratio", "transform": None, "moments": None, "dispersion": None}
    if model.name != "gee":
        changes = {"estimator": "gee", **changes}
    if model.structure.timed:
        changes["correlation"] = falling_with_distance(spec)
    return f"Odds ratios have no such bound: {_in_words(model, changes)}."


def _in_words(model: Model, changes: dict[str, Any]) -> str:
    text = "set " + " and ".join(f"`{key}: {value}`" for key, value in changes.items() if value)
    usual = {"transform": "matrix-log", "moments": "liang-zeger", "dispersion": 1}
    written = [key for key, value in usual.items() if model.spec.values.get(key, value) != value]
    if "transform" not in written and ("transform",) in model.spec.lines and model.spec.transform:
        written.insert(0, "transform")
    return text + "".join(f", and remove `{key}`" for key in written)
