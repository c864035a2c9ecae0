"""One fixed step of any scheme, and a gap as equal steps."""

import math

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Generator, Job, JobRef, Notes, Transition, fail, spend
from magnusgen.runtime.model.generator import check, evaluate, noise_matrix
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import addressed, kernel
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.plan.pieces import nudge
from magnusgen.runtime.transitions.exponential import add_identity, compose, exponentiate, pade


@kernel
def _note_reach(notes: Notes, reach: float, t: float) -> None:
    if reach > notes.reach:
        notes.reach, notes.reach_time = reach, t


@kernel
def _exponential(job: Job, omega: Generator, out: Transition, excess: Array, notes: Notes) -> None:
    if job.model.noise_kind == abi.NOISE_C:
        la.clear(omega.D)
    notes.exposure += exponentiate(job, omega, out, excess)
    if job.model.pade_p + job.model.pade_q:
        pade(omega, job.model.pade_p, job.model.pade_q, out, excess)


@kernel
def _magnus_step(job: Job, t: float, h: float, out: Transition, excess: Array, notes: Notes) -> int:
    n, exponent = out.n, job.model.magnus_exponent
    omega1, omega, second_half = new(Generator, n, 1), new(Generator, n, 1), new(Transition, n, 1)
    if job.model.midpoint_forcing:
        status = call_for_status(exponent, (job, t + h / 2, h / 2, omega1, omega))
        if status:
            return status
        _exponential(job, omega, second_half, excess, notes)
    status = call_for_status(exponent, (job, t, h, omega1, omega))
    if status:
        return status
    _note_reach(notes, la.rate(omega.L), t)
    _exponential(job, omega, out, excess, notes)
    if job.model.midpoint_forcing:
        la.clear(out.b)
        la.add_applied(out.b, 1.0, second_half.S, omega1.f)
    return abi.DONE


@kernel
def _balance(job: Job, t: float, end: float, excess: Array, out: Transition, sizes: Array) -> None:
    """Σ = C(end) − S C(t) Sᵀ, formed from E = S − I. `sizes` gets that of its diagonal's terms."""
    n = out.n
    before, change, product = scratch(n, n), scratch(n, n), scratch(n, n)
    noise_matrix(job, t, before)
    noise_matrix(job, end, out.Sigma)
    la.assign(change, 1.0, out.S)
    for i in range(n):
        change[i, i], moved = excess[i], 0.0
        for j in range(n):
            moved += abs(change[i, j]) * math.sqrt(abs(before[j, j]))
        sizes[i] = moved * moved + (abs(out.Sigma[i, i]) if job.model.noise_rate else 0.0)
        for j in range(n):
            sizes[i] += 2 * abs(change[i, j] * before[j, i])
    la.add(out.Sigma, -1.0, before)
    la.multiply(product, change, before)
    la.add_symmetrised(out.Sigma, -1.0, product)
    la.add_congruence(out.Sigma, -1.0, change, before)


@kernel
def _defect(sigma: Array, sizes: Array) -> float:
    """How far Σ is from semidefinite, beyond the round-off in terms as large as `sizes`."""
    n = len(sigma)
    rest, factor, scale = scratch(n, n), scratch(n, n), scratch(n)
    la.assign(rest, 1.0, sigma)
    for i in range(n):
        rest[i, i] += 32 * la.EPS * n * sizes[i]
        scale[i] = abs(rest[i, i])
    left = la.factor_covariance(factor, rest, scale, 1e-14)
    return left if left > 1e-11 else 0.0


@kernel
def _settle_noise(
    job: Job, t: float, end: float, sizes: Array, out: Transition, notes: Notes
) -> int:
    """Check the step's Σ, and replace by the exact integral what the formula cannot give."""
    n, sigma, balanced = out.n, out.Sigma, job.model.noise_kind == abi.NOISE_C
    exact, cancelled = new(Transition, n, 1), False
    for i in range(n):
        sizes[i] = sizes[i] if balanced else abs(sigma[i, i])
        cancelled |= abs(sigma[i, i]) < 1e-7 * sizes[i]
    defect = _defect(sigma, sizes)
    if job.model.method == abi.MAGNUS and (cancelled if balanced else defect > 0.0):
        if not job.model.accurate_gap:
            return abi.UNLINKED
        status = call_for_status(job.model.accurate_gap, (job, t, end, exact, notes))
        if status:
            return status
        for i in range(n):
            for j in range(n):
                rounding = 32 * la.EPS * math.sqrt(sizes[i]) * math.sqrt(sizes[j])
                if not balanced or abs(exact.Sigma[i, j] - sigma[i, j]) <= rounding:
                    sigma[i, j] = exact.Sigma[i, j]
    if balanced and defect > 0.0 and notes.indefinite == 0.0:
        notes.indefinite, notes.indefinite_time = defect, t
    return abi.DONE


@kernel
def _step(job: Job, t: float, h: float, end: float, out: Transition, notes: Notes) -> int:
    model, euler = job.model, job.model.method != abi.MAGNUS
    generator, excess, sizes = new(Generator, out.n, 1), scratch(out.n), scratch(out.n)
    probe = t + nudge(t, h) * (model.stair_end > 0) if euler else t + 0.382 * h
    evaluate(job, probe, generator)
    rate = la.rate(generator.L)
    status = check(job, probe, generator, rate)
    if status:
        return status
    _note_reach(notes, h * rate, t)
    if euler:
        la.assign(out.values, h, generator.values)
        add_identity(out.S, excess)
    else:
        status = _magnus_step(job, t, h, out, excess, notes)
    if status or model.noise_kind == abi.NO_NOISE or model.method == abi.EULER:
        return status
    if model.noise_kind == abi.NOISE_C:
        _balance(job, t, end, excess, out, sizes)
    return _settle_noise(job, t, end, sizes, out, notes) if la.all_finite(out.values) else abi.DONE


@addressed
def fixed_gap(job: JobRef, t0: float, t1: float, count: int, out: Transition, notes: Notes) -> int:
    """Compose `count` equal steps from t0 to t1."""
    h, step = (t1 - t0) / count, new(Transition, out.n, 1)
    la.set_identity(out.values)
    for k in range(count):
        t, end = t0 + k * h, t1 if k == count - 1 else t0 + (k + 1) * h
        status = spend(job, 0.0, 1.0, t)
        if not status and (k == 0 or not job.model.constant):
            status = _step(job, t, h, end, step, notes)
        if status:
            return status
        compose(out, step)
        if not la.all_finite(out.values):
            return fail(job, abi.OVERFLOW, end)
    notes.exposure = max(float(count), min(notes.exposure, 1e6))
    return abi.DONE
