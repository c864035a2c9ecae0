"""Running tasks on threads or on an executor, and taking their outcomes in order."""

import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from magnusgen.runtime.module.job import stop_flag
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.limits import Pool

_Task = TypeVar("_Task")
_Outcome = TypeVar("_Outcome")

# Enough tasks are in flight that no worker waits for a slow one, and few enough to bound memory.
TASKS_A_THREAD = 4
_TASKS_A_PROCESS = 2
_FEWEST_DASK_TASKS = 16  # for a cluster that has yet to grow
_ASSUMED_WORKERS = 32  # of an executor that does not say


def is_dask(executor: object) -> bool:
    """Return whether this is a Client of Dask, without importing Dask."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _run_in_order(
    submit: Callable[[_Task], Future[_Outcome]],
    tasks: Iterable[_Task],
    in_flight: int,
    take: Callable[[_Outcome], object],
) -> None:
    """Submit the tasks, at most `in_flight` at once, and pass their outcomes to `take` in order."""
    waiting: deque[Future[_Outcome]] = deque()
    try:
        for task in tasks:
            waiting.append(submit(task))
            if len(waiting) >= in_flight:
                take(waiting[0].result())
                waiting.popleft()
        while waiting:
            take(waiting[0].result())
            waiting.popleft()
    finally:
        for future in waiting:
            future.cancel()


def on_threads(
    work: Callable[[_Task, Array], _Outcome],
    tasks: Iterable[_Task],
    threads: int,
    take: Callable[[_Outcome], object] = lambda outcome: None,
) -> None:
    """Pass each work(task, stop) to `take`, in order.

    The caller's thread only waits, so Ctrl-C reaches it at once; it then raises the flag `stop`,
    which kernels watch. The pool lives for one call, which makes it safe after a fork.
    """
    stop = stop_flag()
    with ThreadPoolExecutor(threads, thread_name_prefix="magnusgen") as pool:
        try:
            in_flight = TASKS_A_THREAD * threads
            _run_in_order(lambda task: pool.submit(work, task, stop), tasks, in_flight, take)
        finally:
            stop[0] = 1


def _on_worker(work: Callable[[_Task, Array], _Outcome], task: _Task) -> _Outcome:
    return work(task, stop_flag())


def on_executor(
    work: Callable[[_Task, Array], _Outcome],
    tasks: Iterable[_Task],
    executor: Pool,
    take: Callable[[_Outcome], object],
) -> None:
    """Pass each work(task, stop) to `take`, in order. The work and the tasks must pickle."""
    if is_dask(executor):
        # As a task rather than scattered data, the work survives the loss of a worker.
        shared_work = executor.submit(pickle.loads, pickle.dumps(work), pure=False)
        submit = partial(executor.submit, _on_worker, shared_work, pure=False)
        in_flight = max(TASKS_A_THREAD * sum(executor.nthreads().values()), _FEWEST_DASK_TASKS)
    else:
        submit = partial(executor.submit, _on_worker, work)
        in_flight = _TASKS_A_PROCESS * getattr(executor, "_max_workers", _ASSUMED_WORKERS)
    _run_in_order(submit, tasks, in_flight, take)
