"""One fixed step of any scheme, and an interval as equal steps."""

from magnusgen.runtime.module.failures import OFF_CENTRE
from magnusgen.runtime.module.generator import check_generator, evaluate_generator, noise_matrix
from magnusgen.runtime.module.job import (
    EULER,
    MAGNUS,
    NO_NOISE,
    NOISE_C,
    Job,
    JobRef,
    count_step,
    fail,
)
from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.module.status import DONE, NOT_COMPILED, OVERFLOW
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import SMALLEST_PIVOT, pivoted_cholesky
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import addressed, kernel
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.spectral import fastest_rate
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.plan.features import nudge
from magnusgen.runtime.transitions.balance import (
    ROUNDING,
    balanced_step_noise,
    has_cancelled,
    restore_digits,
)
from magnusgen.runtime.transitions.exponential import add_identity, compose, exponentiate, pade
from magnusgen.runtime.transitions.request import Diagnostics

_LEAST_DEFECT = 1e-11  # of a Σ that counts as indefinite; less is the round-off of its factoring
_LARGEST_CONDITION = 1e6  # from a fixed step's squarings, which nothing checks again


@kernel
def _note_scaled_step(seen: Diagnostics, scaled_step: float, t: float) -> None:
    """Keep the largest h·rate, and its time."""
    if scaled_step > seen.scaled_step:
        seen.scaled_step = scaled_step
        seen.scaled_step_time = t


@kernel
def _exponential(
    job: Job, omega: Generator, out: PackedTransition, excess: Array, seen: Diagnostics
) -> None:
    """Find exp Ω, or its Padé approximant. Noise from C is left to the balance."""
    if job.model.noise_kind == NOISE_C:
        la.clear(omega.D)
    seen.condition += exponentiate(job.stop, omega, out, excess)
    if job.model.pade_p or job.model.pade_q:
        pade(omega, job.model.pade_p, job.model.pade_q, out, excess)


@kernel
def _magnus_step(
    job: Job, t: float, h: float, out: PackedTransition, excess: Array, seen: Diagnostics
) -> int:
    """Find exp Ω for the step from t. With midpoint forcing, b = S(t + h, t + h/2) ∫ f."""
    omega1 = new(Generator, out.n, 1)
    omega = new(Generator, out.n, 1)
    second_half = new(PackedTransition, out.n, 1)
    if job.model.midpoint_forcing:
        status = call_for_status(job.model.magnus_exponent, (job, t + h / 2, h / 2, omega1, omega))
        if status:
            return status
        _exponential(job, omega, second_half, excess, seen)
    status = call_for_status(job.model.magnus_exponent, (job, t, h, omega1, omega))
    if status:
        return status
    _note_scaled_step(seen, fastest_rate(omega.L), t)
    _exponential(job, omega, out, excess, seen)
    if job.model.midpoint_forcing:
        la.clear(out.b)
        la.add_matvec(out.b, 1.0, second_half.S, omega1.f)
    return DONE


@kernel
def _defect(sigma: Array, sizes: Array) -> float:
    """Return how far Σ is from semidefinite, beyond the round-off in terms as large as `sizes`."""
    n = len(sigma)
    rest = scratch(n, n)
    scale = scratch(n)
    la.assign(rest, 1.0, sigma)
    for i in range(n):
        rest[i, i] += ROUNDING * n * sizes[i]
        scale[i] = abs(rest[i, i])
    unexplained = pivoted_cholesky(scratch(n, n), rest, scale, SMALLEST_PIVOT)
    return unexplained if unexplained > _LEAST_DEFECT else 0.0


@kernel
def _exact_transition(
    job: Job, t: float, end: float, out: PackedTransition, seen: Diagnostics
) -> int:
    """Find the step's transition by the adaptive kernel, or ask for that to be compiled."""
    if not job.model.adaptive_interval:
        return NOT_COMPILED
    return call_for_status(job.model.adaptive_interval, (job, t, end, out, seen))


@kernel
def _noise_from_c(
    job: Job, t: float, end: float, excess: Array, out: PackedTransition, seen: Diagnostics
) -> int:
    """Set Σ by the balance. Where that cancels, the exact integral gives the digits it lost."""
    n = out.n
    before = scratch(n, n)
    after = scratch(n, n)
    change = scratch(n, n)
    sizes = scratch(n)
    exact = new(PackedTransition, n, 1)
    noise_matrix(job, t, before)
    noise_matrix(job, end, after)
    la.assign(change, 1.0, out.S)
    for i in range(n):
        change[i, i] = excess[i]
    balanced_step_noise(out.Sigma, sizes, change, before, after, job.model.noise_rate != 0)
    if not la.all_finite(out.values):
        return DONE  # The caller reports the overflow.
    defect = _defect(out.Sigma, sizes)
    if job.model.method == MAGNUS and has_cancelled(out.Sigma, sizes):
        status = _exact_transition(job, t, end, exact, seen)
        if status:
            return status
        restore_digits(out.Sigma, sizes, exact.Sigma, True)
    if defect > 0.0 and seen.indefinite == 0.0:
        seen.indefinite = defect
        seen.indefinite_time = t
    return DONE


@kernel
def _mend_series_noise(
    job: Job, t: float, end: float, out: PackedTransition, seen: Diagnostics
) -> int:
    """Replace Σ by the exact integral, if truncating its series has left it indefinite."""
    sizes = scratch(out.n)
    exact = new(PackedTransition, out.n, 1)
    for i in range(out.n):
        sizes[i] = abs(out.Sigma[i, i])
    if not la.all_finite(out.values) or _defect(out.Sigma, sizes) == 0.0:
        return DONE
    status = _exact_transition(job, t, end, exact, seen)
    la.assign(out.Sigma, 1.0, exact.Sigma)
    return status


@kernel
def _step(
    job: Job, t: float, h: float, end: float, out: PackedTransition, seen: Diagnostics
) -> int:
    """Find the transition of one step, from t to `end`, which is t + h to rounding."""
    model = job.model
    generator = new(Generator, out.n, 1)
    excess = scratch(out.n)
    if model.method == MAGNUS:
        sample_time = t + OFF_CENTRE * h
    elif model.stair_end:  # Euler's step reads the coefficients past any jump at its start.
        sample_time = t + nudge(t, h)
    else:
        sample_time = t
    evaluate_generator(job, sample_time, generator)
    rate = fastest_rate(generator.L)
    status = check_generator(job, sample_time, generator, rate)
    if status:
        return status
    _note_scaled_step(seen, h * rate, t)
    if model.method == MAGNUS:
        status = _magnus_step(job, t, h, out, excess, seen)
    else:
        la.assign(out.values, h, generator.values)
        add_identity(out.S, excess)
    if status or model.noise_kind == NO_NOISE or model.method == EULER:
        return status
    if model.noise_kind == NOISE_C:
        return _noise_from_c(job, t, end, excess, out, seen)
    return _mend_series_noise(job, t, end, out, seen)


@addressed
def fixed_interval(
    job: JobRef, t0: float, t1: float, count: int, out: PackedTransition, seen: Diagnostics
) -> int:
    """Compose `count` equal steps from t0 to t1."""
    h = (t1 - t0) / count
    step = new(PackedTransition, out.n, 1)
    la.set_identity(out.values)
    for k in range(count):
        t = t0 + k * h
        end = t1 if k == count - 1 else t0 + (k + 1) * h
        status = count_step(job, 0.0, 1.0, t)
        if not status and (k == 0 or not job.model.constant):
            status = _step(job, t, h, end, step, seen)
        if status:
            return status
        compose(out, step)
        if not la.all_finite(out.values):
            return fail(job, OVERFLOW, end)
    seen.condition = max(float(count), min(seen.condition, _LARGEST_CONDITION))
    return DONE
