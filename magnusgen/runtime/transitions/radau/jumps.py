"""A jump of C, which stands for a burst of noise."""

from magnusgen.runtime.module.generator import noise_matrix
from magnusgen.runtime.module.job import JobRef, fail
from magnusgen.runtime.module.status import DONE, NO_BALANCE
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.cholesky import is_semidefinite
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import addressed
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.transitions.radau.step import BackwardSums

_ROUNDING = 1e-12  # of C, below which a change is no jump


@addressed
def add_jump(job: JobRef, a: float, b: float, total: BackwardSums) -> int:
    """Σ += Wᵀ (C(b) − C(a)) W, for neighbouring times a and b, without what dC/dt explains."""
    n = total.n
    before = scratch(n, n)
    jump = scratch(n, n)
    slopes = scratch(2, n, n)
    sizes = scratch(n)
    carried = scratch(n, n)
    noise_matrix(job, a, before)
    noise_matrix(job, b, jump)
    la.clear(slopes)
    if job.model.noise_rate:
        call_at(job.model.noise_rate, (a, job.p, slopes[0]))
        call_at(job.model.noise_rate, (b, job.p, slopes[1]))
    for i in range(n):
        sizes[i] = abs(before[i, i]) + abs(jump[i, i])
        for j in range(n):
            change = jump[i, j] - before[i, j]
            smooth = 4 * (b - a) * (abs(slopes[0, i, j]) + abs(slopes[1, i, j]))
            jump[i, j] = change if abs(change) > smooth + _ROUNDING * abs(before[i, j]) else 0.0
    if not is_semidefinite(jump, sizes):
        job.control.jump_width = b - a
        return fail(job, NO_BALANCE, b)
    la.multiply(carried, jump, total.W)
    la.add_transposed_product(total.Sigma, 1.0, carried, total.W)
    return DONE
