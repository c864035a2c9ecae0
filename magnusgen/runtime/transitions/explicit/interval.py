"""Crossing an interval forward by explicit steps. Whatever is stiff or odd is left to Radau."""

from magnusgen.runtime.module.generator import check_generator, evaluate_generator, noise_matrix
from magnusgen.runtime.module.job import NO_NOISE, NOISE_C, Job, JobRef, count_step
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.module.status import DECLINED, DONE, FIRST_FAILURE
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import is_semidefinite
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import Record, by_reference, local, record
from magnusgen.runtime.native.spectral import rate_and_scaling
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.plan.features import nudge
from magnusgen.runtime.plan.pieces import SINGULAR, TOO_FAST, next_guess, next_piece
from magnusgen.runtime.transitions.balance import balanced_noise, prefer_balance
from magnusgen.runtime.transitions.explicit.step import (
    EXPLICIT_STAGES,
    ExplicitWork,
    explicit_error,
    explicit_step,
)
from magnusgen.runtime.transitions.growth import growth_factor, renormalise_probe, stir_probe
from magnusgen.runtime.transitions.request import Diagnostics
from magnusgen.runtime.transitions.step_control import even_step, step_factor

_ORDER = 8.0

# Past this rate times the interval, Radau was measured to be quicker than steps that are kept
# short to be stable. With a banded L, it is already past the second for each diagonal.
_STIFF = 600.0
_STIFF_A_DIAGONAL = 60.0

# Values of h·rate.
_FIRST_STEP = 0.5
_STABILITY_LIMIT = 6.0  # of the method, on the negative real axis
_LIMITED_BY_STABILITY = 2.0
_CRAWLING = 0.02  # far shorter than L calls for

_MOST_CRAWLING_STEPS = 200  # in a piece
_SHORTEST_IN_FLOATS = 1e4  # spacings of time in a step, below which the nodes' rounding shows
_STEPS_A_TOLERANCE = 20.0  # The tolerance is shared out: one more share for this many steps.
_ENOUGH_NOISE = 0.3  # of C in Σ, from which the balance keeps the accuracy of S


@record
class _Integration(Record):
    """What one step of an interval passes on to the next."""

    t0: float
    t1: float
    h: float  # the step to try next
    rate: float  # the fastest in L
    steps: float  # tried so far
    log_growth: float  # of the probe


@inlined
def _stiffness_limit(job: Job) -> float:
    """Return the rate times the interval past which Radau is the quicker."""
    if job.model.band:
        return min(_STIFF_A_DIAGONAL * (1 + job.model.band), _STIFF)
    return _STIFF


@kernel
def _assess(job: Job, state: _Integration, generator: Generator, t: float, weights: Array) -> int:
    """Find the rate and the scaling at time t. Declines a generator that is invalid or stiff."""
    evaluate_generator(job, t, generator)
    state.rate = rate_and_scaling(generator.L, weights)
    mean_damping = 0.0
    for i in range(generator.n):
        mean_damping -= generator.L[i, i] / generator.n
    if check_generator(job, t, generator, state.rate):
        return DECLINED
    return DECLINED if mean_damping * (state.t1 - t) > _stiffness_limit(job) else DONE


@kernel
def _accept(work: ExplicitWork, state: _Integration, weights: Array, seen: Diagnostics) -> None:
    """Keep the step, and follow the growth of the probe in scaled units."""
    probe = work.probes[0]
    moved = work.probes[1]
    la.assign(work.total.values, 1.0, work.trial.values)
    for i in range(len(probe)):
        seen.growth = max(seen.growth, abs(work.total.S[i, i]))
        probe[i] *= weights[i]
        moved[i] *= weights[i]
    state.log_growth = renormalise_probe(probe, moved, state.log_growth)
    seen.growth = max(seen.growth, growth_factor(state.log_growth))
    stir_probe(probe, state.steps)
    for i in range(len(probe)):
        probe[i] /= weights[i]


@kernel
def _cross_piece(
    job: Job, work: ExplicitWork, state: _Integration, t: float, end: float, seen: Diagnostics
) -> int:
    """Step from t to the piece's end."""
    weights = scratch(work.total.n)
    crawling_steps = 0
    while t < end:
        if _assess(job, state, work.generator, t + 0.5 * min(state.h, end - t), weights):
            return DECLINED
        state.h = min(state.h, (_STABILITY_LIMIT if state.steps else _FIRST_STEP) / state.rate)
        state.steps += 1.0
        later = t + even_step(state.h, end - t) if state.h < end - t else end
        h = later - t
        if h * state.rate < _CRAWLING:
            crawling_steps += 1
        is_long = (state.t1 - t) * state.rate > 2 * _stiffness_limit(job)
        if h * state.rate > _LIMITED_BY_STABILITY and is_long:
            return DECLINED
        if crawling_steps > _MOST_CRAWLING_STEPS or not h > _SHORTEST_IN_FLOATS * EPS * abs(t):
            return DECLINED
        explicit_step(job, work, t, h)
        status = count_step(job, state.steps, (t - state.t0) / (state.t1 - state.t0), t)
        if status:
            return DECLINED if status >= FIRST_FAILURE else status
        tolerance = max(job.control.rtol / (1.0 + state.steps / _STEPS_A_TOLERANCE), 16 * EPS)
        error = explicit_error(work, h) / tolerance
        proposal = h * step_factor(error, _ORDER)
        if error <= 1.0:
            if later == end:  # This step was cut short, so the next piece keeps the longer one.
                proposal = max(proposal, state.h)
            _accept(work, state, weights, seen)
            seen.condition += h * state.rate
            t = later
        state.h = proposal
    return DONE


@kernel
def _cross(
    job: Job, t0: float, t1: float, out: PackedTransition, with_noise: bool, seen: Diagnostics
) -> int:
    """Integrate S and b, and if asked Σ, piece by piece."""
    n = out.n
    duration = t1 - t0
    trial = new(PackedTransition, n, 1)
    slopes = new(PackedTransition, n, EXPLICIT_STAGES)
    generator = new(Generator, n, 1)
    probes = scratch(2 + EXPLICIT_STAGES, n)
    work = by_reference(ExplicitWork(out, trial, slopes, generator, probes, with_noise))
    state = local(_Integration)
    state.t0 = t0
    state.t1 = t1
    state.h = duration
    if _assess(job, state, generator, t0 + nudge(t0, duration), probes[0]):
        return DECLINED
    la.set_identity(out.values)
    la.clear(probes)
    a = t0
    guess = duration
    while a < t1:
        b, kind = next_piece(job, a, t1, guess, duration)
        if kind in (SINGULAR, TOO_FAST):
            return DECLINED
        status = _cross_piece(job, work, state, a, b, seen)
        if status:
            return status
        guess = next_guess(b - a, guess)
        a = b
    return DONE


@kernel
def _try_balance(job: Job, t0: float, t1: float, out: PackedTransition) -> bool:
    """Set Σ by the balance, and return whether that leaves it its digits."""
    before = scratch(out.n, out.n)
    noise_matrix(job, t0, before)
    noise_matrix(job, t1, out.Sigma)
    balanced_noise(out.Sigma, out.S, before, out.Sigma)
    enough = True
    for i in range(out.n):
        enough &= out.Sigma[i, i] >= _ENOUGH_NOISE * before[i, i]
    return enough


@addressed
def explicit_interval(
    job: JobRef, t0: float, t1: float, out: PackedTransition, seen: Diagnostics
) -> int:
    """Find the transition from t0 to t1, or decline it.

    With noise from C, S alone is tried first. That is half the work, at half the rate.
    """
    kind = job.model.noise_kind
    variances = scratch(out.n)
    status = _cross(job, t0, t1, out, kind != NO_NOISE and kind != NOISE_C, seen)
    if not status and kind == NOISE_C and not _try_balance(job, t0, t1, out):
        status = _cross(job, t0, t1, out, True, seen)
        prefer_balance(job, t0, t1, out)
    if status:
        return status
    for i in range(out.n):
        variances[i] = abs(out.Sigma[i, i])
    # Unlike Radau's sum of squares, this Σ may be indefinite by its error, and so have no factor.
    return DONE if is_semidefinite(out.Sigma, variances) else DECLINED
