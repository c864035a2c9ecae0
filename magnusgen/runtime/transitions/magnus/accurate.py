"""One try at an error-controlled step: the exponent of order 8, checked against that of order 6.

The formula is that of Blanes, Casas and Ros, "High order optimized geometric integrators for linear
differential equations" (BIT 42, 2002). The two are compared as exponents, before any decay can
hide their difference.
"""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.model.abi import MAX_STEPS, Generator, Transition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.tracing.control import if_any
from magnusgen.runtime.native.tracing.elementary import exp, sqrt
from magnusgen.runtime.native.tracing.memory import Memory
from magnusgen.runtime.native.tracing.values import (
    WIDTH,
    Number,
    Truth,
    llvm,
    maximum,
    minimum,
    negated,
    where,
)
from magnusgen.runtime.transitions.magnus import algebra, sampling
from magnusgen.runtime.transitions.magnus.algebra import bracket, congruence, each, every
from magnusgen.runtime.transitions.magnus.sampling import Scan, Series
from magnusgen.runtime.transitions.magnus.state import (
    DONE,
    FRESH,
    GOING,
    NEAR_JUMP,
    PAUSED,
    REFUSED,
    Frame,
)

_REACH = 1.5  # The most that a step may be times the fastest rate.
_STIFF = 300.0  # With more decay than this on the coefficients' own time scale, Radau is quicker.


class Trial(NamedTuple):
    start: Number
    h: Number
    scan: Scan
    series: Series
    omega: Generator
    doubt: Generator  # the size of each entry's error
    reach: Number


def _exponents(terms: list[Array]) -> tuple[Array, Array]:
    """Ω of order 8, and its difference from that of order 6."""
    a1 = terms[0] - terms[2] * 0.5
    a2 = terms[1] * 2.0 - terms[3] * 3.0
    a3 = terms[2] * 6.0
    a4 = terms[3] * 20.0
    even, odd = a1 + a3 * (1 / 28), a2 + a4 * (3 / 28)
    s1 = bracket(even, odd) * (-1 / 28)
    r1 = bracket(a1, s1 - a3 * (1 / 14)) * (1 / 3)
    s2 = bracket(even + s1, odd + r1)
    r2 = bracket(a1 + s1 * 1.25, s2 + a3 * 2.0 + bracket(a2, s1) * 0.5)
    s3 = bracket(terms[0] - s1 * (7 / 3) - s2 * (1 / 6), r2 - a2 * 9.0 - a4 * 2.25 + r1 * 63.0)
    omega = terms[0] + (s3 * (1 / 360) - s2 * (7 / 120))
    return omega, s3 * (1 / 360) + s2 * (7 / 120) - bracket(a1, a2) * (1 / 30)


def _trial(frame: Frame, start: Number, end: Number) -> Trial:
    h = end - start
    scan = sampling.scan(frame.routines, start, end)
    series = sampling.series(frame.routines, start, h)
    values, difference = _exponents(series.terms)
    omega = Generator(values)
    omega.L = algebra.jittered(omega.L, frame.state.jitter)
    # Far from the origin of time, the rounding of the nodes looks like error, and no step cures it.
    blur = (abs(series.terms[1]) + abs(series.terms[2])) * minimum(1e-7, abs(end) * EPS / h)
    reach = algebra.reach(omega.L)
    # Order 8 errs by about θ²/40 of the difference, in a step that turns by θ. Allow for more.
    gain = minimum(1.0, (reach * reach + scan.variation**2 * 9.0) * 0.06 + 0.03)
    doubt = abs(difference) * gain + each(lambda x: maximum(x, 0), series.tail * 0.02 - blur)
    return Trial(start, h, scan, series, omega, Generator(doubt), reach)


def _errors(
    trial: Trial, step: Transition, total: Transition, new: Transition, seen: Transition
) -> tuple[Number, Number]:
    """The step's largest error in the total's S and b, and in its Σ, each relative to its entry."""
    doubt, weight = trial.doubt, each(maximum, abs(total.S), abs(new.S))
    spread = each(sqrt, abs(step.Sigma.diagonal()))
    moved, terms = doubt.L @ spread, [Generator(x) for x in trial.series.terms]
    noise = algebra.symmetric(
        total.n, lambda i, j: doubt.D[i, j] + moved[i] * spread[j] + moved[j] * spread[i]
    )
    inverse = each(
        lambda x, y: 1.0 / sqrt(maximum(x, y, TINY)),
        abs(new.Sigma.diagonal()),
        seen.Sigma.diagonal(),
    )
    push = weight @ (abs(terms[0].f) + abs(terms[1].f))
    carried = [
        (weight @ doubt.L) / each(maximum, weight, seen.S, TINY),
        (weight @ (doubt.f + doubt.L @ abs(step.b)))
        / each(maximum, abs(new.b), push, seen.b, TINY),
    ]
    added = np.tril(congruence(weight, noise)) * inverse * inverse[:, None]
    return maximum(0.0, *carried[0].flat, *carried[1]), maximum(0.0, *added.flat)


def _tolerances(frame: Frame, trial: Trial) -> list[Number]:
    """For S and b, whose errors add up for as long as the system remembers them, and for Σ."""
    state, drift = frame.state, trial.omega.L
    remembered = maximum(trial.h / state.horizon, -sum(drift.diagonal()) * (1 / len(drift)))
    shares = minimum(trial.h / state.span, remembered), trial.h / state.span * 4.0
    return [maximum(4 * EPS, state.rtol * maximum(1e-4, sqrt(share))) for share in shares]


def _next_length(trial: Trial, excess: Number, resolved: Truth) -> Number:
    eighth_root = sqrt(sqrt(sqrt(excess + 1e-30)))
    by_error = maximum(0.1, 0.85 / (eighth_root * sqrt(sqrt(eighth_root))))
    too_long = maximum(trial.scan.variation, trial.reach * (1 / _REACH))
    longest = maximum(0.9 / too_long, where(trial.scan.variation > 1.0, 0.1, 0.03))
    return trial.h * minimum(where(resolved, minimum(by_error, 4.0), 1.0), longest)


def _is_hopeless(frame: Frame, trial: Trial, piece: Number, rejected: Truth) -> Truth:
    state, end = frame.state, trial.start + trial.h
    decay = -sum(Generator(trial.series.terms[0]).L.diagonal())
    stiff = (decay > maximum(trial.h / piece, trial.scan.variation) * _STIFF) & (
        trial.scan.variation <= 1.0
    )
    stuck = rejected & (trial.h < maximum(abs(end) * (1e6 * EPS), state.span * 1e-12))
    endless = (state.tries > 2e4) & (state.tries * state.span > (state.t1 - end) * (4 * MAX_STEPS))
    return stiff | stuck | endless


def _note(frame: Frame, trial: Trial, total: Transition, accepted: Truth) -> None:
    """Keep track of how much the gap may amplify errors."""
    state = frame.state
    gain = where(accepted, sum(trial.omega.L.diagonal()) * (1 / total.n), 0.0)
    state.rise = rise = maximum(frame.resumed("rise", 0.0) + gain, 0.0)
    state.growth = maximum(frame.resumed("growth", 0.0), *abs(total.S.diagonal()))
    state.exposure = frame.resumed("exposure", 0.0) + where(accepted, trial.reach, 0.0)
    with if_any(rise > 1.0):
        growth = where(rise > 1.0, exp(minimum(rise, 100.0)), 0.0)
        state.growth = maximum(state.growth, growth)
        state.exposure = maximum(state.exposure, growth)


def _probe(frame: Frame, step: Transition, total: Transition, accepted: Truth) -> None:
    """Carry made-up errors in S through the steps, to see a mode regrow among faster ones."""
    state, memory = frame.state, frame.total + 2 * total.values.size * WIDTH
    old, tries = _recalled(frame, memory, state.status != FRESH), frame.resumed("tries", 0.0) + 1.0
    errors = Transition(np.zeros_like(old.values))
    errors.S = each(
        where, accepted, old.S @ step.S + algebra.scrambled(total.n, tries) * total.S, old.S
    )
    memory.write(errors.S)
    state.growth = maximum(state.growth, maximum(*abs(errors.S.diagonal())) / sqrt(tries))


def _balanced(frame: Frame, total: Transition) -> Array:
    """C(t1) − S C(t) Sᵀ, which keeps C to round-off, if it is accurate enough; else Σ."""
    state, sigma = frame.state, total.Sigma
    before, after = (frame.routines.matrix("noise", t) for t in (state.t, state.t1))
    balanced, spread = congruence(total.S, -before, after), each(sqrt, abs(sigma.diagonal()))
    allowed = np.outer(spread * minimum(state.rtol, 1e-8), spread)
    close = every(
        abs(balanced[at] - sigma[at]) <= allowed[at]
        for at in zip(*np.tril_indices(total.n), strict=True)
    )
    usable = close & every(sigma[i, i] >= before[i, i] * 0.01 for i in range(total.n))
    return each(where, usable, balanced, sigma)


def _has_clear_rank(frame: Frame, sigma: Array) -> Truth:
    """Whether each direction's variance is either round-off or well above the error."""
    state, sizes = frame.state, sigma.diagonal()
    low, high = algebra.variance_floor(state.exposure), minimum(state.rtol * 100.0, 1e-4)
    pivots = algebra.pivots(sigma, lambda i, pivot: pivot > sizes[i] * high)
    return every(
        (x > size * high) | (abs(x) <= size * low) for x, size in zip(pivots, sizes, strict=True)
    )


def _finish(frame: Frame, total: Transition, ending: Truth) -> None:
    if frame.routines.model.noise == "C":
        total = Transition(total.values.copy())
        total.Sigma = each(where, ending, _balanced(frame, total), total.Sigma)
        frame.total.write(total.values)
    frame.state.status = where(
        ending & negated(_has_clear_rank(frame, total.Sigma)), REFUSED, frame.state.status
    )


def _recalled(frame: Frame, memory: Memory, holds: Truth) -> Transition:
    return Transition(each(where, holds, frame.entries.load(memory).values, 0))


def try_step(frame: Frame) -> None:
    state, entries = frame.state, frame.entries
    going = (state.status == FRESH) | (state.status == GOING)
    t, clear = frame.resumed("t", state.t1), frame.resumed("clear", state.t1)
    proposal, searched = frame.resumed("h", state.t1 - state.t0), clear < t
    goal = where(searched, clear, state.t0)
    steps = llvm("ceil", (t - goal) * 0.95 / proposal)
    trial = _trial(frame, where(steps > 1.0, t - (t - goal) / steps, goal), t)
    near_jump = trial.scan.near_jump & ~searched
    resolved = going & (trial.scan.variation <= 1.0) & (trial.reach <= _REACH) & negated(near_jump)

    tolerance, noise_tolerance = _tolerances(frame, trial)
    cutoff = maximum(tolerance * tolerance / state.rtol * 0.2, EPS)
    step = algebra.with_identity(algebra.excess_exponential(trial.omega, entries, resolved, cutoff))
    total, remembered = frame.resumed_total(), frame.resumed("remembered", 0.0)
    new, memory = algebra.composed(total, step), frame.total + total.values.size * WIDTH
    seen = _recalled(frame, memory, remembered > 0.0)
    error, noise_error = _errors(trial, step, total, new, seen)
    excess = maximum(error / tolerance, noise_error / noise_tolerance)
    accepted = resolved & (excess <= 1.0)

    # An entry that grows from zero like a high power of h has the same relative error however short
    # the step. It is measured instead against the size that a rejected step saw it reach.
    learns = resolved & ~accepted & (remembered <= 0.0)
    with if_any(learns):
        memory.write(each(where, learns, abs(new.values) * 0.1, seen.values))
    state.remembered = where(learns, trial.h, remembered - where(accepted, trial.h, 0.0))
    new.S = each(lambda x: where(abs(x) < TINY, 0, x), new.S)
    total = Transition(each(where, accepted, new.values, total.values))
    frame.total.write(total.values)
    _note(frame, trial, total, accepted)

    arrived, length = accepted & (steps <= 1.0), _next_length(trial, excess, resolved)
    with if_any(going & ~((state.status == FRESH) & arrived & (goal == state.t0))):
        _probe(frame, step, total, accepted)
    state.t = where(accepted, trial.start, t)
    state.clear = clear
    state.tries = frame.resumed("tries", 0.0) + 1.0
    state.h = where(near_jump, proposal, where(arrived, maximum(length, proposal), length))
    sound = (
        algebra.are_finite(entries.pack(total.values) + entries.pack(trial.series.terms[0]))
        & trial.series.valid
    )
    hopeless = _is_hopeless(
        frame, trial, where(searched, t - goal, state.span), ~accepted
    ) & negated(near_jump)
    status = where(
        state.tries >= state.patience, PAUSED, where(near_jump | arrived, NEAR_JUMP, GOING)
    )
    status = where(arrived & (goal == state.t0), DONE, status)
    state.status = where(going, where(hopeless | negated(sound), REFUSED, status), state.status)
    with if_any(ending := going & ((state.status == DONE) | (state.status == PAUSED))):
        _finish(frame, total, ending)
