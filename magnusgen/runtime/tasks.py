"""Running tasks on threads or an executor, in order, with a bounded number in flight."""

import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from magnusgen.runtime.abi import Array
from magnusgen.runtime.arguments import whole

Submit = Callable[[Any], Any]


def default_threads() -> int:
    """The processors that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def stop_flag() -> Array:
    return np.zeros(1, np.int64)


@dataclass(frozen=True)
class Resources:
    """Where a sampling call runs, and whether it shows progress."""

    threads: int
    progress: bool | None
    executor: Any

    @classmethod
    def checked(cls, threads: Any, progress: Any, executor: Any) -> "Resources":
        if executor is not None and not (isinstance(executor, Executor) or _is_dask(executor)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
                f"not {executor!r:.60}"
            )
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r:.60}")
        count = default_threads() if threads is None else whole(threads, "threads", 1, 10_000)
        return cls(count, progress, executor)


def _is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _drain(submit: Submit, tasks: Iterable[Any], bound: int, take: Callable[[Any], None]) -> None:
    waiting: deque[Any] = deque()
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
    work: Callable[[Any, Array], Any],
    tasks: Iterable[Any],
    threads: int,
    take: Callable[[Any], None] = lambda result: None,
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


def _remotely(work: Callable[[Any, Array], Any], task: Any) -> Any:
    return work(task, stop_flag())


def on_executor(
    work: Callable[[Any, Array], Any],
    tasks: Iterable[Any],
    executor: Any,
    take: Callable[[Any], None],
) -> None:
    """Like `on_threads`, for picklable work."""
    if not _is_dask(executor):
        bound = 2 * getattr(executor, "_max_workers", 32)
        _drain(lambda task: executor.submit(_remotely, work, task), tasks, bound, take)
        return
    # As a task rather than scattered data, the shared part survives the loss of a worker.
    shared = executor.submit(pickle.loads, pickle.dumps(work), pure=False)
    bound = max(4 * sum(executor.nthreads().values()), 16)
    _drain(lambda task: executor.submit(_remotely, shared, task, pure=False), tasks, bound, take)


@contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts finished paths. By default only long, watched runs show it."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="path", unit_scale=True, delay=0 if wanted else 1.0) as bar:
        yield bar.update
