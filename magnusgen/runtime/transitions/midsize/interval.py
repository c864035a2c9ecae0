"""Crossing an interval backward by steps of a series. Whatever is stiff or odd is left to Radau."""

import math

from magnusgen.runtime.module.job import NOISE_C, Job, JobRef, count_step
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.module.status import DECLINED, DONE, FIRST_FAILURE
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import Record, local, record
from magnusgen.runtime.native.spectral import fastest_rate
from magnusgen.runtime.native.workspace import flat, scratch, zeros
from magnusgen.runtime.plan.pieces import (
    SINGULAR,
    TOO_FAST,
    next_guess,
    next_piece,
    variation_within,
)
from magnusgen.runtime.transitions.balance import prefer_balance
from magnusgen.runtime.transitions.exponential import compose
from magnusgen.runtime.transitions.growth import (
    carry_propagator_errors,
    growth_factor,
    running_log_growth,
)
from magnusgen.runtime.transitions.magnus.algebra import LONGEST_SCALED_STEP
from magnusgen.runtime.transitions.magnus.rules import (
    FORESEEN_SHARE,
    STIFF,
    next_length,
    node_rounding,
    shortest_step,
    step_tolerances,
)
from magnusgen.runtime.transitions.magnus.sampling import NODE_SHARES
from magnusgen.runtime.transitions.midsize.error import errors_in_total, has_clear_rank
from magnusgen.runtime.transitions.midsize.series import (
    error_sizes,
    legendre_terms_of_generator,
    sum_series,
)
from magnusgen.runtime.transitions.request import Diagnostics
from magnusgen.runtime.transitions.step_control import even_step

_TERMS = len(NODE_SHARES)


@record
class _SeriesProgress(Record):
    """What one step of an interval passes on to the next."""

    duration: float
    t: float  # how far back it has come
    h: float  # the step to try next
    tries: float
    foresight: float  # for how much further the foreseen sizes hold
    log_growth: float  # the part that the trace of L makes certain


@inlined
def _trace(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i]
    return total


@kernel
def _follow_growth(
    state: _SeriesProgress, gain: float, step: Array, total: Array, probe: Array, seen: Diagnostics
) -> None:
    """Note the growth of the states and of the probe, after a step; see `growth.py`."""
    n = len(step)
    carried = scratch(n, n)
    largest = carry_propagator_errors(carried, probe, step, total, state.tries)
    la.assign(probe, 1.0, carried)
    seen.growth = max(seen.growth, largest / math.sqrt(state.tries))
    for i in range(n):
        seen.growth = max(seen.growth, abs(total[i, i]))
    state.log_growth = running_log_growth(state.log_growth, gain)
    if state.log_growth > 1.0:
        seen.growth = max(seen.growth, growth_factor(state.log_growth))
        seen.condition = max(seen.condition, growth_factor(state.log_growth))


@kernel
def _foresee(
    state: _SeriesProgress, h: float, foreseen: PackedTransition, reached: PackedTransition
) -> None:
    """Keep the sizes that a rejected step saw, for entries that grow like a high power of h."""
    sizes = flat(foreseen.values)
    values = flat(reached.values)
    for i in range(len(sizes)):
        sizes[i] = abs(values[i]) * FORESEEN_SHARE
    state.foresight = h


@kernel
def _try_step(
    job: Job,
    state: _SeriesProgress,
    goal: float,
    total: PackedTransition,
    foreseen: PackedTransition,
    probe: Array,
    seen: Diagnostics,
) -> int:
    """Try one step from the state's time towards `goal`, and choose the next one."""
    n = total.n
    terms = new(Generator, n, _TERMS)
    error = new(Generator, n, 1)
    step = new(PackedTransition, n, 1)
    new_total = new(PackedTransition, n, 1)
    end = state.t
    length = even_step(state.h, end - goal)
    start = end - length if length < end - goal else goal
    h = end - start
    state.tries += 1.0
    if legendre_terms_of_generator(job, start, h, terms):
        return DECLINED
    decay = -_trace(terms[0].L)
    if decay * (end - goal) > STIFF * h:
        return DECLINED

    if not la.all_finite(terms[_TERMS - 1].values):  # which all the nodes enter
        return DECLINED
    scaled_step = fastest_rate(terms[0].L)
    variation = min(variation_within(job, start, end), 1.0)
    is_resolved = scaled_step <= LONGEST_SCALED_STEP
    excess = math.inf
    if is_resolved and sum_series(terms, job.control.rtol, step):
        error_sizes(error, terms, node_rounding(end, h))
        la.assign(new_total.values, 1.0, step.values)
        compose(new_total, total)
        mean_error, noise_error = errors_in_total(error, terms, step, total, new_total, foreseen)
        tolerances = step_tolerances(
            job.control.rtol, h, decay / n, state.duration, job.control.horizon
        )
        excess = max(mean_error / tolerances[0], noise_error / tolerances[1])
    proposal = next_length(h, excess, scaled_step, variation, is_resolved)
    if not excess <= 1.0:
        if excess < math.inf and state.foresight <= 0.0:
            _foresee(state, h, foreseen, new_total)
        state.h = proposal
        return DONE if h >= shortest_step(end, state.duration) else DECLINED

    la.assign(total.values, 1.0, new_total.values)
    for i in range(n):
        for j in range(n):
            total.S[i, j] = total.S[i, j] if abs(total.S[i, j]) > TINY else 0.0
    seen.condition += scaled_step
    _follow_growth(state, -decay / n, step.S, total.S, probe, seen)
    state.foresight -= h
    if state.foresight <= 0.0:
        la.clear(foreseen.values)
    state.h = max(proposal, state.h) if start == goal else proposal  # The last may be cut short.
    state.t = start
    return DONE if la.all_finite(new_total.values) else DECLINED


@addressed
def series_interval(
    job: JobRef, t0: float, t1: float, out: PackedTransition, seen: Diagnostics
) -> int:
    """Find the transition from t0 to t1, or decline it."""
    foreseen = new(PackedTransition, out.n, 1)
    probe = zeros(out.n, out.n)
    state = local(_SeriesProgress)
    state.t = t1
    state.duration = t1 - t0
    state.h = state.duration
    la.clear(foreseen.values)
    la.set_identity(out.values)
    guess = state.duration
    while state.t > t0:
        goal, kind = next_piece(job, state.t, t0, guess, state.duration)
        if kind in (SINGULAR, TOO_FAST):
            return DECLINED
        guess = next_guess(state.t - goal, guess)
        while state.t > goal:
            status = _try_step(job, state, goal, out, foreseen, probe, seen)
            status = status or count_step(
                job, state.tries, (t1 - state.t) / state.duration, state.t
            )
            if status:
                return DECLINED if status >= FIRST_FAILURE else status
    if job.model.noise_kind == NOISE_C:
        prefer_balance(job, t0, t1, out)
    return DONE if has_clear_rank(out.Sigma, job.control.rtol, seen.condition) else DECLINED
