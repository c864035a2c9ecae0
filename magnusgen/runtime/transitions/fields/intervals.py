"""Each mode's transition ŵ ← S ŵ + b + N(0, Σ) over a run's intervals."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magnusgen.runtime.arguments.times import Schedule
from magnusgen.runtime.module.failures import (
    COMPARISON_RTOL,
    indefinite_message,
    largest_scaled_step,
    long_step_warning,
    require_no_overflow,
)
from magnusgen.runtime.native.arrays import Array, chunks
from magnusgen.runtime.plan.intervals import step_counts
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.transitions.balance import balanced_variances
from magnusgen.runtime.transitions.fields.forcing import exact_forcing, magnus_forcing
from magnusgen.runtime.transitions.fields.rates import ModeRates
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.step_control import FAINT

_KEPT_DIGITS = 1e8  # A Σ under this many times its rounding has lost half of its digits.


class ModeSteps(NamedTuple):
    """Transitions with a row for each interval, and a column for each mode."""

    S: Array
    b: Array
    sigma: Array


@dataclass(frozen=True)
class ModeTransitions:
    """A run's transitions, and how far they can be trusted."""

    steps: ModeSteps
    report: Report
    indefinite: str | None  # why a fixed step cannot be sampled


def _balance(rates: ModeRates, starts: Array, ends: Array, gain: Array) -> tuple[Array, Array]:
    """Return Σ from gain = |S|² − 1, and a bound on its rounding."""
    before = rates.variance(starts)
    return balanced_variances(gain, before, rates.variance(ends) if rates.c_varies else None)


def _exact(rates: ModeRates, starts: Array, ends: Array, rtol: float | None) -> ModeSteps:
    """Return the exact transitions, with S = exp ∫ λ. They have no forcing if `rtol` is None."""
    lengths = (ends - starts)[:, None]
    exponent = rates.exponent(starts, ends - starts)
    sigma, rounding = _balance(rates, starts, ends, np.expm1(2 * exponent.real))
    rates.require_noise(sigma / lengths, rounding / lengths, exponent.real / lengths, starts)
    if rates.c_varies and (sigma < _KEPT_DIGITS * rounding).any():
        midpoint_rule = lengths * rates.diffusion((starts + ends) / 2) * np.exp(exponent.real)
        sigma = np.where(np.abs(midpoint_rule - sigma) <= rounding, midpoint_rule, sigma)
    b = np.zeros((len(starts), 1))
    if rtol is not None and rates.is_forced:
        b = np.array([exact_forcing(rates, *each, rtol) for each in zip(starts, ends, strict=True)])
    return ModeSteps(np.exp(exponent), b, np.maximum(sigma, 0.0))


def _phi(x: Array, pade: tuple[int, int] | None) -> Array:
    """Return (S − 1)/x, for S the exponential of x or its Padé approximant."""
    if pade is None:
        return np.where(x == 0, 1.0, np.expm1(x) / x)
    p, q = pade
    powers = range(max(pade) + 1)
    numerator = np.array([math.comb(p, k) / math.perm(p + q, k) for k in powers])
    denominator = np.array([math.comb(q, k) / math.perm(p + q, k) * (-1) ** k for k in powers])
    return np.polyval((numerator - denominator)[:0:-1], x) / np.polyval(denominator[::-1], x)


def _magnus_b(rates: ModeRates, starts: Array, ends: Array, exponent: Array) -> Array:
    """Return the b of single Magnus steps."""
    model = rates.model
    terms = 1 if model.forcing == "midpoint" else model.terms
    steps = zip(starts, ends, exponent, strict=True)
    integral = np.array([magnus_forcing(rates, *step, terms) for step in steps])
    if model.forcing != "midpoint":
        return _phi(exponent, model.pade) * integral
    half = rates.exponent((starts + ends) / 2, (ends - starts) / 2)
    return (1 + _phi(half, model.pade) * half if model.pade else np.exp(half)) * integral


def _fixed(rates: ModeRates, starts: Array, ends: Array) -> tuple[ModeSteps, Array]:
    """Return single steps of the model's scheme, and each one's length times its fastest rate."""
    model = rates.model
    lengths = (ends - starts)[:, None]
    b = np.zeros_like(lengths)
    if model.method == "magnus":
        exponent = rates.exponent(starts, ends - starts)
        if rates.is_forced:
            b = _magnus_b(rates, starts, ends, exponent)
        if not model.pade:
            return _exact(rates, starts, ends, None)._replace(b=b), np.abs(exponent).max(1)
        excess = _phi(exponent, model.pade) * exponent
    else:
        times = starts
        if model.jumps:  # Evaluate just past any jump at the step's start.
            times = starts + 2 * np.spacing(np.maximum(np.abs(starts), ends - starts))
        exponent = excess = lengths * rates.rate(times)
        if rates.is_forced:
            b = lengths * rates.forcing(times)
    if model.method == "euler":
        sigma = lengths * rates.diffusion(times)
    else:
        sigma, rounding = _balance(rates, starts, ends, 2 * excess.real + np.abs(excess) ** 2)
        sigma = np.where(sigma < -rounding, sigma, np.maximum(sigma, 0.0))
    return ModeSteps(1 + excess, b, sigma), np.abs(exponent).max(1)


def _relative_difference(found: ModeSteps, exact: ModeSteps) -> float:
    """Return the largest relative difference in what the start, the forcing and the noise give."""
    scales = (
        np.abs(exact.S).max() + FAINT,
        np.abs(exact.b).max() + np.sqrt(exact.sigma.max()),
        exact.sigma + FAINT**2 * exact.sigma.max(),
    )
    members = zip(found, exact, scales, strict=True)
    return max(float((np.abs(x - y) / (scale + 1e-250)).max()) for x, y, scale in members)


class _FixedSteps:
    """Composes fixed steps, and notes the first of them that cannot be trusted or sampled."""

    def __init__(self, rates: ModeRates) -> None:
        self._rates = rates
        self.warning: str | None = None
        self.indefinite: str | None = None

    def over(self, start: float, end: float, count: int) -> ModeSteps:
        """Return the transition of `count` equal steps."""
        rates = self._rates
        edges = np.linspace(start, end, count + 1)
        total = ModeSteps(np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)))
        scaled_step = 0.0
        for rows in rates.chunks(count):
            starts = edges[:-1][rows]
            steps, scaled_steps = _fixed(rates, starts, edges[1:][rows])
            scaled_step = max(scaled_step, scaled_steps.max())
            negative = (steps.sigma < 0).any(1)
            if negative.any() and not self.indefinite:
                self.indefinite = indefinite_message(starts[negative.argmax()], rates.model)
            for s, b, sigma in zip(*steps, strict=True):
                total_b = s * total.b + b if rates.is_forced else total.b
                total = ModeSteps(s * total.S, total_b, np.abs(s) ** 2 * total.sigma + sigma)
        if not self.warning and scaled_step > largest_scaled_step(rates.model):
            exact = _exact(rates, edges[:1], edges[-1:], COMPARISON_RTOL)
            self.warning = long_step_warning(start, scaled_step, _relative_difference(total, exact))
        return total


@np.errstate(all="ignore")  # What is not finite is refused by name.
def mode_transitions(rates: ModeRates, schedule: Schedule) -> ModeTransitions:
    """Return the transition of every mode from each edge of the schedule to the next."""
    model = rates.model
    starts = schedule.edges[:-1]
    ends = schedule.edges[1:]
    shape = len(starts), rates.modes.count
    require_memory((*shape, 8), "the transitions", "ask for fewer times, or coarsen the grid")
    b = np.zeros(shape if rates.is_forced else (len(starts), 1), complex)
    out = ModeSteps(np.empty(shape, complex), b, np.empty(shape))
    if len(starts):
        rates.require_balance(starts[0], ends[-1])
    fixed = _FixedSteps(rates)
    counts = step_counts(schedule.edges, schedule.dt)
    # An unforced Magnus step is exact, so there dt changes nothing.
    is_exact = schedule.dt is None or not (
        rates.is_forced or model.pade or model.method != "magnus"
    )
    for rows in rates.chunks(len(starts)) if is_exact else chunks(len(starts), 1):
        if is_exact:
            found = _exact(rates, starts[rows], ends[rows], schedule.rtol)
        else:
            found = fixed.over(starts[rows.start], ends[rows.start], counts[rows.start])
        for target, values in zip(out, found, strict=True):
            target[rows] = values
            require_no_overflow(ends[rows], values)
    kernels = frozenset(["exact modes" if is_exact else "fixed modes"])
    return ModeTransitions(out, Report(kernels, fixed.warning), fixed.indefinite)
