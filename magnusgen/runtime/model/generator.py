"""The generator (L, D, f) at one time, and the checks on it."""

import numpy as np

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Generator, Job, fail
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, flat, scratch
from magnusgen.runtime.native.intrinsics import as_bits, call
from magnusgen.runtime.native.jit import kernel


@kernel
def noise_matrix(job: Job, t: float, out: Array) -> None:
    """The matrix that the user gave: C, Q or QQT."""
    la.clear(out)
    call(job.model.noise, (t, job.p, out))


@kernel
def evaluate(job: Job, t: float, out: Generator) -> None:
    evaluate_drift(job, t, out)
    evaluate_diffusion(job, t, out)
    disturb(job, t, out)


@kernel
def evaluate_drift(job: Job, t: float, out: Generator) -> None:
    """L and f."""
    la.clear(out.L)
    la.clear(out.f)
    call(job.model.coefficients, (t, job.p, out.L, out.f))


@kernel
def evaluate_diffusion(job: Job, t: float, out: Generator) -> None:
    """D, once L is there. For noise from C it is dC/dt − L C − C Lᵀ."""
    model = job.model
    given = scratch(model.size, model.noise_columns)
    la.clear(out.D)
    if model.noise_kind == abi.NOISE_QQT:
        call(model.noise, (t, job.p, out.D))
    elif model.noise_kind == abi.NOISE_Q:
        noise_matrix(job, t, given)
        _add_gram(out.D, given)
    elif model.noise_kind == abi.NOISE_C:
        noise_matrix(job, t, given)
        if model.noise_rate:
            call(model.noise_rate, (t, job.p, out.D))
        _subtract_dissipation(out.D, out.L, given)


@kernel
def _add_gram(out: Array, q: Array) -> None:
    if len(q) > la.FEW and la.is_dense(q):
        return la.add_gram(out, q)
    for i in range(len(q)):
        for k in range(q.shape[1]):
            if q[i, k] != 0.0:
                for j in range(len(q)):
                    out[i, j] += q[i, k] * q[j, k]


@kernel
def _subtract_dissipation(out: Array, drift: Array, c: Array) -> None:
    product = scratch(len(out), len(out))
    la.multiply(product, drift, c)
    for i in range(len(out)):
        for j in range(len(out)):
            value = out[i, j] - (product[i, j] + product[j, i])
            size = abs(out[i, j]) + (abs(product[i, j]) + abs(product[j, i]))
            # What is left of an exact cancellation would be noise on a state that has none.
            out[i, j] = 0.0 if abs(value) < 4 * la.EPS * size else value


@kernel
def disturb(job: Job, t: float, out: Generator) -> None:
    """Change the last bits of L, if the job asks for that."""
    values, size, bits = flat(out.L), job.run.jitter, as_bits(t)
    for i in range(values.size if size else 0):
        bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(i + 1)
        choice = np.int64(bits >> np.uint64(62))
        values[i] *= 1.0 + size * (choice - 2 + (choice > 1))  # by ±1 or ±2 times the size


@kernel
def is_semidefinite(a: Array, sizes: Array) -> bool:
    """Whether `a` is so, given that its diagonal was formed from terms as large as `sizes`."""
    n, dominant = len(a), True
    for i in range(n):
        others = 0.0
        for j in range(n):
            others += abs(a[i, j])
        dominant &= others <= 2 * a[i, i]
    if dominant:
        return True
    rest, factor, scale = scratch(n, n), scratch(n, n), scratch(n)
    la.assign(rest, 1.0, a)
    for i in range(n):
        scale[i] = rest[i, i] = rest[i, i] + 1e-13 * n * sizes[i]
        if scale[i] == 0.0:
            for j in range(n):
                if abs(a[i, j]) > 1e-150:
                    return False
    la.assign(factor, 1.0, rest)
    if n > la.FEW and la.is_definite(factor):
        return True
    return la.factor_covariance(factor, rest, scale, 1e-14) < 1e-10


@kernel
def check(job: Job, t: float, generator: Generator, rate: float) -> int:
    """Refuse the generator at t if it is not finite, or if its noise cannot exist."""
    n, kind = generator.n, job.model.noise_kind
    if not la.all_finite(generator.values):
        return fail(job, abi.NOT_FINITE, t)
    if kind == abi.NO_NOISE or kind == abi.NOISE_Q:
        return abi.DONE
    given, sizes = scratch(n, n), scratch(n)
    noise_matrix(job, t, given)
    for i in range(n):
        sizes[i] = abs(given[i, i])
    if not is_semidefinite(given, sizes):
        return fail(job, abi.INVALID_NOISE, t)
    if kind == abi.NOISE_C:
        for i in range(n):
            sizes[i] = rate * given[i, i] + abs(generator.D[i, i])
            for k in range(n):
                sizes[i] += abs(generator.L[i, k] * given[k, i])
        if not is_semidefinite(generator.D, sizes):
            return fail(job, abi.UNKEEPABLE, t)
    return abi.DONE
