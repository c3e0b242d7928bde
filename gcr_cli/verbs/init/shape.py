"""Decides whether a file is long, or is wide and needs `stack`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gcr_cli import notices
from gcr_cli.errors import InputError, listing
from gcr_cli.tables.stack import Stack, stack_table
from gcr_cli.verbs.init import words
from gcr_cli.verbs.init.choices import NONE, Choices, Given
from gcr_cli.verbs.init.cluster import CLEAR
from gcr_cli.verbs.init.profile import Profile, profile_columns
from gcr_cli.verbs.init.wide import Series, find_series

_IN_ORDER = "The stacked columns, in their order above. For lags or ar1, list them under `levels` too."


@dataclass(frozen=True)
class TableShape:
    choices: Choices  # among the long table's columns
    stack: Stack | None = None
    is_stacked: bool = False  # or else `stack` is only offered
    notes: dict[str, list[str]] = field(default_factory=dict)  # comments that replace those of `choices`
    other_series: list[str] = field(default_factory=list)  # columns of other repeated measurements


def choose_shape(choices: Choices) -> TableShape:
    found = find_series([profile for profile in choices.profiles if choices.roles.get(profile) in (None, "response")])
    if not found:
        return TableShape(choices)
    found.sort(key=lambda series: choices.given_response not in series.columns)
    series, given = found[0], choices.given
    ids = [profile for profile in choices.profiles if _is_row_id(profile)]
    stack = series.stack(choices.table.names, with_id=not (ids or given.cluster))
    is_wide = _looks_wide(choices, series)
    if given.ask and not (given.response or given.time):
        notices.note(series.why)
        answer = ""
        while answer not in ("y", "yes", "n", "no"):
            answer = given.ask("Stack them into one response? (yes or no)", "yes" if is_wide else "no").casefold()
        is_wide = answer.startswith("y")
    if is_wide:
        return _stacked(choices, found, stack, given.cluster or ([] if given.ask else [stack.id or ids[0].name]))
    offer = (
        f"{series.why} To model them as one response, uncomment the next line and put {stack.value} for them in `mean`."
    )
    if not given.cluster and not given.ask and not choices.has_plausible_cluster:
        raise InputError(
            f"No column of {choices.table.title} looks like a cluster, but the file may be wide: {series.why}",
            "To stack them, give no --time and no other --response; or name the cluster with --cluster.",
        )
    return TableShape(choices, replace(stack, id=None), notes={"stack": [offer]})


def _is_row_id(profile: Profile) -> bool:
    return profile.is_unique and (profile.is_text or profile.whole) and words.says(profile.name, words.UNIT)


def _looks_wide(choices: Choices, series: Series) -> bool:
    """Whether the series should be stacked.

    It should not if rows already share a clear cluster, or if the user has named a time or another response.
    """
    if choices.given_time or choices.given_response not in (None, *series.columns):
        return False
    if choices.given_response and choices.given_cluster:
        return False
    if choices.given_cluster:
        return all(profile.is_unique for profile in choices.given_cluster)
    return not choices.ranked or choices.ranked[0].score < CLEAR


def _stacked(wide: Choices, found: list[Series], stack: Stack, cluster: Sequence[str]) -> TableShape:
    table = stack_table(wide.table, stack)
    has_time = bool(found[0].stem) and wide.given.time != NONE
    given = Given(stack.value, cluster, stack.name if has_time else NONE, wide.given.ask)
    notes = {
        "stack": [f"The file looks wide: {found[0].why} `stack` gives each its own row."],
        "time": [_IN_ORDER if has_time else "The stacked columns have no order."],
        "response": ["The response is the stacked columns."],
    }
    if len(found) > 1:
        notes["stack"].append(f"Second: {listing((profile.name for profile in found[1].columns), 4)}.")
    if not wide.given.cluster and not wide.given.ask:
        notes["cluster"] = ["Each row of the wide file is one cluster."]
        if wide.has_plausible_cluster:
            second = wide.ranked[0]
            notes["cluster"].append(f"Second, if such rows are related: {second.grouping.title}: {second.describe()}.")
    others = [profile.name for series in found[1:] for profile in series.columns]
    return TableShape(Choices(table, profile_columns(table), given), stack, True, notes, others)
