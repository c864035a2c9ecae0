"""The loop around a traced step, which hands each lane a new item when it has finished one."""

from typing import NamedTuple

from magnusgen.runtime.module.job import Control, Job, JobRef, ModelRecord
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_at, call_for_float
from magnusgen.runtime.native.jit import addressed, entry
from magnusgen.runtime.native.records import Record, by_reference, local, record
from magnusgen.runtime.native.tracing.trace import WIDTH
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.plan.pieces import JUMP, SMOOTH, next_piece
from magnusgen.runtime.transitions.magnus.state import (
    AT_JUMP,
    FINISHED,
    GIVEN_UP,
    IDLE,
    RUNNING,
    SLOTS,
    STARTING,
    LaneState,
)

_SEARCHED_STEPS = 16  # how far ahead one search for a jump looks


class LaneTask(NamedTuple):
    """A request as `march` takes it. The intervals have one row for all, or one for each."""

    step: int  # the traced step's address
    values: Array
    p: Array
    starts: Array
    ends: Array
    counts: Array
    durations: Array  # if a row's intervals make up a longer one, its length; else empty
    transitions: Array  # flat
    diagnostics: Array  # flat
    rtol: float
    horizon: float
    perturbation: float
    most_tries: float


@record
class Unfinished(Record):
    """An item that a lane has paused or given up."""

    item: int
    given_up: int
    t: float  # how far back it came
    h: float


@addressed
def search_for_jump(job: JobRef, t: float, t0: float, h: float) -> float:
    """Return how far back from t the coefficients are smooth, or t if the way is singular."""
    start, kind = next_piece(job, t, t0, _SEARCHED_STEPS * h, t - t0)
    return start if kind in (SMOOTH, JUMP) else t


@entry
def march(
    model: ModelRecord, task: LaneTask, items: Array, budget: float, unfinished: Array, stop: Array
) -> tuple[int, int]:
    """Start items while the budget of steps lasts, and step until every lane is idle.

    Returns how many items were started, and how many records were put in `unfinished`.
    """
    size = model.size * (2 * model.size + 1)  # floats in a transition
    parameters = task.values.shape[1]
    values = scratch(parameters, WIDTH)
    slots = scratch(SLOTS * size, WIDTH)
    lane_items = scratch(WIDTH)
    job = by_reference(Job(model, task.p, local(Control), stop))
    state = local(LaneState)
    state.rtol = task.rtol
    state.horizon = task.horizon
    state.perturbation = task.perturbation
    state.most_tries = task.most_tries
    phase = state.phase
    started = 0
    unfinished_count = 0
    busy = 0
    row = 0
    while not stop[0]:
        for lane in range(WIDTH):
            if phase[lane] == AT_JUMP:
                for k in range(parameters):
                    task.p[k] = values[k, lane]
                t = state.t[lane]
                search = (job, t, state.t0[lane], state.h[lane])
                state.smooth_until[lane] = call_for_float(model.search_for_jump, search)
                phase[lane] = RUNNING if state.smooth_until[lane] < t else GIVEN_UP

            if phase[lane] >= FINISHED:  # Hand in the lane's item.
                item = int(lane_items[lane])
                for k in range(size):
                    task.transitions[item * size + k] = slots[k, lane]
                task.diagnostics[item].growth = state.growth[lane]
                task.diagnostics[item].condition = state.condition[lane]
                if phase[lane] != FINISHED:
                    rest = unfinished[unfinished_count]
                    rest.item = item
                    rest.given_up = phase[lane] == GIVEN_UP
                    rest.t = state.t[lane]
                    rest.h = state.h[lane]
                    unfinished_count += 1
                phase[lane] = IDLE
                busy -= 1

            if phase[lane] == IDLE and started < len(items) and budget > 0:  # Start the next.
                item = items[started]
                if item >= (row + 1) * task.starts.shape[1]:  # Items rise, and dividing is slow.
                    row = item // task.starts.shape[1]
                at = min(row, len(task.starts) - 1), item - row * task.starts.shape[1]
                state.t0[lane] = task.starts[at]
                state.t1[lane] = task.ends[at]
                state.count[lane] = task.counts[at]
                if len(task.durations):
                    state.duration[lane] = task.durations[row]
                else:
                    state.duration[lane] = task.ends[at] - task.starts[at]
                for k in range(parameters):
                    values[k, lane] = task.values[row, k]
                phase[lane] = STARTING
                lane_items[lane] = item
                started += 1
                busy += 1
        if not busy:
            break
        call_at(task.step, (state, model, values, task.p, slots))
        budget -= 1.0
    return started, unfinished_count
