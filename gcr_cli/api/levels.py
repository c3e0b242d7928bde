"""Reads the levels that --at and --change-from name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gcr_cli.api.call import listed
from gcr_cli.errors import InputError

Levels = Mapping[str, object] | str | Sequence[str] | None


def read_at(
    given: Levels, form: str = "--at '{}' must have the form COL=V1,V2, as in --at age=30,50."
) -> dict[str, list[str]]:
    """The values of each column as text, from COL=V1,V2 texts or from a mapping to a value or several."""
    if isinstance(given, Mapping):
        return {str(name): [str(value) for value in np.ravel(np.array(entry, object))] for name, entry in given.items()}
    found: dict[str, list[str]] = {}
    for text in listed(given):
        name, equals, values = str(text).partition("=")
        if not equals:
            raise InputError(form.format(text))
        found.setdefault(name.strip(), []).append(values)
    return found


def read_change_from(given: Levels) -> tuple[str, str] | None:
    form = "--change-from '{}' must name one level of one column, as in --change-from visit=Baseline."
    found = [(name, level) for name, levels in read_at(given, form).items() for level in levels]
    if len(found) > 1:
        raise InputError(form.format(given))
    return found[0] if found else None
