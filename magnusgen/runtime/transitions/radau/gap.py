"""Crossing a gap backward, piece by piece, with steps as long as the tolerance allows."""

import math

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Generator, Job, JobRef, Notes, Transition, fail, spend
from magnusgen.runtime.model.generator import check, evaluate
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import Record, by_reference, local, record
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.transitions.radau import control
from magnusgen.runtime.transitions.radau.balance import prefer_balance
from magnusgen.runtime.transitions.radau.step import NODES, STAGES, Step, Sums, Trial, take

_PATIENCE = 60  # stubborn rejections in one piece; a kink at its end causes far fewer
_HOPELESS = 1e30  # the error of a step that overflowed


@record
class Pace(Record):
    """What one step of a gap passes on to the next."""

    t0: float
    t1: float
    h: float  # the step to try next
    stride: float  # h·rate of the last step
    steps: float  # tried so far
    rise: float  # the logarithm of the growth that is certain in the latest stretch
    climb: float  # and of that which the probe has seen


@record
class Piece(Record):
    """The way from b back to a."""

    a: float
    b: float
    done: float
    left: float
    short: int  # whether one step of few stages may still do
    steps: int
    remembered: float  # for how much further `Trial.seen` holds
    expected: float  # the error that the next step should be under, after a rejection
    stubborn: int  # how often it was not


@inlined
def _time(piece: Piece, advance: float) -> float:
    """A time in the piece, counted from the nearer end to keep all its digits."""
    a, b, done, left = piece.a, piece.b, piece.done, piece.left
    t = b - (done + advance) if done + advance < left - advance else a + (left - advance)
    return min(max(t, a + pieces.nudge(a, left)), b - pieces.nudge(b, done + advance))


@kernel
def _sure_growth(drift: Array) -> float:
    """A lower bound on the largest real part of an eigenvalue."""
    n, trace, best = len(drift), 0.0, -math.inf
    for i in range(n):
        trace += drift[i, i]
        if drift[i, i] > 0.0:
            row = column = 0
            for j in range(n):
                row += drift[i, j] != 0.0
                column += drift[j, i] != 0.0
            if min(row, column) == 1:
                best = max(best, drift[i, i])
    return max(best, trace / n)


@kernel
def _choose(job: Job, pace: Pace, piece: Piece, trial: Trial) -> int:
    """Set the step to try."""
    step, middle, left = trial.step, trial.generators[0], piece.left
    while True:
        t = _time(piece, 0.5 * min(pace.h, left))
        evaluate(job, t, middle)
        if not la.all_finite(middle.values):
            return fail(job, abi.NOT_FINITE, t)
        step.rate, step.rise = la.balance(middle.L, trial.weights), _sure_growth(middle.L)
        # A step far beyond the fastest time scale damps that mode whether it should or not,
        # in both estimates alike. So h·rate starts small, and grows only step by step.
        longest = max(2.0, 6.0 * pace.stride) / step.rate
        longest = min(longest, 2.0 / step.rise if step.rise > 0.0 else math.inf)
        h = min(pace.h, left, 1.5 * longest)
        if h * step.rate > 2.0:  # Nor may it damp a growing mode that is too faint to show.
            longest = min(longest, 1.0 / max(la.fastest_growth(middle.L, 0.5 / h), 0.5 / longest))
        if min(pace.h, left) <= 1.5 * longest:
            break
        pace.h = longest
    step.h = left / math.ceil(0.95 * left / pace.h) if pace.h < left else left
    step.tolerance = max(0.3 * job.run.rtol / (1.0 + pace.steps / 300.0), 16 * la.EPS)
    piece.short &= step.h * step.rate < 0.25 and step.h == piece.b - piece.a
    step.stages = STAGES if not piece.short else 3 if step.h * step.rate < 0.01 else 4
    pace.steps, piece.steps = pace.steps + 1.0, piece.steps + 1
    # An entry that cancels to zero is nothing but rounding, and never settles on its own scale.
    step.slack = 32 * la.EPS if piece.steps > 150 else 0.0
    return spend(job, pace.steps, (pace.t1 - piece.b + piece.done) / (pace.t1 - pace.t0), t)


@kernel
def _attempt(job: Job, piece: Piece, trial: Trial, total: Sums) -> int:
    """Take the step with its number of stages, and with one fewer."""
    step = trial.step
    for s in range(step.stages - 1, step.stages + 1):
        for i in range(s):
            t, generator = _time(piece, NODES[s, i] * step.h), trial.generators[i]
            evaluate(job, t, generator)
            if s == step.stages and (total.n <= 8 or i == s // 2):
                status = check(job, t, generator, step.rate)
                if status:
                    return status
            elif not la.all_finite(generator.values):
                return fail(job, abi.NOT_FINITE, t)
        take(job, trial, total.W, s, trial.high if s == step.stages else trial.low)
    return abi.DONE


@kernel
def _accept(pace: Pace, piece: Piece, trial: Trial, total: Sums, notes: Notes) -> None:
    """Add the step to the total, and keep track of how much it may amplify errors."""
    h, reach, high = trial.step.h, trial.step.h * trial.step.rate, trial.high
    for a in range(total.n):
        for c in range(total.n):
            total.W[a, c] = high.W[a, c] if abs(high.W[a, c]) > la.TINY else 0.0
        notes.growth = max(notes.growth, abs(total.W[a, a]))
    la.add(total.Sigma, 1.0, high.Sigma)
    la.add(total.b, 1.0, high.b)
    piece.done, piece.left = piece.done + h, 0.0 if h == piece.left else piece.left - h
    piece.remembered, piece.expected = piece.remembered - h, math.inf
    pace.stride = max(reach, pace.stride if h < pace.h else 0.0)
    pace.rise = max(0.0, pace.rise + h * trial.step.rise)
    growth = math.exp(min(pace.rise, 100.0))
    notes.growth, notes.exposure = max(notes.growth, growth), max(notes.exposure + reach, growth)


@kernel
def _follow(pace: Pace, trial: Trial, probe: Array, notes: Notes) -> None:
    """Take a vector through the step by the trapezoidal rule, to see a mode grow among faster ones.

    That rule keeps the sign of every rate, however stiff. The vector is held in balanced units.
    """
    n, h, scale, drift = (
        len(probe),
        trial.step.h,
        trial.weights,
        trial.generators[trial.step.stages // 2].L,
    )
    system, pivots, half = scratch(n, n), scratch(n + 1), scratch(1, n)
    before = after = 0.0
    for b in range(n):
        half[0, b] = probe[b] = probe[b] + 0.01 * la.scrambled(int(pace.steps), b)
        for a in range(n):
            system[b, a] = (a == b) - 0.5 * h * drift[b, a] * (scale[b] / scale[a])
    la.decompose(system, pivots)
    la.solve(half, system, pivots)
    for b in range(n):
        before, probe[b] = before + probe[b] ** 2, 2.0 * half[0, b] - probe[b]
        after += probe[b] ** 2
    if not 0.0 < after < math.inf:
        return la.clear(probe)
    la.assign(probe, after**-0.5, probe)
    pace.climb = max(0.0, pace.climb + 0.5 * math.log(after / before))
    notes.growth = max(notes.growth, math.exp(min(pace.climb, 100.0)))


@kernel
def _reject(piece: Piece, trial: Trial, error: float, factor: float) -> bool:
    """Learn from a step that failed. Returns whether a shorter one has a chance."""
    step, expected = trial.step, piece.expected
    if piece.remembered <= 0.0 and step.h < piece.left:
        control.remember(trial)
        piece.remembered = step.h
    # An error that keeps failing to fall with the step is the coefficients' own rounding.
    piece.stubborn, piece.expected = piece.stubborn + (error > expected), error * factor**3
    if piece.stubborn <= _PATIENCE or error <= expected:
        return True
    stiff = step.h * step.rate > 1.0
    return control.tolerate(trial, (1e-7 if stiff else 1e-5) / (piece.b - piece.a)) or stiff


@kernel
def _cross_piece(
    job: Job, pace: Pace, ends: tuple[float, float], total: Sums, probe: Array, notes: Notes
) -> int:
    (a, b), n, piece, step = ends, total.n, local(Piece), local(Step)
    high, low, seen, noise = new(Sums, n, 1), new(Sums, n, 1), new(Sums, n, 1), new(Sums, n, 1)
    trial = by_reference(Trial(step, new(Generator, n, STAGES), scratch(n), high, low, seen, noise))
    piece.a, piece.b, piece.left, piece.short, piece.expected = a, b, b - a, True, math.inf
    la.clear(noise.values)
    while piece.left > 0.0:
        status = _choose(job, pace, piece, trial) or _attempt(job, piece, trial, total)
        if status:
            return status
        if piece.remembered <= 0.0:
            la.clear(seen.values)
        error = max(control.propagator_error(trial, total), control.sums_error(trial, total))
        if not (la.all_finite(high.values) and la.all_finite(low.values)):
            if step.h * step.rate < 0.1:
                return fail(job, abi.OVERFLOW, pace.t1)
            error = _HOPELESS
        factor = min(max(0.85 * (error + 1e-30) ** (-1.0 / (2 * step.stages - 2)), 0.2), 5.0)
        if error <= 1.0:
            _accept(pace, piece, trial, total, notes)
            _follow(pace, trial, probe, notes)
        elif piece.short:
            piece.short = False
            continue
        elif step.h < 1e-60 * (pace.t1 - pace.t0) or (
            error < _HOPELESS and not _reject(piece, trial, error, factor)
        ):
            return fail(job, abi.UNRESOLVED, _time(piece, 0.5 * step.h))
        if pace.rise > 640.0:
            return fail(job, abi.OVERFLOW, pace.t1)
        pace.h = max(step.h * factor, pace.h if piece.left == 0.0 else 0.0)
    return abi.DONE


@kernel
def _cross(job: Job, t0: float, t1: float, total: Sums, notes: Notes) -> int:
    pace, span, add_jump = local(Pace), t1 - t0, job.model.add_jump
    pace.t0, pace.t1, pace.h = t0, t1, span
    b, later, guess, probe = t1, t1, span, scratch(total.n)
    la.clear(probe)
    while b > t0:
        a, kind = pieces.next_piece(job, b, t0, guess, span)
        status = pieces.check_piece(job, a, b, kind, t0, t1)
        if add_jump and not status:
            status = call_for_status(add_jump, (job, b - pieces.nudge(b, b - a), later, total))
            later = a + pieces.nudge(a, b - a)
        pace.steps += 1.0
        status = status or spend(job, pace.steps, (t1 - b) / span, b)
        if not status and kind != pieces.SINGULAR:
            status = _cross_piece(job, pace, (a, b), total, probe, notes)
        if status:
            return status
        if kind != pieces.SMOOTH:
            pace.stride = 0.0
        b, guess = a, max(4 * (b - a), 0.25 * guess)
    return call_for_status(add_jump, (job, t0, later, total)) if add_jump else abi.DONE


@addressed
def radau_gap(job: JobRef, t0: float, t1: float, out: Transition, notes: Notes) -> int:
    total = new(Sums, out.n, 1)
    la.set_identity(total.values)
    status = _cross(job, t0, t1, total, notes)
    if status:
        return status
    la.assign(out.values, 1.0, total.values)
    la.transpose(out.S)
    la.clear(out.Sigma)
    la.add_symmetrised(out.Sigma, 0.5, total.Sigma)
    if job.model.noise_kind == abi.NOISE_C:
        prefer_balance(job, t0, t1, out)
    return abi.DONE if la.all_finite(out.values) else fail(job, abi.OVERFLOW, t1)
