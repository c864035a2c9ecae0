"""Each mode's transition ŵ ← S ŵ + b + N(0, Σ) over a run's gaps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.call.checked import Schedule
from magnusgen.runtime.call.tasks import require_memory
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.plan.gaps import step_counts
from magnusgen.runtime.transitions.fields import forcing
from magnusgen.runtime.transitions.fields.rates import Rates
from magnusgen.runtime.transitions.report import Report


class Steps(NamedTuple):
    """A row for each interval, and a column for each mode."""

    S: Array
    b: Array
    sigma: Array


@dataclass(frozen=True)
class Transitions:
    steps: Steps
    report: Report
    indefinite: str | None  # why a fixed step cannot be sampled


def _balance(rates: Rates, starts: Array, ends: Array, gain: Array) -> tuple[Array, Array]:
    """Σ = C(end) − |S|² C(start) from gain = |S|² − 1, and the size of its rounding error."""
    before = rates.variance(starts)
    lost = np.where(before > 0, gain * before, 0.0)
    if "C" not in rates.model.varying:
        return -lost, 1e-12 * before
    after = rates.variance(ends)
    return (after - before) - lost, 32 * EPS * (after + before + np.abs(lost))


def _exact(rates: Rates, starts: Array, ends: Array, rtol: float | None) -> Steps:
    """The exact transitions. They have no forcing if `rtol` is None."""
    lengths = (ends - starts)[:, None]
    exponent = rates.combined(rates.integrals(starts, ends - starts))
    sigma, rounding = _balance(rates, starts, ends, np.expm1(2 * exponent.real))
    rates.require_noise(sigma / lengths, rounding / lengths, exponent.real / lengths, starts)
    if "C" in rates.model.varying and (sigma < 1e8 * rounding).any():  # The balance has cancelled.
        direct = lengths * rates.diffusion((starts + ends) / 2) * np.exp(exponent.real)
        sigma = np.where(np.abs(direct - sigma) <= rounding, direct, sigma)
    b = np.zeros((len(starts), 1))
    if rtol is not None and "forcing" in rates.model.routine:
        b = np.array([forcing.exact(rates, *gap, rtol) for gap in zip(starts, ends, strict=True)])
    return Steps(np.exp(exponent), b, np.maximum(sigma, 0.0))


def _phi(x: Array, pade: tuple[int, int] | None) -> Array:
    """(S − 1)/x, for S the exponential of x or its Padé approximant."""
    if pade is None:
        return np.where(x == 0, 1.0, np.expm1(x) / x)
    p, q = pade
    above, below = (
        np.array(
            [math.comb(degree, k) / math.perm(p + q, k) * sign**k for k in range(max(pade) + 1)]
        )
        for degree, sign in ((p, 1), (q, -1))
    )
    return np.polyval((above - below)[:0:-1], x) / np.polyval(below[::-1], x)


def _magnus_forcing(rates: Rates, starts: Array, ends: Array, exponent: Array) -> Array:
    model = rates.model
    terms = 1 if model.forcing == "midpoint" else model.terms
    steps = zip(starts, ends, exponent, strict=True)
    integral = np.array([forcing.magnus(rates, *step, terms) for step in steps])
    if model.forcing != "midpoint":
        return _phi(exponent, model.pade) * integral
    half = rates.combined(rates.integrals((starts + ends) / 2, (ends - starts) / 2))
    return (1 + _phi(half, model.pade) * half if model.pade else np.exp(half)) * integral


def _fixed(rates: Rates, starts: Array, ends: Array) -> tuple[Steps, Array]:
    """Single steps of the model's scheme, and each one's length times its fastest rate."""
    model, lengths = rates.model, (ends - starts)[:, None]
    forced, b = "forcing" in model.routine, np.zeros_like(lengths)
    if model.method == "magnus":
        exponent = rates.combined(rates.integrals(starts, ends - starts))
        b = _magnus_forcing(rates, starts, ends, exponent) if forced else b
        if not model.pade:
            return _exact(rates, starts, ends, None)._replace(b=b), np.abs(exponent).max(1)
        excess = _phi(exponent, model.pade) * exponent
    else:
        times = starts + (
            2 * np.spacing(np.maximum(np.abs(starts), ends - starts)) if model.jumps else 0.0
        )
        exponent = excess = lengths * rates.rate(times)
        b = lengths * rates.forcing(times) if forced else b
    if model.method == "euler":
        sigma = lengths * rates.diffusion(times)
    else:
        sigma, rounding = _balance(rates, starts, ends, 2 * excess.real + np.abs(excess) ** 2)
        sigma = np.where(sigma < -rounding, sigma, np.maximum(sigma, 0.0))
    return Steps(1 + excess, b, sigma), np.abs(exponent).max(1)


def _disagreement(found: Steps, truth: Steps) -> float:
    """The largest relative difference in what the start, the forcing and the noise give."""
    scales = (
        np.abs(truth.S).max() + 1e-6,
        np.abs(truth.b).max() + np.sqrt(truth.sigma.max()),
        truth.sigma + 1e-12 * truth.sigma.max(),
    )
    parts = zip(found, truth, scales, strict=True)
    return max(float((np.abs(x - y) / (scale + 1e-250)).max()) for x, y, scale in parts)


class _FixedGaps:
    """Composes fixed steps, and notes the first of them that cannot be trusted or sampled."""

    def __init__(self, rates: Rates) -> None:
        self._rates = rates
        self.doubt: str | None = None
        self.indefinite: str | None = None

    def over(self, start: float, end: float, count: int) -> Steps:
        rates, edges = self._rates, np.linspace(start, end, count + 1)
        total, reach = Steps(np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))), 0.0
        for part in rates.chunks(count):
            starts = edges[:-1][part]
            steps, reaches = _fixed(rates, starts, edges[1:][part])
            reach = max(reach, reaches.max())
            for t in starts[(steps.sigma < 0).any(1)][:1]:
                self.indefinite = self.indefinite or failures.indefinite(t, rates.model)
            for s, b, sigma in zip(*steps, strict=True):
                b = s * total.b + b if "forcing" in rates.model.routine else total.b
                total = Steps(s * total.S, b, np.abs(s) ** 2 * total.sigma + sigma)
        if not self.doubt and reach > failures.trusted_reach(rates.model):
            error = _disagreement(total, _exact(rates, edges[:1], edges[-1:], 1e-6))
            self.doubt = failures.out_of_range(start, reach, error)
        return total


@np.errstate(all="ignore")  # What is not finite is refused by name.
def transitions(rates: Rates, schedule: Schedule) -> Transitions:
    model, starts, ends = rates.model, schedule.edges[:-1], schedule.edges[1:]
    forced, shape = "forcing" in model.routine, (len(starts), rates.modes.count)
    require_memory((*shape, 8), "the transitions", "ask for fewer times, or coarsen the grid")
    out = Steps(
        np.empty(shape, complex),
        np.zeros(shape if forced else (len(starts), 1), complex),
        np.empty(shape),
    )
    if len(starts):
        rates.require_keepable(starts[0], ends[-1])
    fixed, counts = _FixedGaps(rates), step_counts(schedule.edges, schedule.dt)
    stepwise = schedule.dt is not None and (forced or model.pade or model.method != "magnus")
    for part in (
        [slice(i, i + 1) for i in range(len(starts))] if stepwise else rates.chunks(len(starts))
    ):
        if stepwise:
            found = fixed.over(starts[part.start], ends[part.start], counts[part.start])
        else:
            found = _exact(rates, starts[part], ends[part], schedule.rtol)
        for target, values in zip(out, found, strict=True):
            target[part] = values
            for t in ends[part][~np.isfinite(values).all(1)][:1]:
                raise rates.failure(abi.OVERFLOW, t)
    return Transitions(
        out,
        Report(frozenset(["fixed modes" if stepwise else "exact modes"]), fixed.doubt),
        fixed.indefinite,
    )
