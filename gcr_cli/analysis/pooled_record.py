"""The fits to all imputations as one result, from which each can be had again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gcr_cli.analysis.record import ratio_columns
from gcr_cli.estimators.model import Model
from gcr_cli.fitting.standard_errors import saved_uncertainty
from gcr_cli.inference import wald
from gcr_cli.inference.quantities import Quantities
from gcr_cli.inference.rubin import Assessed, PooledUncertainty, average, rubin
from gcr_cli.numerics.arrays import Array
from gcr_cli.results.base import plain, records
from gcr_cli.results.fit import DeviationRow, FitResult, ImputationRow


def pool_records(model: Model, each: Mapping[int, FitResult]) -> FitResult:
    """Of fits that all converged, by the imputation's number."""
    fits, first = list(each.values()), next(iter(each.values()))
    saved = [_saved(number, own) for number, own in each.items()]
    thetas = [np.array(own["theta"]) for own in saved]
    pool = PooledUncertainty([saved_uncertainty(model, theta, own) for theta, own in zip(thetas, fits, strict=True)])
    found = [Quantities(theta, np.eye(len(theta))) for theta in thetas]
    columns: dict[str, Any] = pool.summarise(found, fmi=True)
    theta, df, fmi = columns["estimate"], columns.pop("df"), columns.pop("fmi")
    # A parameter that runs to infinity in any imputation has no average.
    infinite = np.array([[row["estimate"] is None for row in own["estimates"]] for own in fits]).any(0)
    columns["estimate"] = np.where(infinite, np.nan, theta)
    if first["ratios"]:
        columns.update(ratio_columns(model, columns))
    names = [{"part": own.part, "term": own.name} for own in model.parameters]
    at_boundary = {(row["part"], row["term"]) for own in fits for row in own["boundary"]}
    correlations = _common_kinds([own["implied_correlations"] for own in fits], "pairs")
    deviations = _common_kinds([own["implied_standard_deviations"] for own in fits], "rows")
    notes = list(first["notes"])
    listed = max(len(own["implied_correlations"]) + len(own["implied_standard_deviations"]) for own in fits)
    if len(correlations) + len(deviations) < listed:
        notes.append("What the fit implies is shown only for the kinds of row or pair that every imputation has.")
    changes: Any = {
        "iterations": max(own["iterations"] for own in fits),
        "objective": None,
        "criteria": {},
        "estimates": [
            {**name, **row} for name, row in zip(names, records({**columns, "df": df, "fmi": fmi}), strict=True)
        ],
        "covariance": pool.covariance(found),
        "boundary": [
            {**name, "value": value}
            for name, value in zip(names, theta, strict=True)
            if (name["part"], name["term"]) in at_boundary
        ],
        "implied_correlations": [_averaged(rows, "pairs") for rows in correlations],
        "implied_standard_deviations": [_pooled_deviation(rows, first["df"]) for rows in deviations],
        "notes": notes,
        "df_state": None,
        "n_imputations": len(fits),
    }
    if "dropout" in first:
        changes["dropout"] = {
            **first["dropout"],
            "min_weight": min(own["dropout"]["min_weight"] for own in fits),
            "max_weight": max(own["dropout"]["max_weight"] for own in fits),
        }
    return {**first, **plain(changes), "imputations": saved}


def _saved(number: int, fit: FitResult) -> ImputationRow:
    values: dict[tuple[str, str], Any] = {(row["part"], row["term"]): row["estimate"] for row in fit["estimates"]}
    values.update({(row["part"], row["term"]): row["value"] for row in fit["boundary"]})
    return {
        "imputation": number,
        "theta": list(values.values()),
        "covariance": fit["covariance"],
        "df": fit["df"],
        "df_method": fit["df_method"],
        "df_state": fit["df_state"],
    }


def _common_kinds(tables: Sequence[Sequence[Any]], label: str) -> list[list[Any]]:
    """For each kind that all of the tables list, its row in each."""
    by_label = [{row[label]: row for row in table} for table in tables]
    return [[own[name] for own in by_label] for name in by_label[0] if all(name in own for own in by_label)]


def _column(rows: Sequence[Mapping[str, Any]], field: str) -> Array:
    return np.array([row[field] for row in rows], float)


def _averaged(rows: Sequence[Mapping[str, Any]], label: str) -> dict[str, Any]:
    return {field: value if field == label else average(_column(rows, field)) for field, value in rows[0].items()}


def _pooled_deviation(rows: Sequence[DeviationRow], df: int | None) -> dict[str, Any]:
    """Pooled on the log scale, on which each fit's interval is symmetric and so gives back its error."""
    logs = np.log(_column(rows, "standard_deviation"))
    errors = (np.log(_column(rows, "conf_high")) - logs) / wald.critical_value(df, wald.LEVEL)
    complete = np.array(np.inf if df is None else df)
    pooled = rubin([Assessed(log, error, complete) for log, error in zip(logs, errors, strict=True)])[0]
    margin = wald.critical_value(pooled.df, wald.LEVEL) * pooled.std_errors
    return {
        **_averaged(rows, "rows"),
        "dispersion": np.exp(average(np.log(_column(rows, "dispersion")))),
        "standard_deviation": np.exp(pooled.values),
        "conf_low": np.exp(pooled.values - margin),
        "conf_high": np.exp(pooled.values + margin),
        "df": pooled.df,
    }
