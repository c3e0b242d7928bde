"""The numerical settings that all work runs under, in whichever process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from gcr_cli import notices

Outcome = TypeVar("Outcome")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """Raise glibc's mmap threshold by freeing a large block, so that a batch's temporaries cause no page faults."""
    np.empty(30 << 20, np.uint8)


@contextmanager
def numerical_settings() -> Iterator[None]:
    """One BLAS thread, and no floating-point warnings: results are checked for being finite instead."""
    _keep_freed_memory()
    with _blas().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def isolated(function: Callable[..., Outcome], *arguments: Any) -> Outcome:
    """Call `function` as a worker would: on one BLAS thread, with its warnings and progress discarded."""
    with numerical_settings(), notices.collecting(), notices.listening(None):
        return function(*arguments)
