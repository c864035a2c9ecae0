"""The threads that a call was given, and BLAS's share of them."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

Pool = Any  # a concurrent.futures.Executor, or a Client of Dask, which is optional

_LARGEST_WITHOUT_BLAS_THREADS = 16  # states; BLAS starts no threads for products this small
BLAS_THREADS_FROM = 512  # states, from which one product is long enough to share among threads


@dataclass(frozen=True)
class Resources:
    """Where a call runs, and whether it shows progress."""

    threads: int
    progress: bool | None
    executor: Pool | None


_CURRENT: ContextVar[Resources | None] = ContextVar("resources", default=None)
current_resources = _CURRENT.get


def default_threads() -> int:
    """Return the threads that the call was given, or else the processors that it may run on."""
    given = current_resources()
    if given:
        return given.threads
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class limited_to:
    """Hold a call on a system of that size to these resources, within a `with` block."""

    def __init__(self, resources: Resources, size: int) -> None:
        self._resources = resources
        self._blas = bounded_blas(size)

    def __enter__(self) -> None:
        self._token = _CURRENT.set(self._resources)
        self._blas.__enter__()

    def __exit__(self, *exception: Any) -> None:
        self._blas.__exit__(*exception)
        _CURRENT.reset(self._token)


class _BlasLimit:
    """BLAS's threads belong to the process, so of calls that overlap the first one sets them."""

    lock = threading.Lock()
    users = 0
    restore: Callable[[], object]


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def bounded_blas(size: int) -> AbstractContextManager:
    """Hold BLAS to one thread, unless the system is so large that each product is long.

    Its threads spin while they wait for each other, which is ruinous on a busy machine.
    """
    return nullcontext() if size <= _LARGEST_WITHOUT_BLAS_THREADS else _blas_held(size)


@contextmanager
def _blas_held(size: int) -> Iterator[None]:
    with _BlasLimit.lock:
        if not _BlasLimit.users:
            threads = default_threads() if size >= BLAS_THREADS_FROM else 1
            _BlasLimit.restore = _blas_libraries().limit(limits=threads).restore_original_limits
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users:
                _BlasLimit.restore()
