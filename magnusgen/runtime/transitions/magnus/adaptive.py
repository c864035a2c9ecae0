"""One try at an adaptive step: the Magnus exponent of order 8, checked against that of order 6.

The formula is that of Blanes, Casas and Ros, *High order optimized geometric integrators for linear
differential equations* (BIT 42, 2002). The two are compared as exponents, before any decay can
hide their difference.
"""

from typing import NamedTuple

import numpy as np

from magnusgen.runtime.module.job import MAX_STEPS
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import ldl_pivots, variance_floor
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.operations import maximum, minimum, sqrt, where
from magnusgen.runtime.native.spectral import fastest_rate_in_lanes
from magnusgen.runtime.native.tracing.control import if_any
from magnusgen.runtime.native.tracing.matrices import are_finite, congruence, each, every, symmetric
from magnusgen.runtime.native.tracing.values import Number, Truth, llvm_function, negated
from magnusgen.runtime.transitions.balance import balanced_noise, is_accurate_balance
from magnusgen.runtime.transitions.growth import (
    carry_propagator_errors,
    growth_factor,
    running_log_growth,
)
from magnusgen.runtime.transitions.magnus.algebra import (
    LONGEST_SCALED_STEP,
    bracket,
    composed,
    flushed,
    perturbed,
    plus_identity,
    taylor_in_lanes,
)
from magnusgen.runtime.transitions.magnus.rules import (
    FORESEEN_SHARE,
    STIFF,
    clear_variance,
    error_share,
    next_length,
    node_rounding,
    quadrature_error,
    shortest_step,
    step_tolerances,
)
from magnusgen.runtime.transitions.magnus.sampling import (
    FeatureScan,
    LegendreSeries,
    legendre_series,
    scan_features,
)
from magnusgen.runtime.transitions.magnus.state import (
    AT_JUMP,
    FINISHED,
    FORESEEN,
    GIVEN_UP,
    PAUSED,
    PROBE,
    RUNNING,
    STARTING,
    TOTAL,
    Frame,
)
from magnusgen.runtime.transitions.step_control import STRETCH

_TAYLOR_SHARE = 0.2  # of a step's tolerance that is left to the exponential

# A run of many intervals fills the lanes, so that they beat Radau up to a greater stiffness.
_MOST_INTERVALS_COUNTED = 64.0
_TRIES_BEFORE_FORECAST = 2e4  # of whether an interval needs too many steps


class _Trial(NamedTuple):
    """A step that is being tried."""

    start: Number
    h: Number
    scan: FeatureScan
    series: LegendreSeries
    omega: Generator
    error: Generator  # the estimated size of each entry's
    scaled_step: Number  # h times the fastest rate


def _exponents(terms: list[Array]) -> tuple[Array, Array]:
    """Return Ω of order 8, and its difference from that of order 6, from G's Legendre terms."""
    a1 = terms[0] - terms[2] * 0.5
    a2 = terms[1] * 2.0 - terms[3] * 3.0
    a3 = terms[2] * 6.0
    a4 = terms[3] * 20.0
    even = a1 + a3 * (1 / 28)
    odd = a2 + a4 * (3 / 28)
    s1 = bracket(even, odd) * (-1 / 28)
    r1 = bracket(a1, s1 - a3 * (1 / 14)) * (1 / 3)
    s2 = bracket(even + s1, odd + r1)
    r2 = bracket(a1 + s1 * 1.25, s2 + a3 * 2.0 + bracket(a2, s1) * 0.5)
    s3 = bracket(terms[0] - s1 * (7 / 3) - s2 * (1 / 6), r2 - a2 * 9.0 - a4 * 2.25 + r1 * 63.0)
    omega = terms[0] + (s3 * (1 / 360) - s2 * (7 / 120))
    return omega, s3 * (1 / 360) + s2 * (7 / 120) - bracket(a1, a2) * (1 / 30)


def _trial(frame: Frame, start: Number, end: Number) -> _Trial:
    """Return the exponent of the step between these times, and its error."""
    h = end - start
    scan = scan_features(frame.model, start, end)
    series = legendre_series(frame.model, start, h)
    values, difference = _exponents(series.terms)
    omega = Generator(values)
    omega.L = perturbed(omega.L, frame.state.perturbation)
    scaled_step = fastest_rate_in_lanes(omega.L)
    share = error_share(scaled_step, scan.variation)
    rounding = (abs(series.terms[1]) + abs(series.terms[2])) * node_rounding(end, h)
    quadrature = each(quadrature_error, series.tail, rounding)
    error = Generator(abs(difference) * share + quadrature)
    return _Trial(start, h, scan, series, omega, error, scaled_step)


def _relative_errors(
    trial: _Trial,
    step: PackedTransition,
    total: PackedTransition,
    new_total: PackedTransition,
    foreseen: PackedTransition,
) -> tuple[Number, Number]:
    """Return the step's largest error in the total's S and b, and in its Σ, each by its entry."""
    error = trial.error
    weight = each(maximum, abs(total.S), abs(new_total.S))  # carries an error to the interval's end

    in_s = (weight @ error.L) / each(maximum, weight, foreseen.S, TINY)

    mean_forcing, forcing_slope = (Generator(x).f for x in trial.series.terms[:2])
    push = weight @ (abs(mean_forcing) + abs(forcing_slope))
    b_size = each(maximum, abs(new_total.b), push, foreseen.b, TINY)
    in_b = (weight @ (error.f + error.L @ abs(step.b))) / b_size

    std = each(sqrt, abs(step.Sigma.diagonal()))
    moved = error.L @ std
    noise = symmetric(total.n, lambda i, j: error.D[i, j] + moved[i] * std[j] + moved[j] * std[i])
    variances = each(maximum, abs(new_total.Sigma.diagonal()), foreseen.Sigma.diagonal(), TINY)
    inverse_std = 1.0 / each(sqrt, variances)
    in_sigma = np.tril(congruence(weight, noise)) * inverse_std * inverse_std[:, None]
    return maximum(0.0, *in_s.flat, *in_b), maximum(0.0, *in_sigma.flat)


def _is_for_radau(frame: Frame, trial: _Trial, piece_length: Number, rejected: Truth) -> Truth:
    """Return whether the interval is stiff, or its steps too short or too many."""
    state = frame.state
    end = trial.start + trial.h
    variation = trial.scan.variation
    decay = -sum(Generator(trial.series.terms[0]).L.diagonal())
    intervals = minimum(maximum(state.horizon / state.duration, 1.0), _MOST_INTERVALS_COUNTED)
    limit = maximum(trial.h / piece_length, variation) * (intervals * STIFF)
    stiff = (decay > limit) & (variation <= 1.0)
    stuck = rejected & (trial.h < shortest_step(end, state.duration))
    too_many = state.tries * state.duration > (state.t1 - end) * (4 * MAX_STEPS)
    return stiff | stuck | ((state.tries > _TRIES_BEFORE_FORECAST) & too_many)


def _update_diagnostics(
    frame: Frame, trial: _Trial, total: PackedTransition, accepted: Truth
) -> None:
    """Keep track of the growth that the trace of L makes certain, and of the condition."""
    state = frame.state
    gain = where(accepted, sum(trial.omega.L.diagonal()) * (1 / total.n), 0.0)
    log_growth = running_log_growth(frame.resumed("log_growth", 0.0), gain)
    state.log_growth = log_growth
    state.growth = maximum(frame.resumed("growth", 0.0), *abs(total.S.diagonal()))
    state.condition = frame.resumed("condition", 0.0) + where(accepted, trial.scaled_step, 0.0)
    with if_any(log_growth > 1.0):
        growth = where(log_growth > 1.0, growth_factor(log_growth), 0.0)
        state.growth = maximum(state.growth, growth)
        state.condition = maximum(state.condition, growth)


def _update_probe(
    frame: Frame, step: PackedTransition, total: PackedTransition, accepted: Truth
) -> None:
    """Carry made-up errors in S through the step; see `growth.py`."""
    state = frame.state
    old = frame.recalled(PROBE, state.phase != STARTING).S
    count = frame.resumed("tries", 0.0) + 1.0
    errors = np.zeros_like(old)
    largest = carry_propagator_errors(errors, old, step.S, total.S, count)
    frame.slot(PROBE).write(each(where, accepted, errors, old))
    state.growth = maximum(state.growth, where(accepted, largest / sqrt(count), 0.0))


def _has_clear_rank(frame: Frame, sigma: Array) -> Truth:
    """Return whether each direction's variance is either round-off or well above the error."""
    variances = sigma.diagonal()
    low = variance_floor(frame.state.condition)
    high = clear_variance(frame.state.rtol)
    pivots = ldl_pivots(sigma, lambda i, pivot: pivot > variances[i] * high)
    pairs = zip(pivots, variances, strict=True)
    return every((pivot > size * high) | (abs(pivot) <= size * low) for pivot, size in pairs)


def _finish(frame: Frame, total: PackedTransition, ending: Truth) -> None:
    """Prefer the balance for noise from C, and decline a Σ that is too nearly singular."""
    state = frame.state
    if frame.model.facts.noise == "C":
        before = frame.model.noise(state.t)
        balanced = np.zeros_like(before)
        balanced_noise(balanced, total.S, before, frame.model.noise(state.t1))
        usable = ending & is_accurate_balance(balanced, total.Sigma, before, state.rtol)
        total = PackedTransition(total.values.copy())
        total.Sigma = each(where, usable, balanced, total.Sigma)
        frame.slot(TOTAL).write(total.values)
    unclear = ending & negated(_has_clear_rank(frame, total.Sigma))
    state.phase = where(unclear, GIVEN_UP, state.phase)


def _judge(
    frame: Frame, trial: _Trial, resolved: Truth
) -> tuple[PackedTransition, PackedTransition, Number, Truth]:
    """Take the step where it is accurate. Returns it, the total, its error, and where that is."""
    state = frame.state
    decay = -sum(trial.omega.L.diagonal()) * (1 / trial.omega.n)
    tolerance, noise_tolerance = step_tolerances(
        state.rtol, trial.h, decay, state.duration, state.horizon
    )
    cutoff = maximum(tolerance * tolerance / state.rtol * _TAYLOR_SHARE, EPS)
    step = plus_identity(taylor_in_lanes(trial.omega, frame.entries, resolved, cutoff))
    total = frame.resumed_total()
    new_total = composed(total, step)
    foresight = frame.resumed("foresight", 0.0)
    foreseen = frame.recalled(FORESEEN, foresight > 0.0)
    mean_error, noise_error = _relative_errors(trial, step, total, new_total, foreseen)
    error = maximum(mean_error / tolerance, noise_error / noise_tolerance)
    accepted = resolved & (error <= 1.0)

    # An entry that grows from zero like a high power of h has the same relative error however short
    # the step. It is measured instead against the size that a rejected step saw it reach.
    learns = resolved & ~accepted & (foresight <= 0.0)
    with if_any(learns):
        sizes = abs(new_total.values) * FORESEEN_SHARE
        frame.slot(FORESEEN).write(each(where, learns, sizes, foreseen.values))
    state.foresight = where(learns, trial.h, foresight - where(accepted, trial.h, 0.0))

    new_total.S = flushed(new_total.S)
    total = PackedTransition(each(where, accepted, new_total.values, total.values))
    frame.slot(TOTAL).write(total.values)
    return step, total, error, accepted


def try_adaptive_step(frame: Frame) -> None:
    """Try one step backward from each lane's time t, and choose the next one."""
    state = frame.state
    running = frame.is_running()
    t = frame.resumed("t", state.t1)
    proposal = frame.resumed("h", state.t1 - state.t0)
    smooth_until = frame.resumed("smooth_until", state.t1)
    was_searched = smooth_until < t
    goal = where(was_searched, smooth_until, state.t0)
    steps_left = llvm_function("ceil", (t - goal) * STRETCH / proposal)

    trial = _trial(frame, where(steps_left > 1.0, t - (t - goal) / steps_left, goal), t)
    near_jump = trial.scan.near_jump & ~was_searched
    is_short = (trial.scan.variation <= 1.0) & (trial.scaled_step <= LONGEST_SCALED_STEP)
    resolved = running & is_short & negated(near_jump)
    step, total, error, accepted = _judge(frame, trial, resolved)
    arrived = accepted & (steps_left <= 1.0)
    finished = arrived & (goal == state.t0)

    _update_diagnostics(frame, trial, total, accepted)
    in_one_step = (state.phase == STARTING) & finished
    with if_any(running & ~in_one_step):
        _update_probe(frame, step, total, accepted)

    length = next_length(trial.h, error, trial.scaled_step, trial.scan.variation, resolved)
    state.h = where(near_jump, proposal, where(arrived, maximum(length, proposal), length))
    state.t = where(accepted, trial.start, t)
    state.smooth_until = smooth_until
    state.tries = frame.resumed("tries", 0.0) + 1.0

    numbers = frame.entries.pack(total.values) + frame.entries.pack(trial.series.terms[0])
    is_sound = are_finite(numbers) & trial.series.valid
    piece_length = where(was_searched, t - goal, state.duration)
    for_radau = _is_for_radau(frame, trial, piece_length, ~accepted) & negated(near_jump)
    phase = where(near_jump | arrived, AT_JUMP, RUNNING)
    phase = where(state.tries >= state.most_tries, PAUSED, phase)
    phase = where(finished, FINISHED, phase)
    phase = where(for_radau | negated(is_sound), GIVEN_UP, phase)
    state.phase = where(running, phase, state.phase)
    ending = running & ((state.phase == FINISHED) | (state.phase == PAUSED))
    with if_any(ending):
        _finish(frame, total, ending)
