"""The generator (L, D, f) at one time, and the checks on it."""

import numpy as np

from magnusgen.runtime.module.job import NOISE_C, NOISE_Q, NOISE_QQT, Job, fail
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.module.status import DONE, INVALID_NOISE, NO_BALANCE, NOT_FINITE
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import is_semidefinite
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import kernel, shared_kernel
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.operations import as_bits, where
from magnusgen.runtime.native.workspace import flat, scratch

_GOLDEN_BITS = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


@kernel
def noise_matrix(job: Job, t: float, out: Array) -> None:
    """Evaluate the matrix that the user gave for the noise: C, Q or QQT."""
    la.clear(out)
    call_at(job.model.noise, (t, job.p, out))


@kernel
def evaluate_generator(job: Job, t: float, out: Generator) -> None:
    """Evaluate L, D and f at time t."""
    evaluate_drift(job, t, out)
    evaluate_diffusion(job, t, out)
    perturb(job, t, out)


@kernel
def evaluate_drift(job: Job, t: float, out: Generator) -> None:
    """Evaluate L and f at time t."""
    la.clear(out.L)
    la.clear(out.f)
    call_at(job.model.coefficients, (t, job.p, out.L, out.f))
    if job.model.ignores_forcing:
        la.clear(out.f)


@kernel
def evaluate_diffusion(job: Job, t: float, out: Generator) -> None:
    """Evaluate D at time t, where `out` already holds L."""
    model = job.model
    given = scratch(model.size, model.noise_columns)
    la.clear(out.D)
    if model.noise_kind == NOISE_QQT:
        call_at(model.noise, (t, job.p, out.D))
    elif model.noise_kind == NOISE_Q:
        noise_matrix(job, t, given)
        la.add_gram(out.D, given)
    elif model.noise_kind == NOISE_C:
        noise_matrix(job, t, given)
        if model.noise_rate:
            call_at(model.noise_rate, (t, job.p, out.D))
        subtract_dissipation(out.D, out.L, given)


@shared_kernel
def subtract_dissipation(out: Array, drift: Array, c: Array) -> None:
    """From dC/dt in `out` to D = dC/dt − L C − C Lᵀ, the fluctuation–dissipation relation."""
    n = len(out)
    product = scratch(n, n)
    la.multiply(product, drift, c)
    for i in range(n):
        for j in range(i + 1):
            value = out[i, j] - (product[i, j] + product[j, i])
            size = abs(out[i, j]) + (abs(product[i, j]) + abs(product[j, i]))
            # What is left of an exact cancellation would be noise on a state that has none.
            out[i, j] = out[j, i] = where(abs(value) < size * (4 * EPS), 0.0, value)


@shared_kernel
def dissipation_sizes(out: Array, drift: Array, c: Array, rate: float) -> None:
    """Find the size of the terms in each diagonal entry of L C, where `rate` is L's fastest."""
    for i in range(len(out)):
        out[i] = rate * abs(c[i, i])
        for k in range(len(out)):
            out[i] += abs(drift[i, k]) * abs(c[k, i])


@kernel
def perturb(job: Job, t: float, out: Generator) -> None:
    """Change each entry of L by ±1 or ±2 times the job's perturbation, by a hash of t."""
    size = job.control.perturbation
    if not size:
        return
    entries = flat(out.L)
    bits = as_bits(t)
    for i in range(entries.size):
        bits = (bits ^ (bits >> np.uint64(29))) * _GOLDEN_BITS + np.uint64(i + 1)
        top_two = np.int64(bits >> np.uint64(62))
        multiple = top_two - 1 if top_two > 1 else top_two - 2
        entries[i] *= 1.0 + size * multiple


@kernel
def check_generator(job: Job, t: float, generator: Generator, rate: float) -> int:
    """Refuse the generator at t if it is not finite, or if its noise cannot exist."""
    n = generator.n
    kind = job.model.noise_kind
    if not la.all_finite(generator.values):
        return fail(job, NOT_FINITE, t)
    if kind != NOISE_C and kind != NOISE_QQT:
        return DONE
    given = scratch(n, n)
    sizes = scratch(n)
    noise_matrix(job, t, given)
    for i in range(n):
        sizes[i] = abs(given[i, i])
    if not is_semidefinite(given, sizes):
        return fail(job, INVALID_NOISE, t)
    if kind == NOISE_C:
        dissipation_sizes(sizes, generator.L, given, rate)
        for i in range(n):
            sizes[i] += abs(generator.D[i, i])
        if not is_semidefinite(generator.D, sizes):
            return fail(job, NO_BALANCE, t)
    return DONE
