"""What the reader of a fit should know. Every file in this folder is one check, and is found without being listed.

A check has a `CODE`, a `SUBJECT`, a `RANK` among those of its subject, and a function `check` that returns its
warning or None.
"""

from collections.abc import Collection
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Protocol, cast

from gcr_cli import notices
from gcr_cli.advice.checked_fit import CheckedFit, Subject
from gcr_cli.notices import Notice


class Check(Protocol):
    CODE: str
    SUBJECT: Subject
    RANK: int

    def check(self, fit: CheckedFit) -> Notice | None: ...


@cache
def all_checks() -> list[Check]:
    found = [cast(Check, import_module(f"{__name__}.{module.name}")) for module in iter_modules(__path__)]
    return sorted(found, key=lambda check: (check.SUBJECT, check.RANK))


def run_checks(fit: CheckedFit, subjects: Collection[Subject]) -> None:
    for check in all_checks():
        if check.SUBJECT in subjects and (notice := check.check(fit)):
            notices.give(notice)


def review(fit: CheckedFit) -> None:
    """Give all the warnings that this fit calls for."""
    run_checks(fit, [Subject.DATA])
    if fit.converged:
        fit.predictor.review(fit.clusters)
        run_checks(fit, [Subject.SUPPORT, Subject.ESTIMATE])
