"""Crossing an interval backward, piece by piece, with steps as long as the tolerance allows."""

import math

from magnusgen.runtime.module.generator import check_generator, evaluate_generator
from magnusgen.runtime.module.job import NOISE_C, Job, JobRef, count_step, fail
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.module.model import LARGEST_UNROLLED
from magnusgen.runtime.module.status import DONE, NOT_FINITE, OVERFLOW, UNRESOLVED
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.lu import lu_factor, lu_solve
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import Record, by_reference, local, record
from magnusgen.runtime.native.spectral import rate_and_scaling, spectral_abscissa
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.plan.features import nudge
from magnusgen.runtime.plan.pieces import SINGULAR, SMOOTH, check_piece, next_guess, next_piece
from magnusgen.runtime.transitions.balance import prefer_balance
from magnusgen.runtime.transitions.growth import (
    growth_factor,
    renormalise_probe,
    running_log_growth,
    stir_probe,
)
from magnusgen.runtime.transitions.radau.error import (
    foresee,
    integrals_error,
    propagator_error,
    tolerate,
)
from magnusgen.runtime.transitions.radau.step import (
    RADAU_NODES,
    RADAU_STAGES,
    BackwardSums,
    RadauStep,
    RadauTrial,
    radau_step,
)
from magnusgen.runtime.transitions.request import Diagnostics
from magnusgen.runtime.transitions.step_control import even_step, step_factor

# A step far beyond the fastest time scale damps that mode whether it should or not, in both
# estimates alike. So h·rate starts at the first of these, and grows by at most the second a step.
_FIRST_SCALED_STEP = 2.0
_SCALED_STEP_GROWTH = 6.0
_LEEWAY = 1.5  # by which a step may pass such a bound, before it is chosen again

# A piece up to the first h·rate is tried as one step of 4 stages, and up to the second of 3.
_FOUR_STAGES = 0.25
_THREE_STAGES = 0.01

# A step gets this share of rtol, divided by one more for each so many steps taken.
_TOLERANCE_SHARE = 0.3
_STEPS_A_TOLERANCE = 300.0

# An entry that cancels to zero is nothing but rounding, and never converges on its own scale. After
# so many steps in a piece, it is allowed this share of the largest of its kind.
_STEPS_BEFORE_SLACK = 150
_SLACK = 32 * EPS

# After this many rejections in a piece whose error did not fall with the step (a kink at its end
# causes far fewer), the error is put down to the coefficients' own rounding, up to these totals.
_MOST_STALLS = 60
_TOLERATED_IF_STIFF = 1e-7
_TOLERATED = 1e-5

_OVERFLOWN = 1e30  # the error given to a step that overflowed
_TRUE_OVERFLOW = 0.1  # Below this h·rate, an overflow is not the step's fault.
_LOG_OVERFLOW = 640.0  # of a growth that is certain to overflow
_SHORTEST_SHARE = 1e-60  # of the interval


@record
class _Progress(Record):
    """What one step of an interval passes on to the next."""

    t0: float
    t1: float
    h: float  # the step to try next
    scaled_step: float  # h·rate of the last step
    steps: float  # tried so far
    certain_log_growth: float
    probe_log_growth: float


@record
class _PieceProgress(Record):
    """The way from b back to a."""

    a: float
    b: float
    done: float
    left: float
    is_short: int  # whether one step of few stages may still do
    steps: int
    foresight: float  # for how much further `RadauTrial.foreseen` holds
    expected_error: float  # that the next step should be under, after a rejection
    stalls: int  # how often it was not


@inlined
def _time(piece: _PieceProgress, advance: float) -> float:
    """Return the time that far into the next step, counted from the nearer end for its digits."""
    from_b = piece.done + advance
    from_a = piece.left - advance
    t = piece.b - from_b if from_b < from_a else piece.a + from_a
    return min(max(t, piece.a + nudge(piece.a, piece.left)), piece.b - nudge(piece.b, from_b))


@kernel
def _certain_growth_rate(drift: Array) -> float:
    """Return a lower bound on the largest real part of an eigenvalue.

    That is the mean of the diagonal, or a diagonal entry that is alone in its row or column.
    """
    n = len(drift)
    trace = 0.0
    bound = -math.inf
    for i in range(n):
        trace += drift[i, i]
        if drift[i, i] > 0.0:
            in_row = 0
            in_column = 0
            for j in range(n):
                in_row += drift[i, j] != 0.0
                in_column += drift[j, i] != 0.0
            if min(in_row, in_column) == 1:
                bound = max(bound, drift[i, i])
    return max(bound, trace / n)


@kernel
def _longest_step(progress: _Progress, step: RadauStep, drift: Array, left: float) -> float:
    """Return the longest step that will not wrongly damp a fast mode, or one that grows."""
    longest = max(_FIRST_SCALED_STEP, _SCALED_STEP_GROWTH * progress.scaled_step) / step.rate
    if step.growth_rate > 0.0:
        longest = min(longest, 2.0 / step.growth_rate)
    h = min(progress.h, left, _LEEWAY * longest)
    if h * step.rate > _FIRST_SCALED_STEP:  # A growing mode may be too faint to show in the error.
        longest = min(longest, 1.0 / max(spectral_abscissa(drift, 0.5 / h), 0.5 / longest))
    return longest


@kernel
def _choose_step(job: Job, progress: _Progress, piece: _PieceProgress, trial: RadauTrial) -> int:
    """Set the length, the stages and the tolerance of the step to try."""
    step = trial.step
    middle = trial.generators[0]
    while True:
        t = _time(piece, 0.5 * min(progress.h, piece.left))
        evaluate_generator(job, t, middle)
        if not la.all_finite(middle.values):
            return fail(job, NOT_FINITE, t)
        step.rate = rate_and_scaling(middle.L, trial.weights)
        step.growth_rate = _certain_growth_rate(middle.L)
        longest = _longest_step(progress, step, middle.L, piece.left)
        if min(progress.h, piece.left) <= _LEEWAY * longest:
            break
        progress.h = longest
    step.h = even_step(progress.h, piece.left)
    shares = 1.0 + progress.steps / _STEPS_A_TOLERANCE
    step.tolerance = max(_TOLERANCE_SHARE * job.control.rtol / shares, 16 * EPS)
    if not (step.h * step.rate < _FOUR_STAGES and step.h == piece.b - piece.a):
        piece.is_short = False
    if piece.is_short:
        step.stages = 3 if step.h * step.rate < _THREE_STAGES else 4
    else:
        step.stages = RADAU_STAGES
    progress.steps += 1.0
    piece.steps += 1
    step.slack = _SLACK if piece.steps > _STEPS_BEFORE_SLACK else 0.0
    share_done = (progress.t1 - piece.b + piece.done) / (progress.t1 - progress.t0)
    return count_step(job, progress.steps, share_done, t)


@kernel
def _attempt(job: Job, piece: _PieceProgress, trial: RadauTrial, total: BackwardSums) -> int:
    """Take the step with its number of stages, and with one fewer.

    The noise is checked at every stage of a small system, and at one of a large system.
    """
    step = trial.step
    for s in range(step.stages - 1, step.stages + 1):
        for i in range(s):
            t = _time(piece, RADAU_NODES[s, i] * step.h)
            generator = trial.generators[i]
            evaluate_generator(job, t, generator)
            if s == step.stages and (total.n <= LARGEST_UNROLLED or i == s // 2):
                status = check_generator(job, t, generator, step.rate)
                if status:
                    return status
            elif not la.all_finite(generator.values):
                return fail(job, NOT_FINITE, t)
        radau_step(job, trial, total.W, s, trial.high if s == step.stages else trial.low)
    return DONE


@kernel
def _accept(
    progress: _Progress,
    piece: _PieceProgress,
    trial: RadauTrial,
    total: BackwardSums,
    seen: Diagnostics,
) -> None:
    """Add the step to the total, and keep track of how much it may amplify errors."""
    h = trial.step.h
    scaled_step = h * trial.step.rate
    high = trial.high
    for a in range(total.n):
        for c in range(total.n):
            total.W[a, c] = high.W[a, c] if abs(high.W[a, c]) > TINY else 0.0
        seen.growth = max(seen.growth, abs(total.W[a, a]))
    la.add(total.Sigma, 1.0, high.Sigma)
    la.add(total.b, 1.0, high.b)
    piece.done += h
    piece.left -= h
    piece.foresight -= h
    piece.expected_error = math.inf
    was_cut_short = h < progress.h
    progress.scaled_step = max(scaled_step, progress.scaled_step) if was_cut_short else scaled_step
    gain = h * trial.step.growth_rate
    progress.certain_log_growth = running_log_growth(progress.certain_log_growth, gain)
    growth = growth_factor(progress.certain_log_growth)
    seen.growth = max(seen.growth, growth)
    seen.condition = max(seen.condition + scaled_step, growth)


@kernel
def _carry_probe(progress: _Progress, trial: RadauTrial, probe: Array, seen: Diagnostics) -> None:
    """Take the probe of `growth.py` through the step, in scaled units.

    The trapezoidal rule, 2 (I − hLᵀ/2)⁻¹ − I, keeps the sign of every rate, however stiff.
    """
    n = len(probe)
    scale = trial.weights
    drift = trial.generators[trial.step.stages // 2].L
    system = scratch(n, n)
    pivots = scratch(n + 1)
    moved = scratch(1, n)
    stir_probe(probe, progress.steps)
    for b in range(n):
        for a in range(n):
            system[b, a] = -0.5 * trial.step.h * drift[b, a] * (scale[b] / scale[a])
        system[b, b] += 1.0
    lu_factor(system, pivots)
    la.assign(moved, 2.0, probe)
    lu_solve(moved, system, pivots)
    la.add(moved, -1.0, probe)
    progress.probe_log_growth = renormalise_probe(probe, moved[0], progress.probe_log_growth)
    seen.growth = max(seen.growth, growth_factor(progress.probe_log_growth))


@kernel
def _reject(piece: _PieceProgress, trial: RadauTrial, error: float, factor: float) -> bool:
    """Learn from a step that failed. Returns whether a shorter one has a chance."""
    step = trial.step
    if piece.foresight <= 0.0 and step.h < piece.left:
        foresee(trial)
        piece.foresight = step.h
    has_stalled = error > piece.expected_error
    piece.expected_error = error * factor**3
    if has_stalled:
        piece.stalls += 1
    if not has_stalled or piece.stalls <= _MOST_STALLS:
        return True
    is_stiff = step.h * step.rate > 1.0
    most = _TOLERATED_IF_STIFF if is_stiff else _TOLERATED
    return tolerate(trial, most / (piece.b - piece.a)) or is_stiff


@kernel
def _cross_piece(
    job: Job,
    progress: _Progress,
    a: float,
    b: float,
    total: BackwardSums,
    probe: Array,
    seen: Diagnostics,
) -> int:
    """Extend the total from b back to a."""
    n = total.n
    step = local(RadauStep)
    generators = new(Generator, n, RADAU_STAGES)
    high = new(BackwardSums, n, 1)
    low = new(BackwardSums, n, 1)
    foreseen = new(BackwardSums, n, 1)
    tolerated = new(BackwardSums, n, 1)
    trial = by_reference(RadauTrial(step, generators, scratch(n), high, low, foreseen, tolerated))
    la.clear(tolerated.values)
    piece = local(_PieceProgress)
    piece.a = a
    piece.b = b
    piece.left = b - a
    piece.is_short = True
    piece.expected_error = math.inf
    while piece.left > 0.0:
        status = _choose_step(job, progress, piece, trial) or _attempt(job, piece, trial, total)
        if status:
            return status
        if piece.foresight <= 0.0:
            la.clear(foreseen.values)
        error = max(propagator_error(trial, total), integrals_error(trial, total))
        if not (la.all_finite(high.values) and la.all_finite(low.values)):
            if step.h * step.rate < _TRUE_OVERFLOW:
                return fail(job, OVERFLOW, progress.t1)
            error = _OVERFLOWN
        factor = step_factor(error, 2.0 * step.stages - 2.0)
        if error <= 1.0:
            _accept(progress, piece, trial, total, seen)
            _carry_probe(progress, trial, probe, seen)
        elif piece.is_short:
            piece.is_short = False
            continue
        else:
            too_short = step.h < _SHORTEST_SHARE * (progress.t1 - progress.t0)
            if too_short or (error < _OVERFLOWN and not _reject(piece, trial, error, factor)):
                return fail(job, UNRESOLVED, _time(piece, 0.5 * step.h))
        if progress.certain_log_growth > _LOG_OVERFLOW:
            return fail(job, OVERFLOW, progress.t1)
        # The last step of a piece was cut short, so the next piece keeps the longer one.
        progress.h = max(step.h * factor, progress.h) if piece.left == 0.0 else step.h * factor
    return DONE


@kernel
def _cross(job: Job, t0: float, t1: float, total: BackwardSums, seen: Diagnostics) -> int:
    """Extend the total from t1 back to t0, with any jumps of C between the pieces."""
    duration = t1 - t0
    progress = local(_Progress)
    progress.t0 = t0
    progress.t1 = t1
    progress.h = duration
    probe = scratch(total.n)
    la.clear(probe)
    b = t1
    after_b = t1  # just inside the piece that was crossed last
    guess = duration
    while b > t0:
        a, kind = next_piece(job, b, t0, guess, duration)
        status = check_piece(job, a, b, kind, t0, t1)
        if job.model.add_jump and not status:
            status = call_for_status(job.model.add_jump, (job, b - nudge(b, b - a), after_b, total))
            after_b = a + nudge(a, b - a)
        progress.steps += 1.0
        if not status:
            status = count_step(job, progress.steps, (t1 - b) / duration, b)
        if not status and kind != SINGULAR:
            status = _cross_piece(job, progress, a, b, total, probe, seen)
        if status:
            return status
        if kind != SMOOTH:  # A jump may excite the fast modes again.
            progress.scaled_step = 0.0
        guess = next_guess(b - a, guess)
        b = a
    if job.model.add_jump:
        return call_for_status(job.model.add_jump, (job, t0, after_b, total))
    return DONE


@addressed
def radau_interval(
    job: JobRef, t0: float, t1: float, out: PackedTransition, seen: Diagnostics
) -> int:
    """Find the transition from t0 to t1."""
    total = new(BackwardSums, out.n, 1)
    la.set_identity(total.values)
    status = _cross(job, t0, t1, total, seen)
    if status:
        return status
    la.assign(out.values, 1.0, total.values)
    la.transpose(out.S)
    la.clear(out.Sigma)
    la.add_symmetrised(out.Sigma, 0.5, total.Sigma)
    if job.model.noise_kind == NOISE_C:
        prefer_balance(job, t0, t1, out)
    return DONE if la.all_finite(out.values) else fail(job, OVERFLOW, t1)
