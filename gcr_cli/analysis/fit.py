"""`gcr fit`, and the way back from a saved fit to a model."""

import platform
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcr_cli import notices
from gcr_cli.analysis import sharded
from gcr_cli.analysis.document import Document, document, records
from gcr_cli.analysis.implied import implied_correlations
from gcr_cli.analysis.inputs import Given, Located, damaged_fit, open_table
from gcr_cli.analysis.study import Study, prepare, usable_rows
from gcr_cli.analysis.uncertainty import RESAMPLING, Uncertainty, assess, warn_of_thin_evidence
from gcr_cli.design.clusters import Clusters
from gcr_cli.design.encoding import Encoding
from gcr_cli.design.frame import Exclusions
from gcr_cli.design.plan import make_plan
from gcr_cli.errors import InputError, NoEstimateError
from gcr_cli.estimators.estimation import Estimate, estimate, trustworthy
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import make_model
from gcr_cli.inference.wald import summarise
from gcr_cli.numerics.arrays import Array
from gcr_cli.numerics.parallel import Workers
from gcr_cli.tables.table import Table
from gcr_cli.version import __version__


@dataclass
class Fitted:
    """A model with trustworthy estimates, newly fitted or from a saved fit."""

    model: Model
    theta: Array
    covariance: Array
    df: int | None
    document: Document


def fit(given: Given, located: Located, workers: Workers, seed: int = 0, exponentiate: bool = False) -> Document:
    spec = given.spec
    if workers.client and spec["std_errors"] not in RESAMPLING:
        if sharded.applies(spec, located):
            model, clusters, exclusions, table = sharded.spread(spec, located, workers.client)
            result = estimate(model, clusters)
            uncertainty = assess(result, None, workers, seed)
            return describe(result, uncertainty, clusters, exclusions, table, seed, exponentiate)
        notices.note("Only a Parquet data set without `stack` is fitted on the Dask workers; this fit runs here.")
    return fit_study(prepare(spec, open_table(spec, located)), workers, seed, exponentiate)


def fit_study(study: Study, workers: Workers, seed: int = 0, exponentiate: bool = False) -> Document:
    clusters = study.clusters(workers)
    result = estimate(study.model, clusters)
    uncertainty = assess(result, study.design, workers, seed)
    return describe(result, uncertainty, clusters, study.frame.exclusions, study.frame.table, seed, exponentiate)


def describe(
    result: Estimate,
    uncertainty: Uncertainty,
    clusters: Clusters,
    exclusions: Exclusions,
    table: Table,
    seed: int,
    exponentiate: bool,
) -> Document:
    model, verdict, totals, point = result.model, result.verdict, clusters.totals, result.solution.point
    for message in [verdict.failure] if verdict.failure else verdict.boundary.values():
        notices.warn(message)
    criteria, implied = {}, []
    if result.converged:
        model.review(clusters, result.theta)
        warn_of_thin_evidence(model, clusters)
        criteria = model.criteria(clusters, result.evidence())
        implied = implied_correlations(model, clusters, result.theta)
    columns: dict[str, Any] = {
        "part": [own.part for own in model.parameters],
        "term": [own.name for own in model.parameters],
        **summarise(result.finite_theta, np.sqrt(np.diag(uncertainty.covariance)), uncertainty.df),
    }
    if exponentiate:
        columns.update(_ratios(model, columns))
    return document(
        "fit",
        estimator=model.name,
        family=model.family.name,
        link=model.link.name,
        converged=result.converged,
        failure=verdict.failure,
        iterations=result.solution.iterations,
        n_obs=totals.rows,
        n_dropped=exclusions.dropped,
        n_filtered=exclusions.filtered,
        dropped=exclusions.reasons,
        n_clusters=totals.clusters,
        n_pairs=totals.pairs,
        largest_cluster=totals.largest,
        objective=point.objective if point and model.objective_name else None,
        criteria=criteria,
        std_errors=model.spec["std_errors"],
        df=uncertainty.df,
        seed=seed if model.spec["std_errors"] == "bootstrap" else None,
        estimates=records(columns),
        covariance=uncertainty.covariance,
        boundary=[
            {"part": model.parameters[at].part, "term": model.parameters[at].name, "value": result.theta[at]}
            for at in sorted(verdict.boundary)
        ],
        ratios={part: name for part in model.columns if exponentiate and (name := model.ratio_name(part))},
        implied_correlations=implied,
        notes=model.notes(),
        spec=model.spec.to_json(),
        encoding=model.encoding.to_json(),
        provenance={"data_file": table.path, "data_sha256": table.sha256, "versions": _versions()},
    )


def _ratios(model: Model, columns: dict[str, Any]) -> dict[str, Array]:
    has_ratio = np.array([model.ratio_name(own.part) is not None for own in model.parameters])
    if not has_ratio.any():
        raise InputError(f"--exponentiate gives no ratio under the {model.link.name} link. Leave it out.")
    sources = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}
    return {name: np.where(has_ratio, np.exp(columns[source]), np.nan) for name, source in sources.items()}


def _versions() -> dict[str, str]:
    libraries = {name: sys.modules[name].__version__ for name in ("numpy", "scipy", "pandas", "pyarrow", "formulaic")}
    return {"gcr": __version__, "python": platform.python_version(), **libraries}


def restore(given: Given, saved: Document) -> Fitted:
    if not saved.get("converged"):
        raise NoEstimateError(f"The fit of {given.spec.title} has no trustworthy estimate. {saved.get('failure')}")
    try:
        encoding = Encoding.from_json(saved["encoding"])
        model = make_model(make_plan(given.spec, encoding.kinds), encoding)
        limits = {(row["part"], row["term"]): row["value"] for row in saved["boundary"]}
        values = {(row["part"], row["term"]): row["estimate"] for row in saved["estimates"]}
        theta = np.array(list({**values, **limits}.values()), float)
        covariance = np.array(saved["covariance"], float).reshape(len(theta), len(theta))
        whole = list(values) == [(own.part, own.name) for own in model.parameters] and np.isfinite(theta).all()
        df = None if saved["df"] is None else int(saved["df"])
    except (LookupError, TypeError, ValueError, AttributeError):
        whole = False
    if not whole:
        raise damaged_fit(given.spec.title)
    return Fitted(model, theta, covariance, df, saved)


def fitted_study(given: Given, located: Located, workers: Workers, seed: int | None) -> tuple[Fitted, Study]:
    """The fit of the spec to these data: a saved one if it is of just these, else a new one.

    Without a `seed` only the estimates are wanted, and a new fit skips its standard errors.
    """
    table, saved = open_table(given.spec, located), given.estimates
    if saved and table.sha256 and table.sha256 == saved["provenance"].get("data_sha256"):
        fitted = restore(given, saved)
        return fitted, Study(fitted.model, usable_rows(fitted.model.plan, table, fitted.model))
    if given.saved:
        notices.note("These are not the saved fit's data and spec, so the model is fitted again.")
    study = prepare(given.spec, table)
    if seed is not None:
        return restore(given, fit_study(study, workers, seed)), study
    theta = trustworthy(estimate(study.model, study.clusters(workers))).theta
    return Fitted(study.model, theta, np.full((len(theta), len(theta)), np.nan), None, {}), study
