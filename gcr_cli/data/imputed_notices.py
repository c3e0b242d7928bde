"""Merges the warnings of the imputations, so that each is given once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from gcr_cli import notices
from gcr_cli.errors import InputError, joined
from gcr_cli.notices import Notice

Outcome = TypeVar("Outcome")
MOST_NAMED = 6


def named(numbers: Sequence[int]) -> str:
    """As "imputation 3" or "imputations 3, 5 and 7"."""
    names = list(map(str, numbers))
    if len(names) > MOST_NAMED:
        names = [*names[: MOST_NAMED - 1], f"{len(names) - MOST_NAMED + 1:,} more"]
    return f"imputation{'s' if len(names) > 1 else ''} {joined(names)}"


def warn_once(by_imputation: Mapping[int, Sequence[Notice]]) -> None:
    """Each imputation's warnings. Those with one code are given as one, in the first one's words."""
    groups: dict[tuple[str, int], dict[int, Notice]] = {}
    for number, warnings in by_imputation.items():
        seen: Counter[str] = Counter()
        for notice in warnings:
            groups.setdefault((notice.code, seen[notice.code]), {})[number] = notice
            seen[notice.code] += 1
    for group in groups.values():
        (first, notice), alike = next(iter(group.items())), len(set(group.values())) == 1
        if alike and len(group) == len(by_imputation):
            notices.give(notice)
            continue
        where = (
            "every imputation" if len(group) == len(by_imputation) else f"{named(list(group))} of {len(by_imputation)}"
        )
        text = f"In {where}{'' if alike else f' (the details are those of number {first})'}: {notice.text}"
        notices.give(Notice(notice.code, text, {**notice.facts, "imputations": list(group)}))


def for_each(numbers: Sequence[int], work: Callable[[int], Outcome]) -> list[Outcome]:
    """`work` for each imputation in turn, in this process."""
    results, by_imputation = [], {}
    try:
        for number in numbers:
            with notices.collecting() as by_imputation[number]:
                results.append(work(number))
    except InputError as error:
        if results:  # or else it most likely holds for all
            error.within(f"In imputation {numbers[len(results)]}")
        raise
    finally:
        warn_once(by_imputation)
    return results
