"""Crossing intervals in lanes.

One that takes many steps is paused and cut into subintervals, which then fill the lanes and the
threads. How an interval is cut depends on that interval alone, and so does its result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from magnusgen.runtime.module.in_lanes import link_scalar_calls
from magnusgen.runtime.module.job import stop_flag
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, chunks, writable
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.memory import Memory, TracedRecord
from magnusgen.runtime.native.tracing.trace import WIDTH
from magnusgen.runtime.plan.pieces import link_pieces
from magnusgen.runtime.resources.limits import default_threads
from magnusgen.runtime.resources.parallel import on_threads
from magnusgen.runtime.transitions.magnus.coefficients import LaneModel, StepFacts
from magnusgen.runtime.transitions.magnus.joining import prepend_subintervals
from magnusgen.runtime.transitions.magnus.march import LaneTask, Unfinished, march, search_for_jump
from magnusgen.runtime.transitions.magnus.state import STEP_ARGUMENTS, Frame, NonzeroEntries
from magnusgen.runtime.transitions.request import Answer, Diagnostics, Request

_TRIES_BEFORE_CUTTING = 256
_STEPS_A_SUBINTERVAL = 128  # enough that starting each one's step control costs little
_MOST_SUBINTERVALS = 256  # of one interval
_SUBINTERVALS_AT_ONCE = 2**16  # which bounds their memory

# Starting threads costs about as much as this many steps of the lanes, over (2 + size)³. So a
# small job starts on the caller's thread, and moves only if it needs more.
_THREAD_START_COST = 1e5
_TASKS_A_THREAD = 8  # Intervals differ in cost, so tasks are small enough to even that out.

LaneStep = Callable[[Frame], None]


@dataclass(frozen=True)
class _TracedStep:
    """A step and the facts that it is traced for."""

    name: str
    facts: StepFacts
    step: LaneStep = field(repr=False, compare=False)


def _step(
    which: _TracedStep, state: TracedRecord, record: TracedRecord, values: Memory, *rest: Memory
) -> None:
    """Trace a step, as the function that `march` calls."""
    p, slots = rest
    pattern = PackedTransition(np.array(which.facts.nonzero))
    model = LaneModel(which.facts, record, values, p)
    which.step(Frame(state, model, NonzeroEntries(pattern), slots))


def _address(step: LaneStep, model: Model, fixed_steps: bool) -> int:
    """Compile a step for this model, and all that it calls."""
    if step not in model.traced_addresses:
        link_scalar_calls(model)
        if model.jumps and not fixed_steps:
            link_pieces(model)
            model.link(search_for_jump=search_for_jump)
        which = _TracedStep(step.__name__, StepFacts.of(model), step)
        model.traced_addresses[step] = traced(_step, which, STEP_ARGUMENTS)
    return model.traced_addresses[step]


def _march_all(request: Request, task: LaneTask, items: Array) -> Array:
    """Take the items through the lanes, and return a record of each that is `Unfinished`."""
    model = request.model

    def run(some: Array, stop: Array, budget: float = np.inf) -> tuple[int, Array]:
        unfinished = np.empty(len(some), Unfinished.dtype)
        own = task._replace(p=task.p.copy()) if model.jumps else task  # The search writes to p.
        started, count = march(model.record, own, some, budget, unfinished, stop)
        return started, unfinished[:count]

    if request.stop is not None:
        return run(items, request.stop)[1]
    serial_steps = _THREAD_START_COST / (2 + model.size) ** 3
    started = 0
    records = []
    if len(items) < serial_steps * WIDTH:
        started, unfinished = run(items, stop_flag(), serial_steps)
        if started == len(items):
            return unfinished
        records.append(unfinished)
    threads = default_threads()
    size = math.ceil((len(items) - started) / (_TASKS_A_THREAD * threads * WIDTH)) * WIDTH
    tasks = (items[rows] for rows in chunks(len(items), size, started))
    on_threads(run, tasks, threads, lambda outcome: records.append(outcome[1]))
    return np.concatenate(records)


def _finish_paused(
    request: Request, task: LaneTask, paused: Array, count: int, answer: Answer
) -> Array:
    """Cross the rest of each paused interval in `count` subintervals. Returns items given up."""
    items = paused["item"].copy()
    rows, columns = np.divmod(items, task.starts.shape[1])
    at = rows % len(task.starts), columns
    t0 = task.starts[at]
    shares = np.arange(count + 1) / count
    if request.intervals.has_fixed_steps:
        steps_before = np.round(np.outer(task.counts[at] - _TRIES_BEFORE_CUTTING, shares))
        edges = t0[:, None] + steps_before * paused["h"][:, None]
        counts = np.diff(steps_before).astype(np.int64)
    else:
        edges = t0[:, None] + np.outer(paused["t"] - t0, shares)
        counts = np.zeros((len(items), count), np.int64)
    edges[:, -1] = paused["t"]
    earlier = PackedTransition.zeros(answer.transitions.n, *counts.shape)
    diagnostics = np.zeros(counts.shape, Diagnostics.dtype)
    subintervals = task._replace(
        values=task.values[rows],
        starts=edges[:, :-1].copy(),
        ends=edges[:, 1:].copy(),
        counts=counts,
        durations=task.ends[at] - t0,
        transitions=earlier.values.ravel(),
        diagnostics=diagnostics.ravel(),
        most_tries=np.inf,
    )
    given_up = _march_all(request, subintervals, np.arange(counts.size))["item"] // count
    prepend_subintervals(request.model, answer, items, Answer(earlier, diagnostics))
    overflown = ~np.isfinite(answer.transitions[rows, columns].values).all((1, 2))
    return np.append(items[given_up], items[overflown])


def run_in_lanes(step: LaneStep, request: Request, items: Array, answer: Answer) -> Array:
    """Fill in the items that this step can be trusted with, and return the others, in order."""
    starts, ends, counts = request.intervals.by_row()
    task = LaneTask(
        step=_address(step, request.model, request.intervals.has_fixed_steps),
        values=writable(request.values),
        p=request.model.defaults,
        starts=starts,
        ends=ends,
        counts=counts,
        durations=np.empty(0),
        transitions=answer.transitions.values.ravel(),
        diagnostics=answer.diagnostics.ravel(),
        rtol=request.rtol,
        horizon=request.horizon,
        perturbation=request.perturbation,
        most_tries=float(_TRIES_BEFORE_CUTTING),
    )
    unfinished = _march_all(request, task, items)
    if np.count_nonzero(unfinished["given_up"]) == len(unfinished):
        return np.sort(unfinished["item"])
    given_up = [unfinished["item"][unfinished["given_up"] > 0]]
    paused = unfinished[unfinished["given_up"] == 0]
    steps_left = (paused["t"] - starts.ravel()[paused["item"] % starts.size]) / paused["h"]
    wanted = (steps_left / _STEPS_A_SUBINTERVAL).clip(1, _MOST_SUBINTERVALS)
    cuts = 2 ** np.floor(np.log2(wanted)).astype(int)
    for count in np.unique(cuts).tolist():
        alike = paused[cuts == count]
        for rows in chunks(len(alike), _SUBINTERVALS_AT_ONCE // count):
            given_up.append(_finish_paused(request, task, alike[rows], count, answer))
    return np.unique(np.concatenate(given_up))
