"""Fits a draft on trial, and simplifies it until it fits."""

from dataclasses import dataclass, replace

from gcr_cli import notices
from gcr_cli.advice.trials import fit_on_trial
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.imputed import prepare_imputed
from gcr_cli.data.model_data import ModelData
from gcr_cli.data.preparing import prepare_here
from gcr_cli.data.spec_input import load_spec
from gcr_cli.errors import InputError
from gcr_cli.execution.workers import Workers
from gcr_cli.notices import Notice
from gcr_cli.spec.spec import Spec
from gcr_cli.tables.table import Table
from gcr_cli.verbs.init.correlation import EXCHANGEABLE, INDEPENDENCE
from gcr_cli.verbs.init.draft import Draft
from gcr_cli.verbs.init.grouping import SAMPLE_ROWS, sample_groups

MOST_IMPUTED_ROWS = 5 * SAMPLE_ROWS  # in all the imputations that are tried


@dataclass(frozen=True)
class Attempt:
    draft: Draft
    failure: str | None
    warnings: list[Notice]
    rows: str = ""  # those that were fitted


def make_it_fit(draft: Draft, source: DataInput) -> Attempt:
    """The draft or the nearest one that fits; failing that, the attempt at the plainest."""
    first = _attempt(draft, source)
    if not first.failure:
        return first
    best = _attempt(replace(draft, correlation=INDEPENDENCE), source)
    if best.failure:
        best = _term_by_term(best.draft, source)
        if best.failure:
            return best
        first = _attempt(replace(best.draft, correlation=draft.correlation), source)
        if not first.failure:
            return first
    if draft.correlation not in (EXCHANGEABLE, INDEPENDENCE):
        plainer = _attempt(replace(best.draft, correlation=EXCHANGEABLE), source)
        best = best if plainer.failure else plainer
    note = f"`{draft.correlation}` was tried first, and failed: {first.failure}"
    return replace(best, draft=replace(best.draft, notes={**draft.notes, "correlation": [note]}))


def _term_by_term(draft: Draft, source: DataInput) -> Attempt:
    best = _attempt(replace(draft, terms=[]), source)
    for term in () if best.failure else draft.terms:
        larger = _attempt(replace(best.draft, terms=[*best.draft.terms, term]), source)
        if larger.failure:
            reason = f"the trial fit failed with it. {larger.failure}"
            best = replace(best, draft=replace(best.draft, left_out={**best.draft.left_out, term: reason}))
        else:
            best = larger
    return best


def _attempt(draft: Draft, source: DataInput) -> Attempt:
    """Fit the draft's text.

    Every row is read and checked as in a real fit, but large data are fitted on a sample of clusters.
    """
    with notices.collecting() as warnings:
        try:
            spec = replace(load_spec(draft.text().encode()).spec, title="the starter", lines={})
            each, rows = _rows_to_try(spec, source.table(spec))
            failure = next(
                filter(None, (fit_on_trial(data.model, data.clusters(), Workers())[1] for data in each)), None
            )
        except InputError as error:
            return Attempt(draft, str(error), warnings)
    return Attempt(draft, failure, warnings, rows)


def _rows_to_try(spec: Spec, table: Table) -> tuple[list[ModelData], str]:
    """The data of each fit, of which there are several under `imputation`, and their description."""
    if not spec.imputation:
        data, rows = _sampled(prepare_here(spec, table))
        return [data], rows
    imputed = prepare_imputed(spec, table)
    frames = list(imputed.frames.values())
    tried = frames[: MOST_IMPUTED_ROWS // min(len(frames[0]), SAMPLE_ROWS)]
    each = [_sampled(ModelData(imputed.model, frame)) for frame in tried]
    some = f"{len(tried):,} of the " if len(tried) < len(frames) else ""
    return [data for data, _ in each], f"{each[0][1]} in each of {some}{len(frames):,} imputations"


def _sampled(data: ModelData) -> tuple[ModelData, str]:
    rows = f"{data.design.n_rows:,} rows"
    if len(data.frame) <= SAMPLE_ROWS:
        return data, rows
    sample = data.frame.take(sample_groups(data.frame.groups(data.model.spec.cluster).codes))
    return ModelData.learn(data.model.plan, sample), f"a sample of {len(sample):,} of the {rows}"
