"""Estimated means and contrasts as the rows of a result, with their intervals and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gcr_cli.estimators.model import Model
from gcr_cli.families.links import Link
from gcr_cli.inference.quantities import Quantities
from gcr_cli.inference.rubin import PooledUncertainty
from gcr_cli.inference.wald import holm, within_range
from gcr_cli.margins.means.cells import Cells
from gcr_cli.margins.means.method import Method
from gcr_cli.margins.pooled import warn_of_fixed_parameters
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.base import plain, records
from gcr_cli.results.means import ContrastRow, MeanRow

Summary = dict[str, Array]  # as `Uncertainty.summarise` gives it
_UNBOUNDED = (-np.inf, np.inf)


def summarise(pool: PooledUncertainty, found: Sequence[Quantities]) -> Summary:
    if pool.lacks_std_errors(found):
        warn_of_fixed_parameters()
        pool = pool.taking_unknown_as_fixed()
    return pool.summarise(found)


def mean_rows(model: Model, cells: Cells, method: Method, summary: Summary) -> list[MeanRow]:
    labels = _with_response_levels(model, method, cells.labels())
    return plain(records({"at": labels, **_interval(summary, method.scale_of_means(model), _range(model, method))}))


def contrast_rows(model: Model, cells: Cells, method: Method, summary: Summary) -> list[ContrastRow]:
    if cells.compared is None:
        return []
    every = cells.labels()
    others, references = (
        _with_response_levels(model, method, [every[at] for at in numbers]) for numbers in cells.pairs()
    )
    width = float(np.ptp(_range(model, method)))
    columns = {
        "contrast": [method.contrast] * len(others),
        "at": others,
        "reference": [label[cells.compared] for label in references],
        **_interval(
            summary, method.scale_of_contrasts, (-width, width) if method.contrast == "difference" else _UNBOUNDED
        ),
        "statistic": summary["statistic"],
        "p_value": summary["p_value"],
        "p_adjusted": holm(summary["p_value"]),
    }
    return plain(records(columns))


def _with_response_levels(model: Model, method: Method, labels: list[dict[str, str]]) -> list[dict[str, str]]:
    if model.family.response != "ordered" or method.scale == "link":
        return labels
    return [{**at, model.response_name: level} for at in labels for level in model.encoding.response.levels or ()]


def _range(model: Model, method: Method) -> tuple[float, float]:
    if method.scale == "link":
        return _UNBOUNDED
    return (0.0, 1.0) if model.family.response == "ordered" else model.range_of_means


def _interval(summary: Summary, scale: Link, bounds: tuple[float, float]) -> dict[str, Any]:
    """The estimate, standard error, degrees of freedom and confidence limits, transformed back from `scale`."""
    known = np.isfinite(summary["estimate"])
    estimate, dmu_deta, _ = scale.inverse(summary["estimate"])
    low, high = np.sort([scale.inverse(summary[end])[0] for end in ("conf_low", "conf_high")], axis=0)
    if scale.name == "inverse":  # confidence limits on both sides of 0 enclose an infinite mean
        unbounded = summary["conf_low"] * summary["conf_high"] <= 0
        low, high = np.where(unbounded, high, low), np.where(unbounded, np.inf, high)
    low, high = within_range(estimate, low, high, bounds)
    return {
        "estimate": estimate,
        "std_error": np.where(known, summary["std_error"] * np.abs(dmu_deta), np.nan),
        "df": [df if is_known else None for df, is_known in zip(summary["df"], known, strict=True)],
        "conf_low": low,
        "conf_high": high,
    }
