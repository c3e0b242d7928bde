"""Worker processes on this machine, which end when this process does."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from gcr_cli.errors import InputError
from gcr_cli.execution.settings import isolated

PARENT_SECONDS = 0.5  # between a worker's looks at whether its parent lives


def on_processes(function: Callable[[Any], Any], items: Sequence[Any], jobs: int) -> Iterator[Any]:
    """The function's result for each item, in order. Workers never see a Ctrl-C: this process ends them."""
    results, usual_hook = None, threading.excepthook
    threading.excepthook = partial(_unless_cancelled_task, usual_hook)
    try:
        with _deferring_signals():
            from joblib import Parallel, delayed

            with _blocking_sigint():
                pool = Parallel(min(jobs, len(items)), return_as="generator", max_nbytes=None)
                results = pool(delayed(_work)(os.getpid(), function, item) for item in items)
        for result in results:  # noqa: UP028 (`yield from` would close `results` before the block below does)
            yield result
    except BrokenExecutor as error:
        if type(error).__name__ != "TerminatedWorkerError":  # joblib does not export it
            raise
        raise InputError(
            "A worker process was killed from outside, as the system does when memory runs out.",
            "Run the command again; a lower --jobs needs less memory.",
        ) from None
    finally:
        if results is not None:
            with _deferring_signals(), warnings.catch_warnings(action="ignore"):  # joblib warns of cancelled tasks
                results.close()
        threading.excepthook = usual_hook


def _unless_cancelled_task(report: Callable[[Any], object], failure: Any) -> None:
    """If a pool ends before it has handed out its first tasks, loky's manager thread fails to find them."""
    if failure.exc_type is not KeyError or failure.thread.name != "ExecutorManagerThread":
        report(failure)


@contextmanager
def _deferring_signals() -> Iterator[None]:
    """Handle SIGINT and SIGTERM only after the block. An exception halfway through a spawn would strand the child."""
    received: list[int] = []

    def deliver() -> None:
        for number in dict.fromkeys(received):
            signal.raise_signal(number)

    with ExitStack() as stack:
        stack.callback(deliver)
        if threading.current_thread() is threading.main_thread():  # no other runs handlers
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    stack.callback(signal.signal, number, handler)
                    signal.signal(number, lambda number, _: received.append(number))
        yield


@contextmanager
def _blocking_sigint() -> Iterator[None]:
    """Processes and threads that start inside the block inherit a mask that blocks SIGINT, and keep it."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    from multiprocessing import resource_tracker

    from joblib.externals.loky.backend import resource_tracker as loky_tracker

    # Starting a tracker unblocks SIGINT, so both must be running beforehand.
    resource_tracker.ensure_running()
    loky_tracker.ensure_running()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _work(parent: int, function: Callable[[Any], Any], item: Any) -> Any:
    if os.getppid() == parent:  # joblib may also run it in the parent itself
        _end_with(parent)
    return isolated(function, item)


@cache
def _end_with(parent: int) -> None:
    """Exit this worker once its parent is gone, since a parent that is killed outright cannot end it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(PARENT_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
