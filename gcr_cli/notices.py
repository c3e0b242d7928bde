"""Warnings, notes and progress, on their way from deep code to whoever is listening.

A warning belongs to the result; a note or a progress tick is only for the person watching.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Notice:
    """A warning. Code reads its `code` and `facts`; its `text` is only for people."""

    code: str
    text: str
    facts: Mapping[str, Any] = field(default_factory=dict, compare=False)


class Listener:
    """Hears notes and progress. This one ignores them; the command line has one that shows them."""

    def note(self, message: str) -> None:
        """Hear a remark that is no part of the result."""

    def progress(self, task: str, done: int, total: int | None) -> None:
        """Hear that `done` steps of `task` are finished."""


_warnings: ContextVar[list[Notice] | None] = ContextVar("warnings", default=None)
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def warn(code: str, text: str, /, **facts: Any) -> None:
    give(Notice(code, text, facts))


def give(*warnings: Notice) -> None:
    """Pass warnings to the collector, which keeps each sentence once."""
    found = _warnings.get()
    if found is not None:
        found[:] = distinct([*found, *warnings])


def distinct(warnings: Iterable[Notice]) -> list[Notice]:
    """The first warning with each text. One that an older fit saved as bare text gives way to its twin with a code."""
    by_text: dict[str, Notice] = {}
    for notice in warnings:
        if notice.text not in by_text or by_text[notice.text].code == "saved-warning":
            by_text[notice.text] = notice
    return list(by_text.values())


def note(message: str) -> None:
    if listener := _listener.get():
        listener.note(message)


def progress(task: str, done: int, total: int | None = None) -> None:
    if listener := _listener.get():
        listener.progress(task, done, total)


@contextmanager
def collecting() -> Iterator[list[Notice]]:
    """Gather the warnings raised inside the block, and keep them from any outer collector."""
    found: list[Notice] = []
    token = _warnings.set(found)
    try:
        yield found
    finally:
        _warnings.reset(token)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
