"""Where work runs: batches on threads, and replicates on processes or a Dask cluster.

Results always come back in order, and BLAS always has one thread, so the choice changes no result.
"""

import itertools
import operator
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from gcr_cli import notices
from gcr_cli.errors import InputError
from gcr_cli.execution.parts import LocalParts, Parts
from gcr_cli.execution.processes import on_processes
from gcr_cli.execution.scheduler import Connection, connect
from gcr_cli.execution.settings import isolated, numerical_settings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Starting worker processes costs about this long, so less work than this stays in this process.
PROCESS_SECONDS = 2.5
TRIAL_SECONDS = 0.2  # how long to work here before judging that
# With fewer rows than this in a batch, threads would only pass Python's lock back and forth.
THREAD_WORK = 3000


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    connection: Connection | None = None  # to a Dask cluster

    def threads(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        def quietly(item: Item) -> Outcome:
            with np.errstate(all="ignore"):
                return function(item)

        if self.jobs == 1 or len(items) < 2:
            return [quietly(item) for item in items]
        pool = ThreadPoolExecutor(self.jobs)
        try:
            return list(pool.map(quietly, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def replicates(self, task: str, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Run independent refits, with progress under the name `task`."""
        return list(_with_progress(task, self._distribute(function, items), len(items)))

    def each_on(
        self, shards: Parts[Any], task: str, function: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """`replicates` for work on these shards, one result at a time.

        If they are on Dask workers, each item in turn uses them all.
        """
        results = self._distribute(function, items) if isinstance(shards, LocalParts) else map(function, items)
        return _with_progress(task, results, len(items))

    def on_threads(
        self, task: str, function: Callable[[Item], Outcome], items: Sequence[Item], rows: float
    ) -> Iterator[Outcome]:
        """`replicates` for items that are over too soon to start processes for. Each works on about so many `rows`."""

        def quietly(item: Item) -> Outcome:
            with notices.collecting(), notices.listening(None):
                return function(item)

        workers, step = self if rows > THREAD_WORK else Workers(), 2 * self.jobs
        runs = (workers.threads(quietly, items[start : start + step]) for start in range(0, len(items), step))
        return _with_progress(task, itertools.chain.from_iterable(runs), len(items))

    def _distribute(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        if connection := self.connection:
            # As a task, unlike scattered data, the function is rebuilt if its worker dies.
            shared = connection.submit(lambda: lambda at: function(items[at]))
            futures = connection.each(operator.call, [shared] * len(items), range(len(items)))
            yield from (connection.gather([future])[0] for future in futures)
            return
        began = time.perf_counter()
        for done, item in enumerate(items, 1):
            yield isolated(function, item)
            elapsed = time.perf_counter() - began
            if self.jobs > 1 and elapsed > TRIAL_SECONDS and elapsed / done * (len(items) - done) > PROCESS_SECONDS:
                yield from on_processes(function, items[done:], self.jobs)
                return


def _with_progress(task: str, results: Iterator[Outcome], count: int) -> Iterator[Outcome]:
    if count:
        notices.progress(task, 0, count)
    for done, result in enumerate(results, 1):
        notices.progress(task, done, count)
        yield result


@contextmanager
def open_workers(jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {jobs}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with numerical_settings():
        if scheduler is None:
            yield Workers(jobs or cores)
        else:
            with connect(scheduler) as connection:
                yield Workers(jobs or cores, connection)
