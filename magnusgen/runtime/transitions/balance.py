"""The fluctuation–dissipation balance, Σ = C(t₁) − S C(t₀) Sᵀ (Jasuja and Atzberger).

With the S that is really used, this keeps the covariance C to round-off at any step. Its weakness
is that it cancels where a step adds little noise. Matrices are n×n, and `sizes` has length n.
"""

import numpy as np

from magnusgen.runtime.module.generator import noise_matrix
from magnusgen.runtime.module.job import DEFAULT_RTOL, Job
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import kernel, shared_kernel
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.operations import minimum, sqrt, where
from magnusgen.runtime.native.workspace import scratch

CANCELLED = 1e-7  # A difference below this share of its terms has lost half of its digits.
ROUNDING = 32 * EPS  # of the balance, as a share of its terms
_LEAST_NOISE = 0.01  # of C; with less in Σ, the balance would cost two digits or more


@shared_kernel
def balanced_noise(out: Array, s: Array, before: Array, after: Array) -> None:
    """out = after − S before Sᵀ."""
    la.assign(out, 1.0, after)
    la.add_congruence(out, -1.0, s, before)


@shared_kernel
def is_accurate_balance(balanced: Array, integrated: Array, before: Array, rtol: float) -> bool:
    """Return whether the balance may replace a Σ that was integrated to rtol."""
    tolerance = minimum(rtol, DEFAULT_RTOL)
    accurate = True
    for i in range(len(balanced)):
        accurate = (integrated[i, i] >= before[i, i] * _LEAST_NOISE) & accurate
        for j in range(i + 1):
            allowed = sqrt(abs(integrated[i, i])) * tolerance * sqrt(abs(integrated[j, j]))
            accurate = (abs(balanced[i, j] - integrated[i, j]) <= allowed) & accurate
    return accurate


@kernel
def prefer_balance(job: Job, t0: float, t1: float, out: PackedTransition) -> None:
    """Replace an integrated Σ by the balance, if that is accurate enough."""
    before = scratch(out.n, out.n)
    balanced = scratch(out.n, out.n)
    noise_matrix(job, t0, before)
    noise_matrix(job, t1, balanced)
    balanced_noise(balanced, out.S, before, balanced)
    if is_accurate_balance(balanced, out.Sigma, before, job.control.rtol):
        la.assign(out.Sigma, 1.0, balanced)


@shared_kernel
def balanced_step_noise(
    out: Array, sizes: Array, excess: Array, before: Array, after: Array, c_varies: bool
) -> None:
    """Find the balance of a short step from E = S − I, so that C does not cancel against itself.

        out = (after − before) − (E before + before Eᵀ) − E before Eᵀ

    `sizes` receives the size of the terms in each diagonal entry.
    """
    n = len(out)
    product = scratch(n, n)
    la.multiply(product, excess, before)
    for i in range(n):
        moved = 0.0
        crossed = 0.0
        for j in range(n):
            moved = moved + abs(excess[i, j]) * sqrt(abs(before[j, j]))
            crossed = crossed + abs(excess[i, j]) * abs(before[j, i])
            out[i, j] = (after[i, j] - before[i, j]) - (product[i, j] + product[j, i])
        sizes[i] = moved * moved + crossed * 2.0 + where(c_varies, abs(after[i, i]), 0.0)
    la.add_congruence(out, -1.0, excess, before)


@shared_kernel
def has_cancelled(balanced: Array, sizes: Array) -> bool:
    """Return whether some variance in the balance has lost half of its digits."""
    cancelled = False
    for i in range(len(sizes)):
        cancelled = (abs(balanced[i, i]) < sizes[i] * CANCELLED) | cancelled
    return cancelled


@shared_kernel
def restore_digits(balanced: Array, sizes: Array, integrated: Array, wanted: bool) -> None:
    """If wanted, take each entry from an integrated Σ where the two agree to the rounding."""
    for i in range(len(sizes)):
        for j in range(i + 1):
            rounding = sqrt(sizes[i] * ROUNDING) * sqrt(sizes[j] * ROUNDING)
            agrees = wanted & (abs(integrated[i, j] - balanced[i, j]) <= rounding)
            balanced[i, j] = balanced[j, i] = where(agrees, integrated[i, j], balanced[i, j])


def balanced_variances(
    gain: Array, before: Array, after: Array | None = None
) -> tuple[Array, Array]:
    """Return the balance of a field's modes from gain = |S|² − 1, and a bound on its rounding.

    `after` is None if C is constant.
    """
    lost = np.where(before > 0, gain * before, 0.0)
    if after is None:
        return -lost, 1e-12 * before  # The gain's own rounding is all there is.
    return (after - before) - lost, ROUNDING * (after + before + np.abs(lost))
