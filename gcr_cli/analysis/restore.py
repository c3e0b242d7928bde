"""A saved fit as a `Fit` again."""

from __future__ import annotations

from typing import Any

import numpy as np

from gcr_cli.data.spec_input import damaged_fit
from gcr_cli.design.encoding import Encoding
from gcr_cli.design.formulas.plan import make_plan
from gcr_cli.errors import NoEstimateError
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import make_model
from gcr_cli.fitting.fit import Fit
from gcr_cli.fitting.standard_errors import saved_uncertainty
from gcr_cli.results.fit import FitResult
from gcr_cli.spec.spec import Spec


def restore(spec: Spec, record: FitResult) -> Fit:
    if not record.get("converged"):
        raise NoEstimateError(f"The fit of {spec.title} has no trustworthy estimate. {record.get('failure')}")
    try:
        encoding = Encoding.from_json(record["encoding"])
        model = make_model(make_plan(spec, encoding.reading.kinds, encoding.scope), encoding)
        values = saved_estimates(record)
        theta = np.array(list(values.values()), float)
        is_intact = (
            list(values) == [(parameter.part, parameter.name) for parameter in model.parameters]
            and np.isfinite(theta).all()
        )
        imputations = _imputations(model, record) if spec.imputation else {}
        uncertainty = saved_uncertainty(model, theta, {**record, "df_method": None} if imputations else record)
    except (LookupError, TypeError, ValueError, AttributeError):
        is_intact = False
    if not is_intact:
        raise damaged_fit(spec.title)
    return Fit(model, theta, uncertainty, record, imputations=imputations)


def saved_estimates(record: FitResult) -> dict[tuple[str, str], Any]:
    """Each parameter's value by (part, term), in the order of θ. One at a boundary has the value saved for it there."""
    values: dict[tuple[str, str], Any] = {(row["part"], row["term"]): row["estimate"] for row in record["estimates"]}
    values.update({(row["part"], row["term"]): row["value"] for row in record["boundary"]})
    return values


def _imputations(model: Model, record: FitResult) -> dict[int, Fit]:
    fits = {}
    for saved in record["imputations"]:
        theta = np.array(saved["theta"], float).reshape(len(model.parameters))
        fits[int(saved["imputation"])] = Fit(model, theta, saved_uncertainty(model, theta, saved), None)
    if not 1 < len(fits) == record["n_imputations"] or not all(np.isfinite(fit.theta).all() for fit in fits.values()):
        raise ValueError("some imputations are lost")
    return fits
