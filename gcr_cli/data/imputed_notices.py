"""What m imputations have to say, said once."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from gcr_cli import notices
from gcr_cli.errors import InputError

Outcome = TypeVar("Outcome")
MOST_NAMED = 6
OPENING_WORDS = 4  # tell which warning it is; the rest may name another level or cluster in each imputation
# A figure in a sentence, as opposed to the digits of a name such as x1, alpha[2] or '3'.
_FIGURE = re.compile(r"(?<![\w'\[.])-?\d[\d.,]*(?:e[-+]?\d+)?")


def named(numbers: Sequence[int]) -> str:
    """As "imputation 3" or "imputations 3, 5 and 7"."""
    *first, last = map(str, numbers)
    if len(numbers) > MOST_NAMED:
        first, last = first[: MOST_NAMED - 1], f"{len(numbers) - MOST_NAMED + 1:,} more"
    return f"imputations {', '.join(first)} and {last}" if first else f"imputation {last}"


def warn_once(heard: Mapping[int, Sequence[str]]) -> None:
    """Each imputation's warnings. Those that differ only in their details are one, in the first one's words."""
    groups: dict[tuple[str, int], dict[int, str]] = {}
    for number, messages in heard.items():
        seen: Counter[str] = Counter()
        for message in messages:
            shape = " ".join(_FIGURE.sub("#", message).split()[:OPENING_WORDS])
            groups.setdefault((shape, seen[shape]), {})[number] = message
            seen[shape] += 1
    for group in groups.values():
        (first, message), alike = next(iter(group.items())), len(set(group.values())) == 1
        if alike and len(group) == len(heard):
            notices.warn(message)
            continue
        where = "every imputation" if len(group) == len(heard) else f"{named(list(group))} of {len(heard)}"
        notices.warn(f"In {where}{'' if alike else f' (the details are those of number {first})'}: {message}")


def for_each(numbers: Sequence[int], work: Callable[[int], Outcome]) -> list[Outcome]:
    """`work` for each imputation in turn, in this process."""
    results, heard = [], {}
    try:
        for number in numbers:
            with notices.collecting() as heard[number]:
                results.append(work(number))
    except InputError as error:
        if results:  # or else it most likely holds for all
            error.args = (f"In imputation {numbers[len(results)]}: {error}",)
        raise
    finally:
        warn_once(heard)
    return results
