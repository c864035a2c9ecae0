"""What a call may use: threads or an executor, memory, and the terminal."""

import math
import os
import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from magnusgen.runtime.model.abi import stop_flag
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.waiting import is_watched

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Pool = Any  # a concurrent.futures.Executor, or a Client of Dask, which is optional
_NO_BLAS, _HUGE = 16, 512  # states


@dataclass(frozen=True)
class Resources:
    """Where a call runs, and whether it shows progress."""

    threads: int
    progress: bool | None
    executor: Pool | None


_GIVEN: ContextVar[Resources | None] = ContextVar("resources", default=None)


def default_threads() -> int:
    """As many as the call was given, or else the processors that this process may run on."""
    if given := _GIVEN.get():
        return given.threads
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def limited_to(resources: Resources, size: int) -> Iterator[None]:
    """For the length of a call on a system of that size."""
    token = _GIVEN.set(resources)
    try:
        with bounded_blas(size):
            yield
    finally:
        _GIVEN.reset(token)


class _Blas:
    """Its threads are the process's, so of calls that overlap the first sets them."""

    lock, users = threading.Lock(), 0
    restore: Callable[[], object]

    @staticmethod
    @cache
    def libraries() -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")


@contextmanager
def bounded_blas(size: int) -> Iterator[None]:
    """BLAS's threads spin while they wait for each other, which is ruinous on a busy machine.

    So it has one, and gaps share the rest, unless each product is long.
    """
    if size <= _NO_BLAS:
        yield
        return
    with _Blas.lock:
        if not _Blas.users:
            limit = _Blas.libraries().limit(limits=default_threads() if size >= _HUGE else 1)
            _Blas.restore = limit.restore_original_limits
        _Blas.users += 1
    try:
        yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users:
                _Blas.restore()


def threads_for(size: int, needed: int) -> int:
    """How many gaps to take at once, when each needs so many bytes."""
    fitting = psutil.virtual_memory().available // needed if needed > 2**24 else math.inf
    return 1 if size >= _HUGE else int(max(1, min(default_threads(), fitting)))


def require_memory(shape: tuple[int, ...], what: str, remedy: str | Callable[[float], str]) -> None:
    """Refuse an array of floats that would not fit. A remedy may use the share that would."""
    needed = 8 * math.prod(shape)
    if needed > 2**26 and needed > (free := psutil.virtual_memory().available):
        raise ValueError(
            f"{what} would take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free; "
            + (remedy if isinstance(remedy, str) else remedy(free / needed))
        )


def require_matrices(count: int, n: int, what: str) -> None:
    """The same for n×n matrices, with the size that would fit."""
    require_memory(
        (count, n, n),
        what,
        lambda share: (
            f"about {int(n * share**0.5):,} states would fit, or at most {share:.2g} of the "
            "output times or swept values; ask for fewer, or use a Field"
        ),
    )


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
def progress_bar(
    total: int | None, wanted: bool | None, unit: str = "path"
) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts finished work. By default only long, watched runs show it."""
    if not (is_watched() if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, unit_scale=True, delay=0 if wanted else 1.0) as bar:
        yield bar.update


@contextmanager
def watching(total: int, unit: str, done: Callable[[], float]) -> Iterator[None]:
    """Show the progress of kernels, which cannot report it, by looking at it now and then."""
    wanted = given.progress if (given := _GIVEN.get()) else None
    if not (is_watched() if wanted is None else wanted):
        yield
        return
    ended = threading.Event()

    def follow() -> None:
        shown, last = 0.0, False
        with progress_bar(total, wanted, unit) as advance:
            while not last:
                last, now = ended.wait(0.1), min(done(), total)
                advance(max(now - shown, 0))
                shown = max(now, shown)

    follower = threading.Thread(target=follow, name="magnusgen progress")
    follower.start()
    try:
        yield
    finally:
        ended.set()
        follower.join()
