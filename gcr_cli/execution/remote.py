"""Functions for processes that may have another gcr, or none.

Each is an inner function that names nothing of this module, so that it is pickled whole and not as a name to import.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from gcr_cli.execution.settings import isolated

UNFIT = "Unfit for gcr"  # the first argument of an ImportError whose second says what is wrong with the worker


def worker_check(version: str) -> Callable[[], str | None]:
    """A function that says what is wrong with the gcr of its process, if anything is."""

    def check() -> str | None:
        import importlib

        try:
            found = importlib.import_module("gcr_cli").__version__
            if found != version:
                return f"has gcr {found}, and this is gcr {version}, so its results could differ"
            importlib.import_module("gcr_cli.api.verbs")
        except Exception as error:
            return f"cannot import gcr ({type(error).__name__}: {error})"
        return None

    return check


def with_version_check(function: Callable[..., Any], version: str) -> Callable[..., Any]:
    """`function` as bytes, which only a worker with this version of gcr opens.

    So no worker computes with another version, whenever it joins; and the scheduler needs no gcr.
    """
    import cloudpickle

    content, check, mark = cloudpickle.dumps(partial(isolated, function)), worker_check(version), UNFIT

    def gcr(*arguments: Any) -> Any:
        import pickle

        if problem := check():
            from distributed import get_worker

            raise ImportError(mark, f"{get_worker().address} {problem}")
        return pickle.loads(content)(*arguments)

    return gcr


def import_check(module: str) -> Callable[[], str | None]:
    def check() -> str | None:
        import importlib

        try:
            importlib.import_module(module)
        except Exception as error:
            return str(error.__cause__ or error).splitlines()[0]
        return None

    return check


def cluster_state() -> Callable[[Any], dict[str, Any]]:
    """For the scheduler: each worker's threads and bytes of memory, how many have work, the paused, and all events."""

    def state(dask_scheduler: Any) -> dict[str, Any]:
        return {
            "workers": {
                address: (worker.nthreads, worker.memory_limit) for address, worker in dask_scheduler.workers.items()
            },
            "working": sum(bool(worker.processing) for worker in dask_scheduler.running),
            "paused": sorted(
                worker.address for worker in dask_scheduler.workers.values() if worker.status.name == "paused"
            ),
            "events": dask_scheduler.transition_counter,
        }

    return state
