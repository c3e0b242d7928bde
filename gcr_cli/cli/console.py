"""Standard error: notes, warnings and progress."""

import io
import os
import sys
import time
from typing import Any

from gcr_cli.errors import GcrWarning
from gcr_cli.notices import Listener
from gcr_cli.render.text import visible

QUIET_SECONDS = 0.7  # quicker work shows no progress


class _Lossy(io.FileIO):
    """A stream whose reader may have gone. What it would have said is no reason to lose a result."""

    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError:
            return len(content)


def secure_streams() -> None:
    """Let a run go on where standard error is closed, or becomes so."""
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:  # or the next file to be opened would take the stream's place
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    encoding = sys.stderr.encoding if sys.stderr else "utf-8"
    stream = io.BufferedWriter(_Lossy(2, "w", closefd=False))
    sys.stderr = io.TextIOWrapper(stream, encoding, "backslashreplace", line_buffering=True)


class Console(Listener):
    def __init__(self) -> None:
        self.said: set[str] = set()
        self.codes: list[str] = []  # of the warnings shown
        self.began: float | None = None
        self.display: Any = None
        self.task: str | None = None

    def note(self, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            self.close()
            print(visible(message), file=sys.stderr)

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if isinstance(message, GcrWarning):
            self.codes.append(message.code)
        self.note(f"warning: {message}")

    def progress(self, task: str, done: int, total: int | None) -> None:
        self.began = self.began or time.monotonic()
        if not sys.stderr.isatty() or time.monotonic() - self.began < QUIET_SECONDS:
            return
        if task != self.task:
            from rich import console, progress

            self.close()
            count = progress.MofNCompleteColumn() if total else "step {task.completed}"
            columns: list[Any] = ["{task.description}", progress.BarColumn(), count, progress.TimeElapsedColumn()]
            # Redirected, a stream would no longer pass for a terminal, and the result would come as JSON.
            self.display = progress.Progress(
                *columns,
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self.display.add_task(task, total=total)
            self.display.start()
            self.task = task
        self.display.update(self.display.task_ids[0], completed=done)

    def close(self) -> None:
        if self.display:
            self.display.stop()
        self.display = self.task = None
