"""What noise from C needs beyond the steps: its jumps, and keeping C to round-off."""

import math

from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Job, JobRef, Transition, fail
from magnusgen.runtime.model.generator import is_semidefinite, noise_matrix
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import addressed, kernel
from magnusgen.runtime.transitions.radau.step import Sums


@addressed
def add_jump(job: JobRef, a: float, b: float, total: Sums) -> int:
    """Add the noise that a jump of C between the neighbouring times a and b stands for."""
    n = total.n
    before, jump, slopes, sizes = scratch(n, n), scratch(n, n), scratch(2, n, n), scratch(n)
    noise_matrix(job, a, before)
    noise_matrix(job, b, jump)
    la.clear(slopes)
    if job.model.noise_rate:
        call(job.model.noise_rate, (a, job.p, slopes[0]))
        call(job.model.noise_rate, (b, job.p, slopes[1]))
    for i in range(n):
        sizes[i] = abs(before[i, i]) + abs(jump[i, i])
        for j in range(n):
            change = jump[i, j] - before[i, j]
            smooth = 4 * (b - a) * (abs(slopes[0, i, j]) + abs(slopes[1, i, j]))
            jump[i, j] = change if abs(change) > smooth + 1e-12 * abs(before[i, j]) else 0.0
    if not is_semidefinite(jump, sizes):
        job.run.jump_width = b - a
        return fail(job, abi.UNKEEPABLE, b)
    carried = scratch(n, n)
    la.multiply(carried, jump, total.W)
    la.add_transposed_product(total.Sigma, 1.0, carried, total.W)
    return abi.DONE


@kernel
def prefer_balance(job: Job, t0: float, t1: float, out: Transition) -> None:
    """Use Σ = C(t1) − S C(t0) Sᵀ, which keeps C to round-off, if it is accurate enough."""
    before, balanced = scratch(out.n, out.n), scratch(out.n, out.n)
    noise_matrix(job, t0, before)
    noise_matrix(job, t1, balanced)
    la.add_congruence(balanced, -1.0, out.S, before)
    for i in range(out.n):
        if not out.Sigma[i, i] >= 0.01 * before[i, i]:
            return
        for j in range(out.n):
            size = math.sqrt(abs(out.Sigma[i, i])) * math.sqrt(abs(out.Sigma[j, j]))
            if not abs(balanced[i, j] - out.Sigma[i, j]) <= min(job.run.rtol, 1e-8) * size:
                return
    la.assign(out.Sigma, 1.0, balanced)
