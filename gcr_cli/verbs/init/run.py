"""From a file to the text of a starter spec."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from gcr_cli import notices
from gcr_cli.data.data_input import DataInput
from gcr_cli.errors import InputError
from gcr_cli.execution.settings import numerical_settings
from gcr_cli.spec.spec import Spec, build_spec
from gcr_cli.tables.read import Data
from gcr_cli.verbs.init.adam import with_adam
from gcr_cli.verbs.init.choices import Choices, Given, ResponseChoice
from gcr_cli.verbs.init.correlation import choose_correlation
from gcr_cli.verbs.init.draft import Draft
from gcr_cli.verbs.init.imputed import one_imputation
from gcr_cli.verbs.init.outcome import describe_outcome
from gcr_cli.verbs.init.shape import TableShape, choose_shape
from gcr_cli.verbs.init.terms import choose_terms
from gcr_cli.verbs.init.trial import make_it_fit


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
        layout = with_adam(one_imputation(table, reading, given.names), given.response)
        for draft, response in _drafts(choose_shape(Choices(layout, given)), data, reading):
            attempt = make_it_fit(draft, source)
            if attempt.failure:
                failures.append(f"With the response {draft.response.title}, no model fits: {attempt.failure}")
                continue
            for failure in failures:
                notices.warn("starter-left-out", failure)
            if layout.doubt:
                notices.warn("uncertain-response", f"{layout.doubt} Check the spec's `where`.")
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
    choices, layout = shape.choices, shape.choices.layout
    grouping = choices.cluster().grouping
    time = choices.time(grouping)
    for profile in choices.free:
        if profile.refusal:
            notices.warn(
                "starter-left-out", f"Left out the column {profile.title}. {profile.refusal}", columns=[profile.name]
            )
    for choice in choices.responses(grouping, time):
        response, usable = choice.profile, {time, *choices.free}
        free = [profile for profile in choices.columns if profile in usable and profile is not response]
        repeats = [profile for profile in free if profile.name in shape.other_series]
        terms, left_out = choose_terms(
            response, grouping, time, [profile for profile in free if profile not in repeats]
        )
        left_out.update(dict.fromkeys(repeats, "another repeated measurement"))
        left_out.update(
            {profile: "an id within the cluster" for profile in choices.inner_ids if profile not in (response, time)}
        )
        left_out.update(
            {
                profile: layout.set_aside[profile.name]
                for profile in choices.columns
                if profile.name in layout.set_aside and profile not in (response, *choices.roles)
            }
        )
        inner = [nested for nested in choices.inner if response not in nested.columns]
        correlation, hint = choose_correlation(grouping, inner, time, response)
        why = [*choice.notes, *([f"UNSURE: {choice.doubt}"] if choice.doubt else [])]
        notes = {**choices.notes, "response": why, "correlation": [hint], **shape.notes}
        notes.update({key: [*notes.get(key, ()), *more] for key, more in layout.notes.items()})
        draft = Draft(
            data=data,
            read=reading.written.get("read", {}),
            imputation=layout.imputation,
            where=layout.where,
            stack=shape.stack,
            is_stacked=shape.is_stacked,
            cluster=grouping.columns,
            time=time,
            response=response,
            outcome=describe_outcome(response),
            terms=terms,
            left_out={profile: f"{reason}." for profile, reason in left_out.items()},
            columns=choices.columns,
            factors=layout.factors,
            term_levels=layout.levels,
            correlation=correlation,
            notes=notes,
        )
        yield draft, choice
