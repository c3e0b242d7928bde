"""Fits a draft's own text, and simplifies the draft until it fits."""

from dataclasses import dataclass, replace

from gcr_cli import notices
from gcr_cli.advice.trials import fit_on_trial
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.model_data import ModelData
from gcr_cli.data.preparing import prepare_here
from gcr_cli.data.spec_input import load_spec
from gcr_cli.errors import InputError
from gcr_cli.execution.workers import Workers
from gcr_cli.notices import Notice
from gcr_cli.verbs.init.draft import Draft
from gcr_cli.verbs.init.grouping import SAMPLE_ROWS, sample_groups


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
    best = _attempt(replace(draft, correlation="independence"), source)
    if best.failure:
        best = _term_by_term(best.draft, source)
        if best.failure:
            return best
        first = _attempt(replace(best.draft, correlation=draft.correlation), source)
        if not first.failure:
            return first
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
            spec = load_spec(draft.text().encode()).spec
            data = prepare_here(spec, source.table(spec))
            rows = f"{data.design.n_rows:,} rows"
            if len(data.frame) > SAMPLE_ROWS:
                sample = data.frame.take(sample_groups(data.frame.groups(spec.cluster).codes))
                data, rows = ModelData.learn(data.model.plan, sample), f"a sample of {len(sample):,} of the {rows}"
            failure = fit_on_trial(data, Workers())[1]
        except InputError as error:
            return Attempt(draft, str(error), warnings)
    return Attempt(draft, failure, warnings, rows)
