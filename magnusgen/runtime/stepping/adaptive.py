"""The transition over a gap, to a tolerance: what `dt=None` runs."""

import math

from magnusgen.runtime import abi
from magnusgen.runtime.abi import Array, Record
from magnusgen.runtime.native.intrinsics import call, call_for_status
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.stepping import control, pieces, radau
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.exponential import exponentiate
from magnusgen.runtime.stepping.generator import (
    check,
    evaluate,
    fail,
    is_semidefinite,
    noise_matrix,
    sure_growth,
)
from magnusgen.runtime.stepping.workspace import POWERS, STAGES, Workspace

MAX_STEPS = 1e8  # adaptive steps or pieces in one gap
_PATIENCE = 60  # stubborn rejections in one piece; a kink at its end causes far fewer
_HIGH, _LOW, _SEEN, _NOISE = STAGES, STAGES + 1, STAGES + 2, STAGES + 4  # slots of work.triples


@addressed
def constant_gap(model: Record, p: Array, work: Workspace, t0: float, t1: float, out: Array) -> int:
    """The exact transition of a model in which nothing depends on time."""
    generator = work.triples[_HIGH]
    evaluate(model, p, work, t0, generator)
    status = check(model, work, t0, generator, la.rate(generator[: model.size], work.vectors))
    if status:
        return status
    la.assign(generator, t1 - t0, generator)
    exponentiate(out, generator, work)
    return abi.DONE if la.all_finite(out) else fail(work, abi.OVERFLOW, t1)


@kernel
def spend(work: Workspace, steps: float, progress: float, t: float) -> int:
    """Count a step; say so if the gap is hopeless or the work should stop."""
    state = work.state[0]
    state.budget -= 1.0
    if steps > 1e5 and steps > MAX_STEPS * progress and (steps > MAX_STEPS or progress < 1e-4):
        return fail(work, abi.TOO_MANY_STEPS, t)
    return abi.STOPPED if work.stop[0] else abi.OVER_BUDGET if state.budget < 0.0 else abi.DONE


@kernel
def _probe(model: Record, p: Array, work: Workspace, t: float, out: Array) -> None:
    if model.coefficients:
        evaluate(model, p, work, t, out)
    else:  # A field's time dependence is all in its basis functions.
        la.clear(out)
        call(model.basis, (t, p, la.flat(out)))


@kernel
def check_piece(
    model: Record, p: Array, work: Workspace, a: float, b: float, kind: int, t0: float, t1: float
) -> int:
    """Refuse a piece that floats cannot resolve, unless leaving it out loses nothing."""
    if kind == pieces.TOO_FAST:
        return fail(work, abi.UNRESOLVED, a)
    if kind != pieces.SINGULAR:
        return abi.DONE
    length, near, far = abs(b - a), work.triples[_HIGH], work.triples[_LOW]
    for side in (-1.0, 1.0):
        if t0 <= a + side * 2048 * length <= t1:
            _probe(model, p, work, a + side * 2 * length, near)
            _probe(model, p, work, a + side * 2048 * length, far)
            for i in range(near.size):
                ratio = abs(la.flat(near)[i] / la.flat(far)[i])
                power = math.log(ratio) / math.log(1024.0)
                if 0.3 < power < math.inf and (length / (t1 - t0)) ** (1.0 - power) > 1e-6:
                    return fail(work, abi.POLE, a if abs(a) > 1e-20 * (t1 - t0) else 0.0)
    return abi.DONE


@addressed
def add_jump(model: Record, p: Array, work: Workspace, a: float, b: float, total: Array) -> int:
    """Add the noise that a jump of C between the neighbouring times a and b stands for."""
    n, sizes = model.size, work.vectors[POWERS + 3]
    before, jump, slope = work.squares[0], work.squares[1], work.squares[2]
    noise_matrix(model, p, a, before)
    noise_matrix(model, p, b, jump)
    la.clear(slope)
    la.clear(work.squares[3])
    if model.noise_rate:
        call(model.noise_rate, (a, p, slope))
        call(model.noise_rate, (b, p, work.squares[3]))
    for i in range(n):
        sizes[i] = abs(before[i, i]) + abs(jump[i, i])
        for j in range(n):
            change = jump[i, j] - before[i, j]
            smooth = 4 * (b - a) * (abs(slope[i, j]) + abs(work.squares[3, i, j]))
            jump[i, j] = change if abs(change) > smooth + 1e-12 * abs(before[i, j]) else 0.0
    if not is_semidefinite(jump, sizes, work):
        work.state[0].value = b - a
        return fail(work, abi.UNKEEPABLE, b)
    la.multiply(before, jump, total[:n])
    la.add_transposed_product(total[n : 2 * n], 1.0, before, total[:n])
    return abi.DONE


@inlined
def _time(a: float, b: float, done: float, left: float, advance: float) -> float:
    """A time in the piece [a, b], counted from the nearer end to keep all its digits."""
    t = b - (done + advance) if done + advance < left - advance else a + (left - advance)
    return min(max(t, a + pieces.nudge(a, left)), b - pieces.nudge(b, done + advance))


@kernel
def _attempt(
    model: Record, p: Array, work: Workspace, a: float, b: float, done: float, left: float,
    h: float, stages: int, rate: float, tolerance: float, total: Array,
) -> int:  # fmt: skip
    """Take the step with `stages` stages and with one fewer."""
    for s in range(stages - 1, stages + 1):
        for i in range(s):
            t = _time(a, b, done, left, radau.NODES[s, i] * h)
            evaluate(model, p, work, t, work.triples[i])
            if s == stages and (model.size <= 8 or i == s // 2):
                status = check(model, work, t, work.triples[i], rate)
                if status:
                    return status
            elif not la.all_finite(work.triples[i]):
                return fail(work, abi.NOT_FINITE, t)
        out = work.triples[_HIGH if s == stages else _LOW]
        radau.step(out, total, h, s, h * rate, tolerance, work)
    return abi.DONE


@kernel
def _note_growth(state: Record, total: Array, stiffness: float, rise: float) -> None:
    """Keep track of how much an accepted step may amplify errors."""
    state.rise = max(0.0, state.rise + rise)
    state.growth = max(state.growth, math.exp(min(state.rise, 100.0)))
    for i in range(total.shape[1]):
        state.growth = max(state.growth, abs(total[i, i]))
    state.exposure = max(state.exposure + stiffness, math.exp(min(state.rise, 100.0)))


@kernel
def _cross_piece(
    model: Record, p: Array, work: Workspace, a: float, b: float, t0: float, t1: float, out: Array
) -> int:
    n, state = model.size, work.state[0]
    high, low, seen, noise = (
        work.triples[_HIGH],
        work.triples[_LOW],
        work.triples[_SEEN],
        work.triples[_NOISE],
    )
    done, left, h, remembered = 0.0, b - a, state.h, 0.0
    short, stubborn, expected, earlier = True, 0, math.inf, state.steps
    la.clear(noise)
    while left > 0.0:
        t = _time(a, b, done, left, 0.5 * min(h, left))
        evaluate(model, p, work, t, high)
        if not la.all_finite(high):
            return fail(work, abi.NOT_FINITE, t)
        rate, rise = la.rate(high[:n], work.vectors), sure_growth(high[:n])
        # A step far beyond the fastest time scale damps that mode whether it should or not,
        # in both estimates alike. So h·rate starts small, and grows only step by step.
        longest = min(max(2.0, 6.0 * state.stride) / rate, 2.0 / rise if rise > 0.0 else math.inf)
        if min(h, left) > 1.5 * longest:
            h = longest
            continue
        size = left / math.ceil(0.95 * left / h) if h < left else left
        tolerance = max(0.3 * state.rtol / (1.0 + state.steps / 300.0), 16 * la.EPS)
        short &= size * rate < 0.25 and size == b - a
        stages = STAGES if not short else 3 if size * rate < 0.01 else 4
        status = _attempt(model, p, work, a, b, done, left, size, stages, rate, tolerance, out)
        state.steps += 1.0
        status = status or spend(work, state.steps, (t1 - b + done) / (t1 - t0), t)
        if status:
            return status
        if remembered <= 0.0:
            la.clear(seen)
        # An entry that cancels to zero is nothing but rounding, and never settles on its own scale.
        slack = 32 * la.EPS if state.steps - earlier > 150 else 0.0
        error = max(
            control.propagator_error(out, high, low, seen, noise, size, tolerance, slack, work),
            control.sums_error(out, high, low, seen, noise, size, tolerance, slack, work),
        )
        if not (la.all_finite(high) and la.all_finite(low)):
            if size * rate < 0.1:
                return fail(work, abi.OVERFLOW, t1)
            error = 1e30
        factor = min(max(0.85 * (error + 1e-30) ** (-1.0 / (2 * stages - 2)), 0.2), 5.0)
        if error <= 1.0:
            control.accept(out, high)
            done, left = done + size, 0.0 if size == left else left - size
            state.stride = max(size * rate, state.stride if size < h else 0.0)
            remembered, expected = remembered - size, math.inf
            _note_growth(state, out, size * rate, size * rise)
            if state.rise > 640.0:
                return fail(work, abi.OVERFLOW, t1)
        elif short:
            short = False
            continue
        elif size < 1e-60 * (t1 - t0):
            return fail(work, abi.UNRESOLVED, t)
        elif error < 1e30:
            if remembered <= 0.0 and size < left:
                control.remember(seen, high, low)
                remembered = size
            # An error that keeps failing to fall with the step is the coefficients' own rounding.
            stubborn += error > expected
            if stubborn > _PATIENCE and error > expected:
                stiff = size * rate > 1.0
                most = (1e-7 if stiff else 1e-5) / (b - a)
                if not (control.tolerate(noise, high, low, size, most) or stiff):
                    return fail(work, abi.UNRESOLVED, t)
            expected = error * factor**3
        h = max(size * factor, h) if left == 0.0 else size * factor
    state.h = h
    return abi.DONE


@addressed
def accurate_gap(model: Record, p: Array, work: Workspace, t0: float, t1: float, out: Array) -> int:
    """Integrate backward from t1 to t0, piece by piece."""
    n, state, span, low = model.size, work.state[0], t1 - t0, work.triples[_LOW]
    la.set_identity(out)
    b, later, guess = t1, t1, span
    state.h, state.stride, state.steps, state.rise = span, 0.0, 0.0, 0.0
    while b > t0:
        a, kind = pieces.next_piece(model, p, work.samples, b, t0, guess, span)
        status = check_piece(model, p, work, a, b, kind, t0, t1)
        if model.add_jump and not status:
            inside = b - pieces.nudge(b, b - a)
            status = call_for_status(model.add_jump, (model, p, work, inside, later, out))
            later = a + pieces.nudge(a, b - a)
        state.steps += 1.0
        status = status or spend(work, state.steps, (t1 - b) / span, b)
        if not status and kind != pieces.SINGULAR:
            status = _cross_piece(model, p, work, a, b, t0, t1, out)
        if status:
            return status
        if kind != pieces.SMOOTH:
            state.stride = 0.0
        b, guess = a, max(4 * (b - a), 0.25 * guess)
    if model.add_jump:
        status = call_for_status(model.add_jump, (model, p, work, t0, later, out))
        if status:
            return status
    la.transpose(out[:n])
    la.assign(low, 1.0, out)
    la.clear(out[n : 2 * n])
    la.add_symmetrised(out[n : 2 * n], 0.5, low[n : 2 * n])
    if model.noise_kind == abi.NOISE_C:
        _prefer_balance(model, p, work, t0, t1, out)
    return abi.DONE if la.all_finite(out) else fail(work, abi.OVERFLOW, t1)


@kernel
def _prefer_balance(
    model: Record, p: Array, work: Workspace, t0: float, t1: float, out: Array
) -> None:
    """Use Σ = C(t1) − S C(t0) Sᵀ, which keeps C to round-off, if it is accurate enough."""
    n, before, balanced = model.size, work.squares[1], work.squares[2]
    noise_matrix(model, p, t0, before)
    noise_matrix(model, p, t1, balanced)
    la.add_congruence(balanced, -1.0, out[:n], before, work.squares[0])
    for i in range(n):
        if not out[n + i, i] >= 0.01 * before[i, i]:
            return
        for j in range(n):
            size = math.sqrt(abs(out[n + i, i])) * math.sqrt(abs(out[n + j, j]))
            if not abs(balanced[i, j] - out[n + i, j]) <= min(work.state[0].rtol, 1e-8) * size:
                return
    la.assign(out[n : 2 * n], 1.0, balanced)
