"""Where work runs: batches on threads, and replicates on processes or a Dask cluster.

Results always come back in order, and BLAS always has one thread, so the choice changes no result.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from gcr_cli import notices
from gcr_cli.errors import InputError, missing_extra

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Starting worker processes costs about this long, so less work than this stays in this process.
PROCESS_SECONDS = 2.5
TRIAL_SECONDS = 0.2  # how long to work here before judging that
CONNECT_SECONDS = 5
WORKER_SECONDS = 30


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    client: Any = None  # a connected dask.distributed.Client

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
        for result in self._spread(function, items):
            results.append(result)
            notices.progress(task, len(results), len(items))
        return results

    def _spread(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        if self.client is not None:
            # As a task, unlike scattered data, the function is rebuilt if its worker dies.
            shared = self.client.submit(lambda: function, pure=False)
            futures = [self.client.submit(isolated, shared, item, pure=False) for item in items]
            yield from (future.result() for future in futures)
            return
        began = time.perf_counter()
        for done, item in enumerate(items, 1):
            yield isolated(function, item)
            elapsed = time.perf_counter() - began
            if self.jobs > 1 and elapsed > TRIAL_SECONDS and elapsed / done * (len(items) - done) > PROCESS_SECONDS:
                from joblib import Parallel, delayed

                pool = Parallel(min(self.jobs, len(items) - done), return_as="generator", max_nbytes=None)
                yield from pool(delayed(isolated)(function, rest) for rest in items[done:])
                return


def isolated(function: Callable[..., Outcome], *arguments: Any) -> Outcome:
    """Call `function` as a worker would: on one BLAS thread, with nobody listening."""
    with numerical_settings(), notices.collecting(), notices.listening(None):
        return function(*arguments)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large it keeps smaller ones, and a batch's temporaries stop faulting."""
    np.empty(30 << 20, np.uint8)


@contextmanager
def numerical_settings() -> Iterator[None]:
    """One BLAS thread, and no floating-point warnings: results are checked for being finite instead."""
    _keep_freed_memory()
    with _blas().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


@contextmanager
def open_workers(jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {jobs}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with numerical_settings():
        if scheduler is None:
            yield Workers(jobs or cores)
        else:
            with _connect(scheduler) as client:
                yield Workers(jobs or cores, client)


@contextmanager
def _connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"No Dask scheduler answers at '{address}'. Check the address (tcp://HOST:8786), start one "
            "with `dask scheduler`, or leave out --scheduler."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The scheduler has no workers. Start one with `dask worker {address}`.") from None
        try:
            yield client
        except KilledWorker:
            raise InputError(
                "Several Dask workers died on the same task, most likely for lack of memory. Give them "
                "more, or add workers."
            ) from None
