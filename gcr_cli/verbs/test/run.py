"""Wald tests of terms and of constraints."""

from __future__ import annotations

from collections.abc import Sequence

from gcr_cli.analysis.level import at_level
from gcr_cli.analysis.reuse import fit_to_average, obtain_fit
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.spec_input import SpecInput
from gcr_cli.errors import InputError
from gcr_cli.execution.workers import Workers
from gcr_cli.results.base import header, imputations_field, plain
from gcr_cli.results.tests import TestResult
from gcr_cli.spec.constraint import parse_constraint
from gcr_cli.verbs.test.constraints import rows_of_constraints
from gcr_cli.verbs.test.terms import hypotheses_of_terms


def test(
    given: SpecInput,
    source: DataInput | None,
    workers: Workers,
    *,
    terms: Sequence[str],
    constraints: Sequence[str],
    type3: bool,
    level: float,
) -> TestResult:
    if type3 and constraints and not terms:
        raise InputError("--type3 changes the tests of terms, and not of constraints.", "Leave it out, or add --term.")
    fit = fit_to_average(given, source, workers) if type3 and source else obtain_fit(given, source, workers)
    fit = at_level(fit, level)
    names = [(parameter.part, parameter.name) for parameter in fit.model.parameters]
    parsed = [parse_constraint(text, names) for text in constraints]
    hypotheses = hypotheses_of_terms(fit, terms, type3) if terms or not constraints else []
    rows = [*(hypothesis.row(fit) for hypothesis in hypotheses), *rows_of_constraints(fit, parsed)]
    return {
        **header("test"),
        "std_errors": fit.model.spec.std_errors,
        "tests": plain(rows),
        "level": level,
        "type3": type3,
        **imputations_field(len(fit.imputations)),
    }
