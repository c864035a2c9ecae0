"""The driver, which hands each lane the next gap when it has finished one."""

from typing import NamedTuple

from magnusgen.runtime.model.abi import Job, JobRef, Linked, Run
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import call, call_for_float
from magnusgen.runtime.native.jit import addressed, entry
from magnusgen.runtime.native.records import Record, by_reference, local, record
from magnusgen.runtime.native.tracing.values import WIDTH
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.transitions.magnus.state import (
    DONE,
    FRESH,
    GOING,
    IDLE,
    NEAR_JUMP,
    REFUSED,
    State,
)


class Task(NamedTuple):
    """An item is a row and a gap. The gaps are one row for all, or one for each."""

    step: int  # the traced step's address
    values: Array
    p: Array
    starts: Array
    ends: Array
    counts: Array
    spans: Array  # for each row, the length of which its gaps are parts; or empty
    found: Array  # flat, as are the next
    notes: Array
    rtol: float
    horizon: float
    jitter: float
    patience: float


@record
class Unfinished(Record):
    item: int
    refused: int
    t: float  # how far back it came
    h: float


@addressed
def search(job: JobRef, t: float, t0: float, h: float) -> float:
    """How far back from t there is no jump, or t if the way is not simple."""
    start, kind = pieces.next_piece(job, t, t0, 16 * h, t - t0)
    return start if kind <= pieces.JUMP else t


@entry
def march(
    model: Linked, task: Task, first: int, last: int, budget: float, left: Array, stop: Array
) -> tuple[int, int]:
    """Take up items while the budget of steps lasts. Returns the next, and the length of `left`."""
    size = model.size * (2 * model.size + 1)
    gaps = task.starts.shape[1]
    parameters = task.values.shape[1]
    state, values, total = local(State), scratch(parameters, WIDTH), scratch(3 * size, WIDTH)
    held, job = scratch(WIDTH), by_reference(Job(model, task.p, local(Run), stop))
    status, unfinished, busy, (row, gap) = state.status, 0, 0, divmod(first, gaps)
    state.rtol, state.horizon = task.rtol, task.horizon
    state.jitter, state.patience = task.jitter, task.patience
    while not stop[0]:
        for i in range(WIDTH):
            if status[i] == NEAR_JUMP:
                for k in range(parameters):
                    task.p[k] = values[k, i]
                state.clear[i] = call_for_float(
                    model.search, (job, state.t[i], state.t0[i], state.h[i])
                )
                status[i] = GOING if state.clear[i] < state.t[i] else REFUSED
            if status[i] >= DONE:
                item = int(held[i])
                for k in range(size):
                    task.found[item * size + k] = total[k, i]
                notes = task.notes[item]
                notes.growth, notes.exposure = state.growth[i], state.exposure[i]
                if status[i] != DONE:
                    rest = left[unfinished]
                    rest.item = item
                    rest.refused = status[i] == REFUSED
                    rest.t = state.t[i]
                    rest.h = state.h[i]
                    unfinished += 1
                status[i], busy = IDLE, busy - 1
            if status[i] == IDLE and first < last and budget > 0:
                at = (row if len(task.starts) > 1 else 0), gap
                t0, t1 = task.starts[at], task.ends[at]
                status[i], state.t0[i], state.t1[i], state.count[i] = FRESH, t0, t1, task.counts[at]
                state.span[i] = task.spans[row] if len(task.spans) else t1 - t0
                for k in range(parameters):
                    values[k, i] = task.values[row, k]
                held[i], first, busy, gap = first, first + 1, busy + 1, gap + 1
                if gap == gaps:
                    row, gap = row + 1, 0
        if not busy:
            break
        call(task.step, (state, model, values, task.p, total))
        budget -= 1.0
    return first, unfinished
