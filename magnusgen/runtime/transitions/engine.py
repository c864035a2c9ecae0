"""The one transition engine: every gap of a plan, for every row of parameter values."""

import numpy as np

from magnusgen.runtime.call import tasks
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import Job, Notes, Run, Transition, spend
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
from magnusgen.runtime.transitions.radau.banded import solve_banded
from magnusgen.runtime.transitions.radau.gap import radau_gap
from magnusgen.runtime.transitions.radau.step import ENTRYWISE
from magnusgen.runtime.transitions.request import Found, Request

_SCRATCH = 80  # About as many n×n matrices serve a kernel.
_NAMES = {  # of the kernel in lanes, and of the scalar one
    "accurate": ("magnus lanes", "radau"),
    "constant": ("exponential lanes", "exponential"),
    "fixed": ("fixed lanes", "fixed"),
}


@entry
def _fill(
    job: Job, kernel: int, values: Array, gaps: Gaps, items: Array, found: Array, notes: Array
) -> tuple[int, int]:
    """`kernel` takes the accurate gaps. Returns a status, and how many items are done."""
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
            status = call_for_status(kernel, (job, t0, t1, step, note))
        note.declined = status == abi.DECLINED
        status = (0 if note.declined else status) or spend(job, 0.0, 0.0, t0)
        job.run.gaps += 1
        if status:
            return status, done
    return abi.DONE, len(items)


def _link_routines(model: Model) -> None:
    model.link("coefficients", "noise", "noise_rate")
    pieces.link(model)


def link(model: Model, with_fixed: bool) -> None:
    """Compile the scalar kernel for fixed steps, or else the accurate one, if not done yet."""
    if model.linked.fixed_gap if with_fixed else model.linked.accurate_gap:
        return
    _link_routines(model)
    if with_fixed:
        if model.method == "magnus":
            model.link("basis", "integrals", "omega1", "omega2")
            model.link(magnus_exponent=exponent.kernel_for(model))
        model.link(fixed_gap=fixed_gap)
    else:
        if model.jumps and model.noise == "C":
            model.link(add_jump=add_jump)
        if model.band:
            model.link(solve_banded=solve_banded)
        model.link(accurate_gap=constant_gap if model.constant else radau_gap)


def _one_by_one(request: Request, items: Array, found: Found, kernel: str) -> None:
    """By a scalar kernel, named as in `Linked`. Work that takes long moves to a pool."""
    model, size, runs = request.model, request.model.size, list[Run]()

    def run(items: Array, stop: Array | None, budget: float = np.inf) -> Array:
        job = model.job(model.defaults.copy(), stop, request.rtol)
        job.run.jitter, job.run.budget = request.jitter, budget
        runs.append(job.run)
        arrays = request.values, request.gaps.by_row(), items, found.steps.values, found.notes
        status, done = _fill(job, getattr(model.linked, kernel), *arrays)
        failures.require_success(status, model, job)
        if status != abi.UNLINKED:
            return items[done:]
        link(model, with_fixed=False)
        return run(items[done:], stop, budget)

    if request.stop is not None:
        run(items, request.stop)
    elif len(rest := run(items, None, 2e4 / (2 + size) ** 1.5) if size <= 64 else items):
        runs.clear()
        threads = tasks.threads_for(size, 8 * _SCRATCH * size**2)
        with tasks.watching(len(rest), "gap", lambda: sum(x.gaps + x.progress for x in runs)):
            tasks.on_threads(run, np.array_split(rest, min(len(rest), 16 * threads)), threads)


def compute(request: Request) -> Found:
    with tasks.bounded_blas(request.model.size):
        return squaring.across_periods(request, _directly) or _directly(request)


def _suits_explicit_steps(model: Model) -> bool:
    bursts = model.jumps and model.noise == "C" and not model.fixed_noise  # as a jump of C is
    return model.size > ENTRYWISE and not model.constant and not bursts


def _directly(request: Request) -> Found:
    """Each kernel takes what it can be trusted with. The next is compiled only if any is left."""
    model, fixed, size = request.model, request.gaps.any_fixed, request.model.size
    stack = len(request.values), request.gaps.starts.shape[-1]
    total = stack[0] * stack[1]
    tasks.require_matrices(2 * total + _SCRATCH, size, "the transitions")
    found = Found(Transition.zeros(size, *stack), np.zeros(stack, Notes.dtype), frozenset())
    first, last = _NAMES["fixed" if fixed else "constant" if model.constant else "accurate"]
    rest = np.arange(total)
    if total and magnus.suits(model, fixed):
        rest = magnus.cross(request, found.steps, found.notes)
    elif total and not fixed and _suits_explicit_steps(model):
        from magnusgen.runtime.transitions.explicit.gap import explicit_gap  # It is slow to import.

        _link_routines(model)
        model.link(explicit_gap=explicit_gap)
        _one_by_one(request, rest, found, "explicit_gap")
        first, rest = "explicit", np.flatnonzero(found.notes["declined"])
    if len(rest) and not request.stopped:
        link(model, fixed)
        _one_by_one(request, rest, found, "accurate_gap")
    used = [first] * (len(rest) < total) + [last] * bool(len(rest))
    return found._replace(kernels=frozenset(used))
