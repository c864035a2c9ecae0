"""The transitions over many gaps and parameter values, and the checks on their trustworthiness."""

from dataclasses import dataclass

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime import abi, failures, tasks
from magnusgen.runtime.abi import Array
from magnusgen.runtime.arguments import require_memory
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.stepping import adaptive, fixed
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.workspace import INTERVAL, TRIPLE, Workspace, allocate

_EXPOSURE, _REACH, _REACH_TIME, _INDEFINITE, _INDEFINITE_TIME = range(5)  # columns of the notes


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


@dataclass(frozen=True)
class Transitions:
    triples: Array  # (parameter values, distinct gaps, 2n + 1, n)
    index: Array  # each gap's place among the distinct ones
    exposure: Array  # by how much each triple may have amplified round-off
    doubt: str | None  # why a fixed step should not be trusted
    indefinite: str | None  # why it cannot be sampled


@entry
def _fill(
    models: Array, p: Array, work: Workspace, values: Array, starts: Array, ends: Array,
    counts: Array, first: int, last: int, out: Array, notes: Array,
) -> tuple[int, int]:  # fmt: skip
    model, state = models[0], work.state[0]
    for item in range(first, last):
        row, gap = item // len(starts), item % len(starts)
        for i in range(values.shape[1]):
            p[i] = values[row, i]
        state.exposure = state.reach = state.indefinite = 0.0
        t0, t1, triple = starts[gap], ends[gap], out[row, gap]
        if counts[gap]:
            status = call_for_status(model.fixed_gap, (model, p, work, t0, t1, counts[gap], triple))
        else:
            status = call_for_status(model.accurate_gap, (model, p, work, t0, t1, triple))
        status = status or adaptive.spend(work, 0.0, 1.0, t0)
        if status:
            return status, item
        note = notes[row, gap]
        note[_EXPOSURE], note[_REACH], note[_REACH_TIME] = (
            state.exposure,
            state.reach,
            state.reach_time,
        )
        note[_INDEFINITE], note[_INDEFINITE_TIME] = state.indefinite, state.indefinite_time
    return abi.DONE, last


def link(model: Model, with_fixed: bool) -> None:
    """Compile what transitions need, if it has not been yet."""
    if not model.record["accurate_gap"][0]:
        model.link("coefficients", "noise", "noise_rate", "features")
        gap = adaptive.constant_gap if model.constant else adaptive.accurate_gap
        model.link_kernel("accurate_gap", gap, (*INTERVAL, TRIPLE))
    if with_fixed and not model.record["fixed_gap"][0]:
        if model.method == "magnus":
            model.link("basis", "integrals", "omega1", "omega2")
            model.link_kernel("magnus_exponent", fixed.magnus_exponent, (*INTERVAL, TRIPLE))
        model.link_kernel("fixed_gap", fixed.fixed_gap, (*INTERVAL, abi.INT, TRIPLE))


def _compute(
    model: Model, values: Array, gaps: Gaps, rtol: float, stop: Array | None, jitter: float = 0.0
) -> tuple[Array, Array]:
    """Start on this thread, and move to a pool if it takes long, unless `stop` comes from one."""
    size, with_fixed = int(model.record["size"][0]), gaps.any_fixed
    link(model, with_fixed)
    shape = (len(values), len(gaps.starts), 2 * size + 1, size)
    require_memory(shape, "the transitions", "ask for fewer times, or use a Field")
    out, notes = np.empty(shape), np.empty((*shape[:2], 5))

    def run(items: range, flag: Array, budget: float = np.inf) -> int:
        p, work = model.defaults.copy(), allocate(model.record[0], flag, with_fixed)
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
    done = run(range(total), tasks.stop_flag(), 2e4 / (2 + size) ** 1.5) if size <= 64 else 0
    if done < total:
        threads = tasks.default_threads() if size <= 64 else 1  # Beyond that, BLAS has its own.
        share = -(-(total - done) // (16 * threads))
        parts = (range(i, min(i + share, total)) for i in range(done, total, share))
        tasks.on_threads(run, parts, threads)
    return out, notes


def disagreement(found: Array, truth: Array) -> Array:
    """The relative difference between stacks of triples, in each state's own terms."""
    n = truth.shape[-1]
    s, sigma, b = np.abs(truth[..., :n, :]), truth[..., n:-1, :], np.abs(truth[..., -1, :])
    spread = np.sqrt(np.abs(np.diagonal(sigma, axis1=-2, axis2=-1)))
    spread = spread + 1e-12 * spread.max(-1, keepdims=True)
    size = b + spread + 1e-9 * b.max(-1, keepdims=True)
    # Once noise or forcing has taken over, what little is left of the start does not matter.
    rows = s.max(-1) + np.where(size > 0, 1e-6, 0.0)
    scale = np.concatenate(
        [
            np.broadcast_to(rows[..., None], s.shape),
            spread[..., :, None] * spread[..., None, :],
            size[..., None, :],
        ],
        axis=-2,
    )
    with np.errstate(over="ignore"):
        return (np.abs(found - truth) / (scale + 1e-250)).max((-2, -1))


def _require_conditioned(
    model: Model,
    values: Array,
    gaps: Gaps,
    rtol: float,
    stop: Array | None,
    out: Array,
    notes: Array,
) -> None:
    """Repeat gaps that may amplify round-off with L disturbed in its last bits, and compare."""
    exposed = (notes[..., _EXPOSURE] > 2e-7 / la.EPS) & (gaps.counts == 0)
    if not np.count_nonzero(exposed):
        return
    rows, chosen = np.flatnonzero(exposed.any(1)), np.flatnonzero(exposed.any(0))
    again, _ = _compute(model, values[rows], gaps[chosen], rtol, stop, 2 * la.EPS)
    change = (disagreement(again, out[np.ix_(rows, chosen)]) * exposed[np.ix_(rows, chosen)]).max(0)
    if change.max() > max(3e-6, 100 * rtol) and not (stop is not None and stop[0]):
        worst = chosen[change.argmax()]
        raise IntegrationError(
            f"between t = {gaps.starts[worst]:.9g} and {gaps.ends[worst]:.9g}, rounding L "
            f"to floats alone changes the result by {change.max():.1g}; use states in which the "
            "fast and slow rates do not share entries of L, or shorten the run"
        )


def _doubt(
    model: Model, values: Array, gaps: Gaps, stop: Array | None, out: Array, notes: Array
) -> str | None:
    """Check the gaps whose fixed step is outside its scheme's range against the accurate step."""
    reach = notes[..., _REACH].max(0)
    chosen = np.flatnonzero(reach > failures.trusted_reach(model))
    if model.exact or not chosen.size:
        return None
    exact = Gaps(gaps.starts[chosen], gaps.ends[chosen], np.zeros(len(chosen), np.int64))
    try:
        error = disagreement(out[:, chosen], _compute(model, values, exact, 1e-6, stop)[0]).max(0)
    except IntegrationError:
        error = np.full(len(chosen), np.inf)
    worst = chosen[error.argmax()]
    return failures.out_of_range(notes[0, worst, _REACH_TIME], reach[worst], error.max())


def transitions(
    model: Model, values: Array, gaps: Gaps, rtol: float, stop: Array | None = None
) -> Transitions:
    """The transition over each gap, for each row of parameter values."""
    index = np.arange(len(gaps.starts))
    if model.constant and len(index):
        if not model.fixed_only:
            gaps = Gaps(gaps.starts, gaps.ends, np.zeros_like(gaps.counts))
        keys = gaps.ends - gaps.starts + 1j * gaps.counts
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)  # so that a failure is met at its earliest time
        gaps, index = gaps[first[order]], np.argsort(order)[index]
    out, notes = _compute(model, values, gaps, rtol, stop)
    doubt = indefinite = None
    if stop is None or not stop[0]:
        _require_conditioned(model, values, gaps, rtol, stop, out, notes)
        if gaps.any_fixed:
            doubt = _doubt(model, values, gaps, stop, out, notes)
            failed = notes[notes[..., _INDEFINITE] > 0, _INDEFINITE_TIME]
            indefinite = failures.indefinite(failed.min(), model) if failed.size else None
    return Transitions(out, index, notes[..., _EXPOSURE], doubt, indefinite)
