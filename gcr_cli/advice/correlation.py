"""Lines for the spec that would model a finding of the scan, each tried by fitting it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gcr_cli import notices
from gcr_cli.data.sharding import prepare_anywhere
from gcr_cli.diagnostics.residuals import Residuals
from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Model
from gcr_cli.estimators.registry import complete_spec
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.estimation import Estimate, estimate
from gcr_cli.fitting.standard_errors import RESAMPLING, assess
from gcr_cli.inference.wald import joint_test
from gcr_cli.spec.document import parse_yaml, spec_line
from gcr_cli.spec.expression import quoted
from gcr_cli.spec.formula import parse_formula
from gcr_cli.spec.keys import distance_of
from gcr_cli.spec.spec import Spec, build_spec

MOST_LAGS = 8  # with more distinct lags, a curve stands in for a term at each
TERM_LEVEL = 0.01


@dataclass(frozen=True)
class Change:
    """A new value for one key of the spec."""

    key: str
    value: str
    term: str | None = None  # it must prove itself in the new fit, where more than this term changes

    @property
    def line(self) -> str:
        return spec_line(self.key, self.value)


def with_term(spec: Spec, term: str, n_lags: int) -> list[Change]:
    """Ways to add a pair term that keep what the spec's correlation already models, the best first."""
    if not spec.structure:
        return [Change("correlation", f"{spec.correlation.strip()} + {term}")]
    proof = None if spec.structure == "exchangeable" else term
    return [Change("correlation", f"{base} + {term}", proof) for base in _as_formulas(spec, n_lags)]


def with_freer_lags(model: Model, n_lags: int) -> list[Change]:
    """Ways to let the correlation follow the time lag more freely than it does."""
    spec = model.spec
    lag = f"lag({quoted(spec.time)})"
    if spec.structure in ("toeplitz", "unstructured"):
        return []
    if spec.structure in ("ar1", "m-dependent"):
        return [Change("correlation", base) for base in _as_formulas(spec, n_lags)]
    if spec.structure:
        # A straight line in the lag often gives gee no valid matrix, and ar1 always does.
        fallback = [Change("correlation", "ar1")] if "ar1" in model.structures else []
        return [*with_term(spec, lag, n_lags), *fallback]
    present = parse_formula(spec.correlation, pairwise=True).factors
    return [
        Change("correlation", f"{spec.correlation.strip()} + {term}")
        for term in (lag, f"sqrt({lag})")
        if term not in present
    ]


def _as_formulas(spec: Spec, n_lags: int) -> Sequence[str]:
    """Formulas that hold the named structure, or for ar1 a decay that is at least as free."""
    if spec.structure in ("independence", "exchangeable"):
        return ["~ 1"]
    if distance := distance_of(spec.correlation):
        return [f"~ 1 + I({distance}) + sqrt({distance})"]
    time = quoted(spec.time)
    if spec.structure == "unstructured":
        return [f"~ 0 + pair({time})"]
    each_lag, curve = f"~ 0 + C(lag({time}))", f"~ 1 + lag({time}) + sqrt(lag({time}))"
    if spec.structure == "toeplitz":
        return [each_lag]
    return [each_lag, curve] if n_lags <= MOST_LAGS else [curve]


def first_that_fits(changes: Sequence[Change], residuals: Residuals, workers: Workers) -> tuple[Change, Estimate]:
    """If none does, an InputError says why the first does not."""
    errors = []
    for change in changes:
        try:
            return change, _refit(change, residuals, workers)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _refit(change: Change, residuals: Residuals, workers: Workers) -> Estimate:
    """The fit that the printed line gives. An InputError says why there is none on the same rows."""
    data = residuals.data
    with notices.collecting():
        values = {**data.model.spec.to_json(), **parse_yaml(change.line, "the line")[0]}
        spec = complete_spec(build_spec(values, "With that line"))
        changed = prepare_anywhere(spec, data.table)
        if lost := data.n_rows - changed.n_rows:
            raise InputError(f"Its missing values would leave out {lost:,} of the rows.")
        result = estimate(changed.model, changed.clusters(workers))
        if not result.converged:
            more = " `gcr fit` with that line looks for a remedy." if result.verdict.remedies else ""
            raise InputError(f"{result.verdict.failure}{more}")
        if spec.std_errors not in RESAMPLING:  # some corrections refuse some clusters
            assess(result, None, workers, 0)
    before = {data.model.parameters[at].path for at in residuals.estimate.verdict.boundary}
    for at, explanation in result.verdict.boundary.items():
        if changed.model.parameters[at].path not in before:
            raise InputError(explanation)
    return result


def is_borne_out(change: Change, result: Estimate) -> bool:
    """Whether the term matters beside the rest of its line. Under independence any subgroup shows a correlation
    that all pairs share."""
    if change.term is None:
        return True
    labels = parse_formula(f"~ {change.term}", pairwise=True).factors
    own = [at for at, one in enumerate(result.model.parameters) if one.part == "correlation" and one.term in labels]
    test = joint_test(result.theta[own], result.covariance()[np.ix_(own, own)], None)
    return bool(test["p_value"] is not None and test["p_value"] < TERM_LEVEL)
