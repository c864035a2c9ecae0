"""The one transition engine: every gap of a plan, for every row of parameter values."""

import numpy as np

from magnusgen.runtime.call import tasks
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import Job, Notes, Transition, spend
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.plan.gaps import Gaps
from magnusgen.runtime.transitions import squaring
from magnusgen.runtime.transitions.exponential import constant_gap
from magnusgen.runtime.transitions.fixed import exponent
from magnusgen.runtime.transitions.fixed.gap import fixed_gap
from magnusgen.runtime.transitions.magnus import gaps as magnus
from magnusgen.runtime.transitions.radau.balance import add_jump
from magnusgen.runtime.transitions.radau.gap import radau_gap
from magnusgen.runtime.transitions.request import Found, Request

_NAMES = {  # of the kernel in lanes, and of the scalar one
    "accurate": ("magnus lanes", "radau"),
    "constant": ("exponential lanes", "exponential"),
    "fixed": ("fixed lanes", "fixed"),
}


@entry
def _fill(
    job: Job, values: Array, gaps: Gaps, items: Array, found: Array, notes: Array
) -> tuple[int, int]:
    """Returns a status, and how many items are done."""
    job, out = by_reference(job), view(Transition, found)
    for done in range(len(items)):
        row, gap = divmod(items[done], gaps.starts.shape[1])
        for i in range(values.shape[1]):
            job.p[i] = values[row, i]
        at = (row if len(gaps.starts) > 1 else 0), gap
        t0, t1, count = gaps.starts[at], gaps.ends[at], gaps.counts[at]
        step, note = out[row, gap], notes[row, gap]
        note.exposure = note.growth = 0.0
        if count:
            status = call_for_status(job.model.fixed_gap, (job, t0, t1, count, step, note))
        else:
            status = call_for_status(job.model.accurate_gap, (job, t0, t1, step, note))
        status = status or spend(job, 0.0, 1.0, t0)
        if status:
            return status, done
    return abi.DONE, len(items)


def link(model: Model, with_fixed: bool) -> None:
    """Compile the scalar kernel for fixed steps, or else the accurate one, if not done yet."""
    if model.linked.fixed_gap if with_fixed else model.linked.accurate_gap:
        return
    model.link("coefficients", "noise", "noise_rate")
    pieces.link(model)
    if with_fixed:
        if model.method == "magnus":
            model.link("basis", "integrals", "omega1", "omega2")
            model.link(magnus_exponent=exponent.kernel_for(model))
        model.link(fixed_gap=fixed_gap)
    else:
        if model.jumps and model.noise == "C":
            model.link(add_jump=add_jump)
        model.link(accurate_gap=constant_gap if model.constant else radau_gap)


def _one_by_one(request: Request, items: Array, found: Transition, notes: Array) -> None:
    """By the scalar kernels. Work that takes long moves from this thread to a pool."""
    model, size = request.model, request.model.size
    link(model, request.gaps.any_fixed)

    def run(items: Array, stop: Array | None, budget: float = np.inf) -> Array:
        job = model.job(model.defaults.copy(), stop, request.rtol)
        job.run.jitter, job.run.budget = request.jitter, budget
        status, done = _fill(job, request.values, request.gaps.by_row(), items, found.values, notes)
        failures.require_success(status, model, job)
        if status != abi.UNLINKED:
            return items[done:]
        link(model, with_fixed=False)
        return run(items[done:], stop, budget)

    if request.stop is not None:
        run(items, request.stop)
        return
    if len(rest := run(items, None, 2e4 / (2 + size) ** 1.5) if size <= 64 else items):
        threads = tasks.default_threads() if size <= 64 else 1  # Beyond that, BLAS has its own.
        tasks.on_threads(run, np.array_split(rest, min(len(rest), 16 * threads)), threads)


def compute(request: Request) -> Found:
    return squaring.across_periods(request, _directly) or _directly(request)


def _directly(request: Request) -> Found:
    """In lanes where they can be trusted. A scalar kernel is compiled only for what is left."""
    model, fixed, size = request.model, request.gaps.any_fixed, request.model.size
    stack = len(request.values), request.gaps.starts.shape[-1]
    total = stack[0] * stack[1]
    # The kernels' scratch is about as large as 40 transitions.
    tasks.require_memory(
        (total + 40, 2 * size, size), "the transitions", "ask for fewer times, or use a Field"
    )
    found, notes = Transition.zeros(size, *stack), np.zeros(stack, Notes.dtype)
    in_lanes = total and magnus.suits(model, fixed)
    rest = magnus.cross(request, found, notes) if in_lanes else np.arange(total)
    lanes, scalar = _NAMES["fixed" if fixed else "constant" if model.constant else "accurate"]
    if len(rest) and not request.stopped:
        _one_by_one(request, rest, found, notes)
    return Found(
        found, notes, frozenset([lanes] * (len(rest) < total) + [scalar] * bool(len(rest)))
    )
