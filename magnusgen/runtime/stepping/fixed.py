"""The fixed-step schemes: what `dt=h` runs."""

import math

from magnusgen.runtime import abi
from magnusgen.runtime.abi import Array, Record
from magnusgen.runtime.native.intrinsics import call, call_for_status
from magnusgen.runtime.native.jit import addressed, kernel
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping import quadrature
from magnusgen.runtime.stepping.adaptive import spend
from magnusgen.runtime.stepping.exponential import EXCESS, compose, exponentiate, pade
from magnusgen.runtime.stepping.generator import check, evaluate, fail, noise_matrix
from magnusgen.runtime.stepping.pieces import nudge
from magnusgen.runtime.stepping.workspace import POWERS, STAGES, Workspace

_STEP, _SPARE = 6, 7  # slots of work.panel


@addressed
def magnus_exponent(
    model: Record, p: Array, work: Workspace, t: float, h: float, out: Array
) -> int:
    """The truncated Magnus series of the generator. Leaves Ω₁ in work.panel[0]."""
    n, first = model.size, work.panel[0]
    if model.constant:
        evaluate(model, p, work, t, first)
        la.assign(first, h, first)
        la.assign(out, 1.0, first)
        return abi.DONE
    if not model.basis_size:
        status = quadrature.integrate(model, p, work, t, h)
        la.clear(out)
        for k in range(model.terms):
            la.add(out, 1.0, work.panel[k])
        return status
    status = quadrature.scalar_integrals(model, p, work, t, h)
    single, double = quadrature.scalar_results(model, work)
    la.clear(first)
    call(model.omega1, (single, p, first[:n], first[n : 2 * n], first[2 * n]))
    la.clear(out)
    if model.omega2:
        call(model.omega2, (double, p, out[:n], out[n : 2 * n], out[2 * n]))
    la.add(out, 1.0, first)
    return status


@kernel
def _exponential(model: Record, work: Workspace, exponent: Array, out: Array) -> None:
    if model.noise_kind == abi.NOISE_C:
        la.clear(exponent[model.size : 2 * model.size])
    spent = work.triples[3]
    la.assign(spent, 1.0, exponent)
    exponentiate(out, spent, work)
    if model.pade_p + model.pade_q:
        pade(out, exponent, model.pade_p, model.pade_q, work)


@kernel
def _magnus_step(model: Record, p: Array, work: Workspace, t: float, h: float, out: Array) -> int:
    n, exponent, half = model.size, work.panel[_SPARE], work.triples[STAGES + 3]
    if model.midpoint_forcing:
        status = call_for_status(
            model.magnus_exponent, (model, p, work, t + h / 2, h / 2, exponent)
        )
        if status:
            return status
        _exponential(model, work, exponent, half)
    status = call_for_status(model.magnus_exponent, (model, p, work, t, h, exponent))
    if status:
        return status
    _note_reach(work, la.rate(exponent[:n], work.vectors), t)
    _exponential(model, work, exponent, out)
    if model.midpoint_forcing:
        la.clear(out[2 * n :])
        la.add_applied(out[2 * n], 1.0, half[:n], work.panel[0, 2 * n])
    return abi.DONE


@kernel
def _note_reach(work: Workspace, reach: float, t: float) -> None:
    state = work.state[0]
    if reach > state.reach:
        state.reach, state.reach_time = reach, t


@kernel
def _balance(model: Record, p: Array, work: Workspace, t: float, end: float, out: Array) -> None:
    """Σ = C(end) − S C(t) Sᵀ, formed from E = S − I. Leaves the size of its terms in a vector."""
    n, sizes = model.size, work.vectors[POWERS + 5]
    before, excess, product = work.squares[1], work.squares[2], work.squares[3]
    sigma = out[n : 2 * n]
    noise_matrix(model, p, t, before)
    noise_matrix(model, p, end, sigma)
    la.assign(excess, 1.0, out[:n])
    for i in range(n):
        excess[i, i] = work.vectors[EXCESS, i]
    for i in range(n):
        moved = 0.0
        for j in range(n):
            moved += abs(excess[i, j]) * math.sqrt(abs(before[j, j]))
        sizes[i] = moved * moved + (abs(sigma[i, i]) if model.noise_rate else 0.0)
        for j in range(n):
            sizes[i] += 2 * abs(excess[i, j] * before[j, i])
    la.add(sigma, -1.0, before)
    la.multiply(product, excess, before)
    la.add_symmetrised(sigma, -1.0, product)
    la.add_congruence(sigma, -1.0, excess, before, product)


@kernel
def _defect(sigma: Array, sizes: Array, work: Workspace) -> float:
    """How far Σ is from semidefinite, beyond the round-off in terms as large as `sizes`."""
    rest, scale = work.squares[1], work.vectors[POWERS + 3]
    la.assign(rest, 1.0, sigma)
    for i in range(len(sigma)):
        rest[i, i] += 32 * la.EPS * len(sigma) * sizes[i]
        scale[i] = abs(rest[i, i])
    left = la.factor_covariance(work.squares[2], rest, scale, 1e-14)
    return left if left > 1e-11 else 0.0


@kernel
def _settle_noise(
    model: Record, p: Array, work: Workspace, t: float, end: float, out: Array
) -> int:
    """Check the step's Σ, and replace by the exact integral what the formula cannot give."""
    n, sizes, exact = model.size, work.vectors[POWERS + 5], work.panel[_SPARE]
    sigma, balanced = out[n : 2 * n], model.noise_kind == abi.NOISE_C
    cancelled = False
    for i in range(n):
        sizes[i] = sizes[i] if balanced else abs(sigma[i, i])
        cancelled |= abs(sigma[i, i]) < 1e-7 * sizes[i]
    defect, state = _defect(sigma, sizes, work), work.state[0]
    if model.method == abi.MAGNUS and (cancelled if balanced else defect > 0.0):
        status = call_for_status(model.accurate_gap, (model, p, work, t, end, exact))
        if status:
            return status
        for i in range(n):
            for j in range(n):
                rounding = 32 * la.EPS * math.sqrt(sizes[i]) * math.sqrt(sizes[j])
                if not balanced or abs(exact[n + i, j] - sigma[i, j]) <= rounding:
                    sigma[i, j] = exact[n + i, j]
    if balanced and defect > 0.0 and state.indefinite == 0.0:
        state.indefinite, state.indefinite_time = defect, t
    return abi.DONE


@kernel
def _step(
    model: Record, p: Array, work: Workspace, t: float, h: float, end: float, out: Array
) -> int:
    n, euler = model.size, model.method != abi.MAGNUS
    probe = t + nudge(t, h) * (model.feature_ends[abi.STAIR] > 0) if euler else t + 0.382 * h
    evaluate(model, p, work, probe, out)
    rate = la.rate(out[:n], work.vectors)
    status = check(model, work, probe, out, rate)
    if status:
        return status
    _note_reach(work, h * rate, t)
    if euler:
        la.assign(out, h, out)
        for i in range(n):
            work.vectors[EXCESS, i] = out[i, i]
            out[i, i] += 1.0
    else:
        status = _magnus_step(model, p, work, t, h, out)
    if status or model.noise_kind == abi.NO_NOISE or model.method == abi.EULER:
        return status
    if model.noise_kind == abi.NOISE_C:
        _balance(model, p, work, t, end, out)
    return _settle_noise(model, p, work, t, end, out) if la.all_finite(out) else abi.DONE


@addressed
def fixed_gap(
    model: Record, p: Array, work: Workspace, t0: float, t1: float, count: int, out: Array
) -> int:
    """Compose `count` equal steps from t0 to t1."""
    h, step = (t1 - t0) / count, work.panel[_STEP]
    la.set_identity(out)
    for k in range(count):
        t, end = t0 + k * h, t1 if k == count - 1 else t0 + (k + 1) * h
        status = spend(work, 0.0, 1.0, t)
        if not status and (k == 0 or not model.constant):
            status = _step(model, p, work, t, h, end, step)
        if status:
            return status
        compose(out, step, work)
        if not la.all_finite(out):
            return fail(work, abi.OVERFLOW, end)
    work.state[0].exposure = max(float(count), min(work.state[0].exposure, 1e6))
    return abi.DONE
