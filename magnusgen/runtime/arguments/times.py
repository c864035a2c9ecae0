"""Checks on the times that a run passes, and on its step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.parameters import precision
from magnusgen.runtime.arguments.scalars import checked_number, checked_rtol, checked_sequence
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.signals import slack

MAX_FIXED_STEPS = 10**9  # in a run: some minutes for one path
_LARGEST_STEP_SLACK = 0.01  # the most by which the rounding of narrow floats may lengthen dt
_ONLY_FORWARD = "a run cannot go backward in time, so for an ODE write the model in −t"


@dataclass(frozen=True)
class Schedule:
    """The times that a run passes, and how."""

    times: Array  # of the outputs, strictly increasing
    edges: Array  # of the intervals: `times`, after the start if that is earlier
    dt: float | None
    rtol: float
    repeats: Array | None = None  # if some that were asked for repeat, each one's index in `times`

    @property
    def outputs(self) -> slice:
        """The edges that are outputs."""
        return slice(-len(self.times), None)


def _require_order(times: Array) -> None:
    """Refuse times that decrease anywhere."""
    falls = np.flatnonzero(times[1:] < times[:-1])
    if len(falls):
        i = falls[0]
        remedy = "sort them" if (np.diff(times) > 0).any() else _ONLY_FORWARD
        raise ValueError(
            f"times must increase, but times[{i + 1}] = {times[i + 1]} follows {times[i]}; {remedy}"
        )


def _step_slack(times: ArrayLike, dt: object, edges: Array) -> float:
    """Return the share by which to lengthen dt, so that narrow floats add no step by rounding."""
    rounding = precision(dt)
    if precision(times):
        latest = max(-edges[0], edges[-1])
        rounding += precision(times) * latest / np.diff(edges).min(initial=np.inf)
    return min(2 * rounding, _LARGEST_STEP_SLACK)


def checked_schedule(
    model: Model, times: ArrayLike, t0: object, dt: object, rtol: object
) -> Schedule:
    """Return the schedule of a run from t0, or from the first of its output times."""
    outputs = checked_sequence(times, "times")
    repeats = None
    if np.count_nonzero(outputs[1:] <= outputs[:-1]):
        _require_order(outputs)
        outputs, repeats = np.unique(outputs, return_inverse=True)
    if t0 is None and outputs.size == 1 and np.ndim(times) == 0:
        raise ValueError(f"times is one number; give the start too, as in [0, {times!s}] or t0=0")
    first = outputs.item(0)
    end = outputs.item(-1)
    start = first if t0 is None else checked_number(t0, "t0")
    if start > first:
        raise ValueError(f"t0 = {start} is after times[0] = {first}; {_ONLY_FORWARD}")
    edges = outputs if start == first else np.append(start, outputs)
    require_tables_cover(model, start, end)
    step = _checked_step(model, dt, end - start)
    if step:
        step *= 1 + _step_slack(times, dt, edges)
    return Schedule(outputs, edges, step, checked_rtol(rtol), repeats)


def checked_interval(model: Model, t0: object, t1: object, dt: object, rtol: object) -> Schedule:
    """Return the schedule of one interval, from t0 to t1."""
    start = checked_number(t0, "t0")
    end = checked_number(t1, "t1")
    if end < start:
        raise ValueError(f"t1 = {end} is before t0 = {start}; {_ONLY_FORWARD}")
    return checked_schedule(model, [end], start, dt, rtol)


def _checked_step(model: Model, dt: object, duration: float) -> float | None:
    """Return the fixed step of a run of that duration, or None for error control."""
    if dt is None:
        if model.fixed_step_option:
            raise ValueError(
                f"{model.fixed_step_option} is a fixed-step scheme; pass a step, as in dt=0.01"
            )
        return None
    step = checked_number(dt, "dt")
    if step <= 0:
        raise ValueError(f"dt must be positive, or None for error control, not {dt}")
    if duration / step > MAX_FIXED_STEPS:
        raise ValueError(
            f"dt = {step:g} makes {duration / step:.3g} steps, and the limit is "
            f"{MAX_FIXED_STEPS:.0e}; take a longer step, or dt=None"
        )
    return step


def require_tables_cover(model: Model, start: float, end: float) -> None:
    """Refuse a run that leaves the span of one of the model's tables."""
    for name, first, last in model.tables:
        if max(first - start, end - last) > slack(first, last):
            raise ValueError(
                f"the run spans [{start:g}, {end:g}], but table {name!r} covers only "
                f"[{first:g}, {last:g}]; shorten the run, or extend the table"
            )
