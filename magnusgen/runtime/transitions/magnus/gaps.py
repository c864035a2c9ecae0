"""Crossing gaps in lanes. A long one is cut into parts, which then fill the lanes and the threads.

How a gap is cut depends on that gap alone, and so does its result.
"""

import numpy as np

from magnusgen.runtime.call import tasks
from magnusgen.runtime.model.abi import Notes, Transition, stop_flag
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.model.traceable import Traceable, link_tables
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, flat, scratch, writable
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.packed import new, view
from magnusgen.runtime.native.tracing.compiling import traced
from magnusgen.runtime.native.tracing.memory import Fields, Memory
from magnusgen.runtime.native.tracing.values import WIDTH
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.transitions.exponential import compose
from magnusgen.runtime.transitions.magnus import accurate, fixed
from magnusgen.runtime.transitions.magnus.march import Task, Unfinished, march, search
from magnusgen.runtime.transitions.magnus.state import ARGUMENTS, Frame
from magnusgen.runtime.transitions.request import Request

_STATES, _FEATURES = 6, 24  # Past these, the traced code takes too long to compile.
_PATIENCE = 256  # steps, after which a gap is cut
_PART, _MOST_PARTS = 128, 256  # The first is in steps.
_AT_ONCE = 2**16  # parts
_NONE = np.empty(0)


def suits(model: Model, with_fixed: bool) -> bool:
    if not model.branchless or model.size > _STATES or sum(model.features.values()) > _FEATURES:
        return False
    if model.jumps and "C" in model.varying:  # A jump of C is a burst of noise.
        return False
    return not with_fixed or not (model.fixed_only or model.terms > 2)


def _step(facts: tuple[Traceable, bool], state: Fields, linked: Fields, *memory: Memory) -> None:
    model, with_fixed = facts
    step = (
        fixed.exponentiate
        if model.constant
        else fixed.take_step
        if with_fixed
        else accurate.try_step
    )
    step(Frame.of(model, state, linked, *memory))


def _linked_step(model: Model, with_fixed: bool) -> int:
    name = "fixed_lanes" if with_fixed else "accurate_lanes"
    if not getattr(model.linked, name):
        link_tables(model)
        if model.jumps and not with_fixed:
            pieces.link(model)
            model.link(search=search)
        setattr(model.linked, name, traced(_step, (Traceable.of(model), with_fixed), ARGUMENTS))
    return getattr(model.linked, name)


def _run(request: Request, task: Task) -> Array:
    """All items, first on this thread while a budget of steps lasts. Returns the unfinished."""
    model, total = request.model, len(task.notes)

    def run(items: range, stop: Array, budget: float = np.inf) -> tuple[int, Array]:
        left = np.empty(len(items), Unfinished.dtype)
        own = task._replace(p=task.p.copy()) if model.jumps else task
        done, count = march(model.linked, own, items.start, items.stop, budget, left, stop)
        return done, left[:count]

    if request.stop is not None:
        return run(range(total), request.stop)[1]
    budget = 1e5 / (2 + model.size) ** 3
    budget *= total < budget * WIDTH
    done, left = (
        run(range(total), stop_flag(), budget) if budget else (0, np.empty(0, Unfinished.dtype))
    )
    if done == total:
        return left
    threads, lists = tasks.default_threads(), [left]
    share = -(-(total - done) // (8 * threads * WIDTH)) * WIDTH
    parts = (range(i, min(i + share, total)) for i in range(done, total, share))
    tasks.on_threads(run, parts, threads, lambda outcome: lists.append(outcome[1]))
    return np.concatenate(lists)


@entry
def _join(found: Array, notes: Array, items: Array, parts: Array, their_notes: Array) -> None:
    """Put before each item's transition its row of parts."""
    totals, steps = view(Transition, found), view(Transition, parts)
    n = totals.n
    joined, errors, carried = new(Transition, n, 1), scratch(n, n), scratch(n, n)
    for row in range(len(items)):
        total, note = totals[items[row]], notes[items[row]]
        la.clear(errors)
        for k in range(parts.shape[1] - 1, -1, -1):
            part, size = their_notes[row, k], 0.0
            for i in range(total.n):
                size = max(size, abs(total.S[i, i]))
            note.growth = max(note.growth, part.growth * max(size, 1.0))
            note.exposure += part.exposure
            for i in range(n * n):  # as in `accurate._probe`
                flat(errors)[i] += la.scrambled(k + 1, i) * flat(total.S)[i]
            la.multiply(carried, errors, steps[row, k].S)
            errors, carried = carried, errors
            for i in range(n):
                note.growth = max(note.growth, abs(errors[i, i]) / parts.shape[1] ** 0.5)
            la.assign(joined.values, 1.0, steps[row, k].values)
            compose(joined, total)
            la.assign(total.values, 1.0, joined.values)


def _finish(request: Request, task: Task, paused: Array, count: int, found: Transition) -> Array:
    """Cross the rest of the paused gaps in `count` parts each. Returns the refused items."""
    items = paused["item"].copy()
    rows, gaps = np.divmod(items, task.starts.shape[1])
    at = rows % len(task.starts), gaps
    t0, t1, t, h = task.starts[at], task.ends[at], paused["t"], paused["h"]
    shares = np.arange(count + 1) / count
    if request.gaps.any_fixed:
        marks = np.round(np.outer(task.counts[at] - _PATIENCE, shares))
        edges, counts = t0[:, None] + marks * h[:, None], np.diff(marks).astype(np.int64)
    else:
        edges = t0[:, None] + np.outer(t - t0, shares)
        counts = np.zeros((len(items), count), np.int64)
    edges[:, -1] = t
    parts, notes = Transition.zeros(found.n, *counts.shape), np.zeros(counts.shape, Notes.dtype)
    rest = task._replace(
        values=task.values[rows],
        starts=edges[:, :-1].copy(),
        ends=edges[:, 1:].copy(),
        counts=counts,
        spans=t1 - t0,
        found=parts.values.ravel(),
        notes=notes.ravel(),
        patience=np.inf,
    )
    refused = _run(request, rest)["item"] // count
    _join(found.values, task.notes, items, parts.values, notes)
    overflown = ~np.isfinite(found[rows, gaps].values).all((1, 2))
    return np.append(items[refused], items[overflown])


def cross(request: Request, found: Transition, notes: Array) -> Array:
    """Fill in every item that lanes can be trusted with, and return the others, in order."""
    model, gaps, with_fixed = request.model, request.gaps, request.gaps.any_fixed
    starts, ends, counts = gaps.by_row()
    task = Task(
        _linked_step(model, with_fixed),
        writable(request.values),
        model.defaults,
        starts,
        ends,
        counts,
        _NONE,
        found.values.ravel(),
        notes.ravel(),
        request.rtol,
        request.horizon,
        request.jitter,
        float(_PATIENCE),
    )
    left = _run(request, task)
    if np.count_nonzero(left["refused"]) == len(left):
        return np.sort(left["item"])
    refused, paused = [left["item"][left["refused"] > 0]], left[left["refused"] == 0]
    steps = (paused["t"] - starts.ravel()[paused["item"] % starts.size]) / paused["h"]
    counts = 2 ** np.floor(np.log2((steps / _PART).clip(1, _MOST_PARTS))).astype(int)
    for count in np.unique(counts).tolist():
        chosen, most = paused[counts == count], _AT_ONCE // count
        for first in range(0, len(chosen), most):
            refused.append(_finish(request, task, chosen[first : first + most], count, found))
    return np.unique(np.concatenate(refused))
