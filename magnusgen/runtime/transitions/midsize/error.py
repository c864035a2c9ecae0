"""A step's error in the interval's transition, entry by entry, so that units do not matter."""

import math

from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import variance_floor
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.workspace import scratch, zeros
from magnusgen.runtime.transitions.magnus.rules import clear_variance


@kernel
def errors_in_total(
    error: Generator,
    terms: Generator,
    step: PackedTransition,
    total: PackedTransition,
    new_total: PackedTransition,
    foreseen: PackedTransition,
) -> tuple[float, float]:
    """Return the step's largest relative error in the total's S and b, and in its Σ."""
    n = total.n
    weight = scratch(n, n)  # carries an error to the interval's end
    carried = scratch(n, n)
    noise = scratch(n, n)
    std = scratch(n)
    moved = zeros(n)
    in_b = scratch(n)
    push = scratch(n)
    for i in range(n):
        std[i] = math.sqrt(abs(step.Sigma[i, i]))
        push[i] = abs(terms[0].f[i]) + abs(terms[1].f[i])
        in_b[i] = error.f[i]
        for j in range(n):
            weight[i, j] = max(abs(total.S[i, j]), abs(new_total.S[i, j]))
            in_b[i] += error.L[i, j] * abs(step.b[j])

    mean_error = 0.0
    la.multiply(carried, weight, error.L)
    for i in range(n):
        b_error = 0.0
        b_size = 0.0
        for j in range(n):
            mean_error = max(mean_error, carried[i, j] / max(weight[i, j], foreseen.S[i, j], TINY))
            b_error += weight[i, j] * in_b[j]
            b_size += weight[i, j] * push[j]
        mean_error = max(
            mean_error, b_error / max(abs(new_total.b[i]), b_size, foreseen.b[i], TINY)
        )

    la.add_matvec(moved, 1.0, error.L, std)
    for i in range(n):
        for j in range(n):
            noise[i, j] = error.D[i, j] + moved[i] * std[j] + moved[j] * std[i]
    la.clear(carried)
    la.add_congruence(carried, 1.0, weight, noise)
    noise_error = 0.0
    for i in range(n):
        std[i] = math.sqrt(max(abs(new_total.Sigma[i, i]), foreseen.Sigma[i, i], TINY))
        for j in range(i + 1):
            noise_error = max(noise_error, carried[i, j] / std[i] / std[j])
    return mean_error, noise_error


@kernel
def has_clear_rank(sigma: Array, rtol: float, condition: float) -> bool:
    """Return whether each direction's variance is either round-off or well above the error."""
    n = len(sigma)
    rest = scratch(n, n)
    la.assign(rest, 1.0, sigma)
    for k in range(n):
        pivot = rest[k, k]
        if pivot > sigma[k, k] * clear_variance(rtol):
            for i in range(k + 1, n):
                la.add(rest[i, k + 1 :], -rest[k, i] / pivot, rest[k, k + 1 :])
        elif not abs(pivot) <= sigma[k, k] * variance_floor(condition):
            return False
    return True
