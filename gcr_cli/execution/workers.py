"""Where work runs: batches on threads, and replicates on processes or a Dask cluster.

Results always come back in order, and BLAS always has one thread, so the choice changes no result.
"""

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
        results: list[Outcome] = []
        notices.progress(task, 0, len(items))
        for result in self._distribute(function, items):
            results.append(result)
            notices.progress(task, len(results), len(items))
        return results

    def each_on(
        self, shards: Parts[Any], task: str, function: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """`replicates` for work on these shards. If they are on Dask workers, each item in turn uses them all."""
        if isinstance(shards, LocalParts):
            yield from self.replicates(task, function, items)
            return
        for done, item in enumerate(items):
            notices.progress(task, done, len(items))
            yield function(item)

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
