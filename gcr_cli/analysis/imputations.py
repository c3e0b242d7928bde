"""One fit to each imputation, in parallel."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit
from gcr_cli.advice.checks import reused_ids
from gcr_cli.advice.failures import outcome_of_trials, possible_remedies
from gcr_cli.advice.trials import Trials
from gcr_cli.analysis.pooled_record import pool_records
from gcr_cli.analysis.record import provenance_of, record_fit
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.imputed import prepare_imputed
from gcr_cli.data.imputed_notices import named, warn_once
from gcr_cli.data.model_data import ModelData
from gcr_cli.data.spec_input import with_pair_file
from gcr_cli.design.rows.frame import Frame
from gcr_cli.errors import InputError
from gcr_cli.estimators.model import Model
from gcr_cli.execution.workers import Workers
from gcr_cli.fitting.estimation import estimate
from gcr_cli.fitting.standard_errors import RESAMPLING, assess
from gcr_cli.notices import Notice
from gcr_cli.results.fit import FitResult, Provenance
from gcr_cli.spec.change import SpecChange
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.column import Column
from gcr_cli.tables.table import ColumnError, Table

# A fit to so many rows spends its time in NumPy, so threads serve, and save starting processes and copying to them.
THREAD_ROWS = 20_000


@dataclass(frozen=True)
class Outcome:
    record: FitResult | None  # None where the rows were refused
    refusal: InputError | None
    remedies: list[SpecChange]  # for a fit without an estimate, not yet tried
    warnings: list[Notice]


def fit_imputations(spec: Spec, source: DataInput, workers: Workers, seed: int, exponentiate: bool) -> FitResult:
    """Fit each imputation and pool the fits.

    If any has no trustworthy estimate, neither has the result, since the others are not a fair sample.
    """
    with ThreadPoolExecutor(1) as pool:
        frame_hash = pool.submit(lambda: source.frame_sha256)
        table = source.table(spec)
        data = prepare_imputed(spec, table)
        items = [(frame, _columns_to_send(spec, frame.table)) for frame in data.frames.values()]
        _look_at_other_columns(data.first)
    provenance = with_pair_file(provenance_of(table.path, frame_hash.result() or table.sha256), spec)
    work = partial(_fit_one, data.model, provenance, seed, exponentiate)
    if workers.connection is None and len(data.first.frame) >= THREAD_ROWS and spec.std_errors not in RESAMPLING:
        found = workers.threads(work, items)
    else:
        found = workers.replicates("Imputations", work, items)
    outcomes = dict(zip(data.frames, found, strict=True))
    _raise_refusals(outcomes)
    records = {number: outcome.record for number, outcome in outcomes.items() if outcome.record}
    failed = [number for number, record in records.items() if not record["converged"]]
    warn_once({number: _without_failure(outcome) for number, outcome in outcomes.items()})
    if not failed:
        return pool_records(data.model, records)
    failure = (
        f"There is no estimate in {'any imputation' if len(failed) == len(records) else named(failed)} of "
        f"{len(records)}, so nothing is pooled. In imputation {failed[0]}: {records[failed[0]]['failure']}"
    )
    trials = Trials(data.first, None, workers, asked=True, data_sets=partial(_each_imputation, table, failed))
    failure += outcome_of_trials(trials, outcomes[failed[0]].remedies)
    notices.warn("no-estimate", failure, imputations=failed)
    return {**records[failed[0]], "failure": failure, "n_imputations": len(records)}


def _look_at_other_columns(data: ModelData) -> None:
    """Run the checks that need columns outside the spec, which are not sent to the task that fits an imputation."""
    if notice := reused_ids.check(CheckedFit(data, data.clusters(), None, Workers())):
        notices.give(notice)


def _columns_to_send(spec: Spec, table: Table) -> dict[int, Column]:
    """The columns that the spec reads, by position. The checks need them to try their remedies on a worker."""
    if spec.time:
        table.load([spec.time], [spec.time])
    return dict(table.loaded)


def _holding(table: Table, columns: dict[int, Column]) -> Table:
    """A copy of the table that holds just these columns.

    A table is sent to a worker without its columns, so it is rebuilt in the same way wherever the fit runs.
    """

    def loader(wanted: list[int], _as_labels: Collection[int]) -> list[Column]:
        if not columns.keys() >= set(wanted):
            raise ColumnError("The fit to an imputation holds only the columns that the spec names.")
        return [columns[at] for at in wanted]

    return replace(table, loader=loader, loaded=dict(columns))


def _fit_one(
    model: Model, provenance: Provenance, seed: int, exponentiate: bool, item: tuple[Frame, dict[int, Column]]
) -> Outcome:
    frame, columns = item
    table = _holding(frame.table, columns)
    with notices.collecting() as warnings, notices.listening(None):
        try:
            data = ModelData(model, replace(frame, table=table))
            clusters = data.clusters()
            result = estimate(model, clusters)
            uncertainty = assess(result, data.design, Workers(), seed)
            remedies: list[SpecChange] = []
            if failure := result.verdict.failure:
                text, remedies = possible_remedies(result, data)
                result.verdict.failure = replace(failure, text=text)
            record = record_fit(
                CheckedFit(data, clusters, result, Workers(), uncertainty), provenance, seed, exponentiate
            )
        except InputError as error:
            return Outcome(None, InputError(error.problem, error.remedy), [], warnings)
    return Outcome(record, None, remedies, warnings)


def _without_failure(outcome: Outcome) -> list[Notice]:
    return [notice for notice in outcome.warnings if notice.code != "no-estimate"]


def _raise_refusals(outcomes: Mapping[int, Outcome]) -> None:
    refused = {number: outcome.refusal for number, outcome in outcomes.items() if outcome.refusal is not None}
    if not refused:
        return
    first, error = next(iter(refused.items()))
    if len(refused) == len(outcomes):
        raise error
    raise InputError(
        f"The model cannot be fitted to {named(list(refused))} of {len(outcomes)}, so nothing is pooled. In imputation "
        f"{first}: {error.problem}",
        error.remedy,
    )


def _each_imputation(table: Table, failed: list[int], spec: Spec) -> Iterator[ModelData]:
    """The data of each imputation under this spec.

    Those that failed come first, since they are the likeliest to fail again.
    """
    data = prepare_imputed(spec, table)
    for number in sorted(data.frames, key=lambda number: number not in failed):
        yield ModelData(data.model, data.frames[number])
