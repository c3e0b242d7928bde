"""Warnings, notes and progress, on their way from deep code to whoever is listening.

A warning belongs to the result; a note or a progress tick is only for the person watching.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Listener:
    """Hears notes and progress. This one ignores them; the command line has one that shows them."""

    def note(self, message: str) -> None:
        """Hear a remark that is no part of the result."""

    def progress(self, task: str, done: int, total: int | None) -> None:
        """Hear that `done` steps of `task` are finished."""


_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def warn(message: str) -> None:
    found = _warnings.get()
    if found is not None and message not in found:
        found.append(message)


def note(message: str) -> None:
    if listener := _listener.get():
        listener.note(message)


def progress(task: str, done: int, total: int | None = None) -> None:
    if listener := _listener.get():
        listener.progress(task, done, total)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather the warnings raised inside the block, and keep them from any outer collector."""
    found: list[str] = []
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
