"""From a file to the text of a starter spec. Each draft is fitted on trial, and simplified until it fits."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gcr_cli import notices
from gcr_cli.advice.trials import fit_on_trial
from gcr_cli.data.data_input import DataInput
from gcr_cli.data.model_data import ModelData
from gcr_cli.data.preparing import prepare_here
from gcr_cli.data.spec_input import load_spec
from gcr_cli.errors import InputError
from gcr_cli.execution.settings import numerical_settings
from gcr_cli.execution.workers import Workers
from gcr_cli.notices import Notice
from gcr_cli.spec.spec import Spec, build_spec
from gcr_cli.tables.read import Data
from gcr_cli.verbs.init.choices import Choices, Given, ResponseChoice
from gcr_cli.verbs.init.correlation import EXCHANGEABLE, INDEPENDENCE, choose_correlation
from gcr_cli.verbs.init.draft import Draft
from gcr_cli.verbs.init.grouping import SAMPLE_ROWS, sample_groups
from gcr_cli.verbs.init.outcome import describe_outcome
from gcr_cli.verbs.init.profile import profile_columns
from gcr_cli.verbs.init.shape import TableShape, choose_shape
from gcr_cli.verbs.init.terms import choose_terms


@dataclass(frozen=True)
class Attempt:
    draft: Draft
    failure: str | None
    warnings: list[Notice]
    rows: str = ""  # those that were fitted


def reference_to(origin: Data, spec_file: Path | None) -> str | None:
    """How a spec in this file, or in the working folder, names the data."""
    if not isinstance(origin, Path):
        return None
    reference = (
        str(origin) if origin.is_absolute() else os.path.relpath(origin, spec_file.parent if spec_file else os.curdir)
    )
    return os.path.join(os.curdir, reference) if reference.startswith("~") else reference  # or it is a home folder


def starter_spec(origin: Data, data: str | None, overrides: Sequence[str], given: Given) -> str:
    """The text of a commented spec that fits these data.

    `data` is how the spec should refer to the file, and `overrides` set its `read` keys.
    """
    if any(not override.startswith("read") for override in overrides):
        raise InputError("gcr init takes only `read` keys, as in --set read.sheet=Visits.")
    reading = build_spec({"family": "-", "cluster": "-", "mean": "y ~ 1"}, "the spec", None, overrides)
    source, failures = DataInput(origin), []
    with numerical_settings():
        table = source.table(reading)
        profiles = profile_columns(table)
        if len(profiles) < 2:
            raise InputError(f"{table.title} needs a cluster column and a response that vary.", "Check its separator.")
        for draft, response in _drafts(choose_shape(Choices(table, profiles, given)), data, reading):
            attempt = _make_it_fit(draft, source)
            if attempt.failure:
                failures.append(f"With the response {draft.response.title}, no model fits: {attempt.failure}")
                continue
            for failure in failures:
                notices.warn("starter-left-out", failure)
            if response.doubt:
                notices.warn(
                    "uncertain-response",
                    f"{response.doubt} Check it, or name the response with --response.",
                    candidates=[profile.name for profile in response.candidates],
                )
            notices.give(*attempt.warnings)
            notes = {**attempt.draft.notes, "trial": [f"A trial fit on {attempt.rows} converged.", *failures]}
            return replace(attempt.draft, notes=notes).text()
    raise InputError(
        f"Wrote no spec for {table.title}. {failures[0]}", "--response and --cluster choose other columns."
    )


def _drafts(shape: TableShape, data: str | None, reading: Spec) -> Iterator[tuple[Draft, ResponseChoice]]:
    """One draft for each response that is worth a try."""
    choices = shape.choices
    grouping = choices.cluster().grouping
    time = choices.time(grouping)
    for profile in choices.free:
        if profile.refusal:
            notices.warn(
                "starter-left-out", f"Left out the column {profile.title}. {profile.refusal}", columns=[profile.name]
            )
    for choice in choices.responses(grouping, time):
        response, usable = choice.profile, {time, *choices.free}
        free = [profile for profile in choices.profiles if profile in usable and profile is not response]
        repeats = [profile for profile in free if profile.name in shape.other_series]
        terms, left_out = choose_terms(
            response, grouping, time, [profile for profile in free if profile not in repeats]
        )
        left_out.update(dict.fromkeys(repeats, "another repeated measurement"))
        left_out.update(
            {profile: "an id within the cluster" for profile in choices.inner_ids if profile not in (response, time)}
        )
        inner = [nested for nested in choices.inner if response not in nested.columns]
        correlation, hint = choose_correlation(grouping, inner, time, response)
        why = [*choice.notes, *([f"UNSURE: {choice.doubt}"] if choice.doubt else [])]
        draft = Draft(
            data=data,
            read=reading.written.get("read", {}),
            stack=shape.stack,
            is_stacked=shape.is_stacked,
            cluster=grouping.columns,
            time=time,
            response=response,
            outcome=describe_outcome(response),
            terms=terms,
            left_out={profile: f"{reason}." for profile, reason in left_out.items()},
            columns=choices.profiles,
            correlation=correlation,
            notes={**choices.notes, "response": why, "correlation": [hint], **shape.notes},
        )
        yield draft, choice


def _make_it_fit(draft: Draft, source: DataInput) -> Attempt:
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
