"""The one transition engine: every gap of a plan, for every row of parameter values."""

from dataclasses import dataclass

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
from magnusgen.runtime.transitions.exponential import constant_gap
from magnusgen.runtime.transitions.fixed import exponent
from magnusgen.runtime.transitions.fixed.gap import fixed_gap
from magnusgen.runtime.transitions.radau.balance import add_jump
from magnusgen.runtime.transitions.radau.gap import radau_gap


@dataclass(frozen=True)
class Request:
    model: Model
    values: Array
    gaps: Gaps
    rtol: float
    stop: Array | None = None  # the flag of the pool that this already runs on
    jitter: float = 0.0

    @property
    def stopped(self) -> bool:
        return self.stop is not None and bool(self.stop[0])


@entry
def _fill(
    job: Job, values: Array, gaps: Gaps, first: int, last: int, found: Array, notes: Array
) -> tuple[int, int]:
    job, out = by_reference(job), view(Transition, found)
    for item in range(first, last):
        row, gap = divmod(item, len(gaps.starts))
        for i in range(values.shape[1]):
            job.p[i] = values[row, i]
        t0, t1, count, note = gaps.starts[gap], gaps.ends[gap], gaps.counts[gap], notes[row, gap]
        if count:
            status = call_for_status(job.model.fixed_gap, (job, t0, t1, count, out[item], note))
        else:
            status = call_for_status(job.model.accurate_gap, (job, t0, t1, out[item], note))
        status = status or spend(job, 0.0, 1.0, t0)
        if status:
            return status, item
    return abi.DONE, last


def link(model: Model, with_fixed: bool) -> None:
    """Compile what transitions need, if it has not been yet."""
    if not model.linked.accurate_gap:
        model.link("coefficients", "noise", "noise_rate")
        pieces.link(model)
        if model.jumps and model.noise == "C":
            model.link(add_jump=add_jump)
        model.link(accurate_gap=constant_gap if model.constant else radau_gap)
    if with_fixed and not model.linked.fixed_gap:
        if model.method == "magnus":
            model.link("basis", "integrals", "omega1", "omega2")
            model.link(magnus_exponent=exponent.kernel_for(model))
        model.link(fixed_gap=fixed_gap)


def compute(request: Request) -> tuple[Transition, Array]:
    """The transitions and their `Notes`. Work that takes long moves from this thread to a pool."""
    model, gaps, size = request.model, request.gaps, request.model.size
    stack = len(request.values), len(gaps.starts)
    total = stack[0] * stack[1]
    # The kernels' scratch is about as large as 40 transitions.
    tasks.require_memory(
        (total + 40, 2 * size, size), "the transitions", "ask for fewer times, or use a Field"
    )
    link(model, gaps.any_fixed)
    found, notes = Transition.zeros(size, *stack), np.zeros(stack, Notes.dtype)

    def run(items: range, stop: Array | None, budget: float = np.inf) -> int:
        job = model.job(model.defaults.copy(), stop, request.rtol)
        job.run.jitter, job.run.budget = request.jitter, budget
        status, item = _fill(
            job, request.values, gaps, items.start, items.stop, found.values, notes
        )
        failures.require_success(status, model, job)
        return item

    if request.stop is not None:
        run(range(total), request.stop)
        return found, notes
    done = run(range(total), None, 2e4 / (2 + size) ** 1.5) if size <= 64 else 0
    if done < total:
        notes.flat[done] = 0
        threads = tasks.default_threads() if size <= 64 else 1  # Beyond that, BLAS has its own.
        share = -(-(total - done) // (16 * threads))
        parts = (range(i, min(i + share, total)) for i in range(done, total, share))
        tasks.on_threads(run, parts, threads)
    return found, notes
