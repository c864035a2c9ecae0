"""Running the kernels that cross one interval at a time, on threads if that takes long."""

import numpy as np

from magnusgen.runtime.module.failures import require_success
from magnusgen.runtime.module.job import Control, Job, count_step, set_parameters
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import DECLINED, DONE, NOT_COMPILED
from magnusgen.runtime.native.arrays import FLOAT_BYTES, Array
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import address_of, entry
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.plan.intervals import Intervals
from magnusgen.runtime.plan.pieces import link_pieces
from magnusgen.runtime.resources.memory import threads_that_fit
from magnusgen.runtime.resources.parallel import on_threads
from magnusgen.runtime.resources.progress import polled_progress
from magnusgen.runtime.transitions.exponential import constant_interval
from magnusgen.runtime.transitions.fixed.exponent import exponent_kernel
from magnusgen.runtime.transitions.fixed.interval import fixed_interval
from magnusgen.runtime.transitions.midsize.interval import series_interval
from magnusgen.runtime.transitions.radau.banded import solve_banded
from magnusgen.runtime.transitions.radau.interval import radau_interval
from magnusgen.runtime.transitions.radau.jumps import add_jump
from magnusgen.runtime.transitions.request import Answer, Request

WORK_MATRICES = 80  # About as many n×n matrices serve one of these kernels.

# Work starts on the caller's thread, where Ctrl-C cannot reach it and no pool has to start. It may
# take this many steps there, over (2 + size)^1.5: some 10 ms, by a fit to Radau's measured cost.
_SERIAL_WORK = 2e4
_LARGEST_SERIAL = 64  # states; beyond, even one step takes that long
_TASKS_A_THREAD = 16  # Intervals differ in cost, so tasks are small enough to even that out.


@entry
def _fill(
    job: Job,
    adaptive_kernel: int,
    values: Array,
    intervals: Intervals,
    items: Array,
    transitions: Array,
    diagnostics: Array,
) -> tuple[int, int]:
    """Find the items' transitions. Returns a status, and how many of the items are done."""
    job = by_reference(job)
    for done in range(len(items)):
        row, column = divmod(items[done], intervals.starts.shape[1])
        set_parameters(job.p, values[row])
        at = min(row, len(intervals.starts) - 1), column
        t0 = intervals.starts[at]
        t1 = intervals.ends[at]
        count = intervals.counts[at]
        out = view(PackedTransition, transitions)[row, column]
        seen = diagnostics[row, column]
        seen.condition = 0.0
        seen.growth = 0.0
        if count:
            status = call_for_status(job.model.fixed_interval, (job, t0, t1, count, out, seen))
        else:
            status = call_for_status(adaptive_kernel, (job, t0, t1, out, seen))
        seen.declined = status == DECLINED
        if status in (DONE, DECLINED):
            status = count_step(job, 0.0, 0.0, t0)
        job.control.intervals_done += 1
        if status:
            return status, done
    return DONE, len(items)


def link_adaptive(model: Model) -> None:
    """Compile the kernel that can cross any interval to a tolerance: exponential, or Radau."""
    if model.record.adaptive_interval:
        return
    model.link_generator()
    link_pieces(model)
    if model.jumps and model.noise == "C":
        model.link(add_jump=add_jump)
    if model.band:
        model.link(solve_banded=solve_banded)
    model.link(adaptive_interval=constant_interval if model.constant else radau_interval)


def link_fixed(model: Model) -> None:
    """Compile the kernel that can take any fixed step."""
    if model.record.fixed_interval:
        return
    model.link_generator()
    link_pieces(model)
    if model.method == "magnus":
        model.link("basis", "integrals", "omega1", "omega2")
        model.link(magnus_exponent=exponent_kernel(model))
    model.link(fixed_interval=fixed_interval)


def run_adaptive(request: Request, items: Array, answer: Answer) -> Array:
    """Fill in all of the items, to the request's tolerance."""
    link_adaptive(request.model)
    return _run(request, items, answer, request.model.record.adaptive_interval)


def run_fixed(request: Request, items: Array, answer: Answer) -> Array:
    """Fill in all of the items, by fixed steps."""
    link_fixed(request.model)
    return _run(request, items, answer, 0)


def run_series(request: Request, items: Array, answer: Answer) -> Array:
    """Fill in the items that steps of a series can cross, and return the others."""
    request.model.link_generator()
    link_pieces(request.model)
    return _run(request, items, answer, address_of(series_interval))


def run_explicit(request: Request, items: Array, answer: Answer) -> Array:
    """Fill in the items that explicit steps can cross, and return the others."""
    # Its tableau comes from scipy.integrate, which is slow to import.
    from magnusgen.runtime.transitions.explicit.interval import explicit_interval

    request.model.link_generator()
    link_pieces(request.model)
    return _run(request, items, answer, address_of(explicit_interval))


def _run(request: Request, items: Array, answer: Answer, adaptive_kernel: int) -> Array:
    """Take the items through a kernel, and return those that it declined."""
    model = request.model
    arrays = request.values, request.intervals.by_row()
    controls: list[Control] = []

    def run(some: Array, stop: Array | None, budget: float = np.inf) -> Array:
        job = model.job(stop=stop, rtol=request.rtol)
        job.control.perturbation = request.perturbation
        job.control.horizon = request.horizon
        job.control.budget = budget
        controls.append(job.control)
        status, done = _fill(
            job, adaptive_kernel, *arrays, some, answer.transitions.values, answer.diagnostics
        )
        require_success(status, model, job)
        if status == NOT_COMPILED:
            link_adaptive(model)
            return run(some[done:], stop, budget)
        return some[done:]

    def intervals_done() -> float:
        return sum(each.intervals_done + each.progress for each in controls)

    rest = items
    if request.stop is not None:
        run(items, request.stop)
        rest = items[:0]
    elif model.size <= _LARGEST_SERIAL:
        rest = run(items, None, _SERIAL_WORK / (2 + model.size) ** 1.5)
    if len(rest):
        controls.clear()
        threads = threads_that_fit(model.size, FLOAT_BYTES * WORK_MATRICES * model.size**2)
        tasks = np.array_split(rest, min(len(rest), _TASKS_A_THREAD * threads))
        with polled_progress(len(rest), "interval", intervals_done):
            on_threads(run, tasks, threads)
    return items[answer.diagnostics["declined"].ravel()[items] > 0]
