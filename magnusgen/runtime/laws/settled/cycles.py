"""The period that a call works with, or the reason why there is none."""

from dataclasses import dataclass, replace

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import Generator, Job
from magnusgen.runtime.model.generator import check, evaluate
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.plan import periods
from magnusgen.runtime.plan.cuts import cut
from magnusgen.runtime.transitions.request import Found
from magnusgen.runtime.transitions.trust import between

_PARTS = ("L", "L or the noise", "L, f or the noise")


@dataclass(frozen=True)
class Cycle:
    model: Model
    values: Array  # rows of parameter values
    periods: Array | None  # one for each; None if nothing that matters varies
    rtol: float

    def chosen(self, rows: Array | list[int]) -> "Cycle":
        own = None if self.periods is None else self.periods[rows]
        return replace(self, values=self.values[rows], periods=own)

    def between(self, starts: Array, ends: Array, rtol: float | None = None) -> Found:
        return between(self.model, self.values, starts, ends, max(rtol or self.rtol, 1e-14))

    def across(self, shares: Array, t0: float = 0.0, rtol: float | None = None) -> Found:
        """The transitions from each of these shares of the period to the next."""
        assert self.periods is not None
        edges = t0 + np.outer(self.periods if np.ptp(self.periods) else self.periods[:1], shares)
        edges = edges if len(edges) > 1 else edges[0]
        return self.between(edges[..., :-1], edges[..., 1:], rtol)

    def generators(self, times: Array) -> Generator:
        """For each row, at each of the times."""
        model, out = self.model, Generator.zeros(self.model.n, len(self.values), len(times))
        model.link("coefficients", "noise", "noise_rate")
        job = model.job(model.defaults.copy())
        failures.require_success(_sample(job, writable(self.values), times, out.values), model, job)
        return out

    def named(self, row: int) -> str:
        """Which value of a sweep a message is about."""
        pairs = zip(self.model.parameters, self.values.T, strict=True)
        swept = [f"{each.name} = {column[row]:g}" for each, column in pairs if np.ptp(column)]
        return f" at {', '.join(swept)}" if swept else ""


@entry
def _sample(job: Job, values: Array, times: Array, out: Array) -> int:
    job = by_reference(job)
    for row in range(len(values)):
        for i in range(values.shape[1]):
            job.p[i] = values[row, i]
        for k in range(len(times)):
            generator = view(Generator, out)[row, k]
            evaluate(job, times[k], generator)
            status = check(job, times[k], generator, la.rate(generator.L))
            if status:
                return status
    return abi.DONE


def _found(model: Model, values: Array, part: int) -> tuple[Array, periods.Rhythm]:
    """A tone of no amplitude sets the period only if no other does."""
    rhythm = periods.rhythm(model, values, np.zeros(len(values)), part)
    found = np.where(np.isfinite(rhythm.switches).any(1), np.nan, rhythm.periods())
    if (silent := found == np.inf).any():
        found[silent] = np.fmin(periods.common_periods(rhythm.tones[silent]), np.inf)
    return found, rhythm


def _no_period(cycle: Cycle, rhythm: periods.Rhythm, row: int, part: int) -> ModelError:
    switches, tones = rhythm.switches[row], (rhythm.tones * rhythm.sounding)[row]
    if np.isfinite(switches).any():
        reason = f"switches once, at t = {np.nanmin(switches):.9g}"
    elif rhythm.drifting[row]:
        reason = "depends on t otherwise than through waves, Mod and frac"
    else:
        listed = ", ".join(f"{x:.9g}" for x in np.unique(tones[tones > 0]))
        reason = f"has tones that are not commensurate, at the frequencies {listed}"
    return ModelError(
        f"the system has no period{cycle.named(row)}: {_PARTS[part]} {reason}; make it periodic, "
        "pass period= if it is so already, or follow it with moments"
    )


def _require_repeats(cycle: Cycle, period: float, part: int) -> None:
    """Compare the coefficients in every piece of a period with those some periods later."""
    model = cycle.model
    ends, _ = cut(model, model.vector(cycle.values[0]), 0.0, period)
    times = (
        ends[:, None] - np.outer(np.diff(ends, prepend=0), [0.113, 0.382, 0.577, 0.859])
    ).ravel()
    times = np.append(times, period * (np.arange(16) + 0.618) / 16)
    first, rows = cycle.generators(times).values, (part + 1) * model.n
    for count in (1, 7):
        change = np.abs(cycle.generators(times + count * period).values - first)[0, :, :rows]
        for k in np.flatnonzero((change > 1e-9 * np.abs(first[0, :, :rows]).max(0)).any((1, 2)))[
            :1
        ]:
            raise ModelError(
                f"period = {period:.9g} is not one: {_PARTS[part]} differs between t = "
                f"{times[k]:.6g} and {times[k] + count * period:.6g}; give it with all its "
                "digits, or leave it out"
            )


def cycle(model: Model, values: Array, given: Array | None, rtol: float, part: int) -> Cycle:
    """The whole model's period if it has one, or else that of the part that the call needs."""
    found, rhythm = _found(model, values, periods.ALL)
    if part != periods.ALL and np.isnan(found).any():
        own, rhythm = _found(model, values, part)
        found = np.where(np.isnan(found), own, found)
    still = Cycle(model, values, None, rtol)
    if given is None:
        for row in np.flatnonzero(np.isnan(found))[:1]:
            raise _no_period(still, rhythm, int(row), part)
        constant = found == np.inf  # Any length is then a period.
        return still if constant.all() else replace(still, periods=np.where(constant, 1.0, found))
    counts = given / found
    for row in np.flatnonzero(~(np.abs(counts - np.round(counts)) <= 1e-12 * counts)).tolist():
        if np.isfinite(rhythm.switches[row]).any():
            raise _no_period(still, rhythm, row, part)
        _require_repeats(still.chosen([row]), float(given[row]), part)
    return replace(still, periods=given)
