"""Worker processes on this machine, which end when this process does."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from functools import cache
from typing import Any

from gcr_cli.errors import InputError
from gcr_cli.execution.settings import isolated

PARENT_SECONDS = 0.5  # between a worker's looks at whether its parent lives


def on_processes(function: Callable[[Any], Any], items: Sequence[Any], jobs: int) -> Iterator[Any]:
    from joblib import Parallel, delayed

    pool = Parallel(min(jobs, len(items)), return_as="generator", max_nbytes=None)
    try:
        yield from pool(delayed(_work)(os.getpid(), function, item) for item in items)
    except BrokenExecutor as error:
        if type(error).__name__ != "TerminatedWorkerError":  # joblib does not export it
            raise
        raise InputError(
            "A worker process was killed from outside, as the system does when memory runs out.",
            "Run the command again; a lower --jobs needs less memory.",
        ) from None


def _work(parent: int, function: Callable[[Any], Any], item: Any) -> Any:
    if os.getppid() == parent:  # joblib may also run it in the parent itself
        _end_with(parent)
    return isolated(function, item)


@cache
def _end_with(parent: int) -> None:
    """A parent that is killed outright cannot end its workers."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(PARENT_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
