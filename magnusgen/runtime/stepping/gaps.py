"""The transitions over many gaps and parameter values, as the kernels give them."""

import threading
from dataclasses import dataclass

import numpy as np

from magnusgen.runtime import abi, failures, tasks
from magnusgen.runtime.abi import Array
from magnusgen.runtime.arguments import require_memory
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.references import by_reference
from magnusgen.runtime.stepping import adaptive, fixed, pieces
from magnusgen.runtime.stepping.workspace import INTERVAL, TRIPLE, Workspace, allocate

EXPOSURE, GROWTH, REACH, REACH_TIME, INDEFINITE, INDEFINITE_TIME = range(6)  # columns of the notes


@dataclass(frozen=True)
class Gaps:
    """Intervals of time, each cut into `counts` fixed steps, or integrated accurately if 0."""

    starts: Array
    ends: Array
    counts: Array

    @property
    def any_fixed(self) -> bool:
        return bool(np.count_nonzero(self.counts))

    def __getitem__(self, chosen: Array) -> "Gaps":
        return Gaps(self.starts[chosen], self.ends[chosen], self.counts[chosen])


@entry
def _fill(
    models: Array, p: Array, work: Workspace, values: Array, starts: Array, ends: Array,
    counts: Array, first: int, last: int, out: Array, notes: Array,
) -> tuple[int, int]:  # fmt: skip
    work = by_reference(work)
    model, state = models[0], work.state[0]
    for item in range(first, last):
        row, gap = item // len(starts), item % len(starts)
        for i in range(values.shape[1]):
            p[i] = values[row, i]
        state.exposure = state.growth = state.reach = state.indefinite = 0.0
        t0, t1, triple = starts[gap], ends[gap], out[row, gap]
        if counts[gap]:
            status = call_for_status(model.fixed_gap, (model, p, work, t0, t1, counts[gap], triple))
        else:
            status = call_for_status(model.accurate_gap, (model, p, work, t0, t1, triple))
        status = status or adaptive.spend(work, 0.0, 1.0, t0)
        if status:
            return status, item
        note = notes[row, gap]
        note[EXPOSURE], note[GROWTH] = state.exposure, state.growth
        note[REACH], note[REACH_TIME] = state.reach, state.reach_time
        note[INDEFINITE], note[INDEFINITE_TIME] = state.indefinite, state.indefinite_time
    return abi.DONE, last


def link(model: Model, with_fixed: bool) -> None:
    """Compile what transitions need, if it has not been yet."""
    if not model.record["accurate_gap"][0]:
        model.link("coefficients", "noise", "noise_rate")
        pieces.link(model)
        if model.jumps and model.noise == "C":
            model.link_kernel("add_jump", adaptive.add_jump, (*INTERVAL, TRIPLE))
        gap = adaptive.constant_gap if model.constant else adaptive.accurate_gap
        model.link_kernel("accurate_gap", gap, (*INTERVAL, TRIPLE))
    if with_fixed and not model.record["fixed_gap"][0]:
        if model.method == "magnus":
            model.link("basis", "integrals", "omega1", "omega2")
            model.link_kernel("magnus_exponent", fixed.magnus_exponent, (*INTERVAL, TRIPLE))
        model.link_kernel("fixed_gap", fixed.fixed_gap, (*INTERVAL, abi.INT, TRIPLE))


class _Kept(threading.local):
    model: Model | None = None
    work: Workspace


_KEPT = _Kept()


def _workspace(model: Model, stop: Array | None, with_fixed: bool) -> Workspace:
    """On the caller's thread the last one serves again, as a quick call is mostly overhead."""
    if stop is not None:
        return allocate(model.record[0], stop, with_fixed)
    if _KEPT.model is not model or (with_fixed and not _KEPT.work.panel.size):
        _KEPT.work, _KEPT.model = allocate(model.record[0], tasks.stop_flag(), with_fixed), model
    _KEPT.work.state.fill(0)
    return _KEPT.work


def compute(
    model: Model, values: Array, gaps: Gaps, rtol: float, stop: Array | None, jitter: float = 0.0
) -> tuple[Array, Array]:
    """Start on this thread, and move to a pool if it takes long, unless `stop` comes from one."""
    size, with_fixed = int(model.record["size"][0]), gaps.any_fixed
    link(model, with_fixed)
    shape = (len(values), len(gaps.starts), 2 * size + 1, size)
    require_memory(shape, "the transitions", "ask for fewer times, or use a Field")
    out, notes = np.empty(shape), np.empty((*shape[:2], 6))

    def run(items: range, flag: Array | None, budget: float = np.inf) -> int:
        p, work = model.defaults.copy(), _workspace(model, flag, with_fixed)
        state = work.state[0]
        state["rtol"], state["jitter"], state["budget"] = rtol, jitter, budget
        status, item = _fill(
            model.record, p, work, values, gaps.starts, gaps.ends, gaps.counts,
            items.start, items.stop, out, notes,
        )  # fmt: skip
        if status > abi.OVER_BUDGET:
            raise failures.failure(status, state["time"], model, p, state["value"])
        return int(item)

    total = shape[0] * shape[1]
    if stop is not None:
        run(range(total), stop)
        return out, notes
    done = run(range(total), None, 2e4 / (2 + size) ** 1.5) if size <= 64 else 0
    if done < total:
        threads = tasks.default_threads() if size <= 64 else 1  # Beyond that, BLAS has its own.
        share = -(-(total - done) // (16 * threads))
        parts = (range(i, min(i + share, total)) for i in range(done, total, share))
        tasks.on_threads(run, parts, threads)
    return out, notes
