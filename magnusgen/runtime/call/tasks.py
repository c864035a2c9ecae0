"""What a call may use: threads or an executor, memory, and the terminal."""

import math
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import psutil

from magnusgen.runtime.model.abi import stop_flag
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.waiting import is_watched

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Pool = Any  # a concurrent.futures.Executor, or a Client of Dask, which is optional
_THREADS = ContextVar("threads", default=0)


def default_threads() -> int:
    """As many as the call was given, or else the processors that this process may run on."""
    if limit := _THREADS.get():
        return limit
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def limited_to(threads: int) -> Iterator[None]:
    token = _THREADS.set(threads)
    try:
        yield
    finally:
        _THREADS.reset(token)


def require_memory(shape: tuple[int, ...], what: str, remedy: str) -> None:
    """Refuse an array of floats that would not fit in free memory."""
    needed = 8 * math.prod(shape)
    if needed > 2**26 and needed > (free := psutil.virtual_memory().available):
        raise ValueError(
            f"{what} would take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free; {remedy}"
        )


@dataclass(frozen=True)
class Resources:
    """Where a sampling call runs, and whether it shows progress."""

    threads: int
    progress: bool | None
    executor: Pool | None


def is_dask(executor: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _drain(
    submit: Callable[[Task], Future[Outcome]],
    tasks: Iterable[Task],
    bound: int,
    take: Callable[[Outcome], object],
) -> None:
    """Take the outcomes in order, with a bounded number of tasks in flight."""
    waiting: deque[Future[Outcome]] = deque()
    try:
        for task in tasks:
            waiting.append(submit(task))
            if len(waiting) >= bound:
                take(waiting[0].result())
                waiting.popleft()
        while waiting:
            take(waiting[0].result())
            waiting.popleft()
    finally:
        for future in waiting:
            future.cancel()


def on_threads(
    work: Callable[[Task, Array], Outcome],
    tasks: Iterable[Task],
    threads: int,
    take: Callable[[Outcome], object] = lambda result: None,
) -> None:
    """Pass each work(task, stop) to `take`, in order.

    The caller's thread only waits, so Ctrl-C reaches it at once; it then raises the flag `stop`,
    which kernels watch. The pool lives for one call, which makes it safe after a fork.
    """
    stop = stop_flag()
    with ThreadPoolExecutor(threads, thread_name_prefix="magnusgen") as pool:
        try:
            _drain(lambda task: pool.submit(work, task, stop), tasks, 4 * threads, take)
        finally:
            stop[0] = 1


def _remotely(work: Callable[[Task, Array], Outcome], task: Task) -> Outcome:
    return work(task, stop_flag())


def on_executor(
    work: Callable[[Task, Array], Outcome],
    tasks: Iterable[Task],
    executor: Pool,
    take: Callable[[Outcome], object],
) -> None:
    """Like `on_threads`, for picklable work."""
    if not is_dask(executor):
        bound = 2 * getattr(executor, "_max_workers", 32)
        _drain(lambda task: executor.submit(_remotely, work, task), tasks, bound, take)
        return
    # As a task rather than scattered data, the shared part survives the loss of a worker.
    shared = executor.submit(pickle.loads, pickle.dumps(work), pure=False)
    bound = max(4 * sum(executor.nthreads().values()), 16)
    _drain(lambda task: executor.submit(_remotely, shared, task, pure=False), tasks, bound, take)


@contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts finished paths. By default only long, watched runs show it."""
    if not (is_watched() if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="path", unit_scale=True, delay=0 if wanted else 1.0) as bar:
        yield bar.update
