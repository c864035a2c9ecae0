"""The generator (L, D, f) at one time, where D = Q Qᵀ, and the checks on it."""

import math

import numpy as np

from magnusgen.runtime import abi
from magnusgen.runtime.abi import Array, Record
from magnusgen.runtime.native.intrinsics import as_bits, call
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.workspace import POWERS, Workspace


@inlined
def fail(work: Workspace, status: int, time: float) -> int:
    work.state[0].time = time
    return status


@kernel
def noise_matrix(model: Record, p: Array, t: float, out: Array) -> None:
    """The matrix that the user gave: C, Q or QQT."""
    la.clear(out)
    call(model.noise, (t, p, out))


@kernel
def evaluate(model: Record, p: Array, work: Workspace, t: float, out: Array) -> None:
    """Fill the triple `out`. For noise from C, D = dC/dt − L C − C Lᵀ."""
    n = model.size
    drift, diffusion = out[:n], out[n : 2 * n]
    la.clear(out)
    call(model.coefficients, (t, p, drift, out[2 * n]))
    if model.noise_kind == abi.NOISE_QQT:
        call(model.noise, (t, p, diffusion))
    elif model.noise_kind == abi.NOISE_Q:
        noise_matrix(model, p, t, work.noise)
        _add_gram(diffusion, work.noise)
    elif model.noise_kind == abi.NOISE_C:
        noise_matrix(model, p, t, work.noise)
        if model.noise_rate:
            call(model.noise_rate, (t, p, diffusion))
        _subtract_dissipation(diffusion, drift, work.noise, work.squares[-1])
    if work.state[0].jitter:
        _disturb(la.flat(drift), work.state[0].jitter, t)


@kernel
def _add_gram(out: Array, q: Array) -> None:
    for i in range(len(q)):
        for k in range(q.shape[1]):
            if q[i, k] != 0.0:
                for j in range(len(q)):
                    out[i, j] += q[i, k] * q[j, k]


@kernel
def _subtract_dissipation(out: Array, drift: Array, c: Array, product: Array) -> None:
    la.multiply(product, drift, c)
    for i in range(len(out)):
        for j in range(len(out)):
            value = out[i, j] - (product[i, j] + product[j, i])
            size = abs(out[i, j]) + (abs(product[i, j]) + abs(product[j, i]))
            # What is left of an exact cancellation would be noise on a state that has none.
            out[i, j] = 0.0 if abs(value) < 4 * la.EPS * size else value


@kernel
def _disturb(values: Array, size: float, t: float) -> None:
    bits = as_bits(t)
    for i in range(values.size):
        bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(i + 1)
        choice = np.int64(bits >> np.uint64(62))
        values[i] *= 1.0 + size * (choice - 2 + (choice > 1))  # by ±1 or ±2 times the size


@kernel
def is_semidefinite(a: Array, sizes: Array, work: Workspace) -> bool:
    """Whether `a` is so, given that its diagonal was formed from terms as large as `sizes`."""
    n, dominant = len(a), True
    for i in range(n):
        others = 0.0
        for j in range(n):
            others += abs(a[i, j])
        dominant &= others <= 2 * a[i, i]
    if dominant:
        return True
    rest = work.squares[-2]
    la.assign(rest, 1.0, a)
    for i in range(n):
        rest[i, i] += 1e-13 * n * sizes[i]
        sizes[i] = rest[i, i]
        if sizes[i] == 0.0:
            for j in range(n):
                if abs(a[i, j]) > 1e-150:
                    return False
    return la.factor_covariance(work.squares[-1], rest, sizes, 1e-14) < 1e-10


@kernel
def check(model: Record, work: Workspace, t: float, triple: Array, rate: float) -> int:
    """Refuse the generator just evaluated if it is not finite, or if its noise cannot exist."""
    n, sizes = model.size, work.vectors[POWERS + 3]
    if not la.all_finite(triple):
        return fail(work, abi.NOT_FINITE, t)
    if model.noise_kind == abi.NO_NOISE or model.noise_kind == abi.NOISE_Q:
        return abi.DONE
    given = work.noise if model.noise_kind == abi.NOISE_C else triple[n : 2 * n]
    for i in range(n):
        sizes[i] = abs(given[i, i])
    if not is_semidefinite(given, sizes, work):
        return fail(work, abi.INVALID_NOISE, t)
    if model.noise_kind == abi.NOISE_C:
        for i in range(n):
            sizes[i] = rate * given[i, i] + abs(triple[n + i, i])
            for k in range(n):
                sizes[i] += abs(triple[i, k] * given[k, i])
        if not is_semidefinite(triple[n : 2 * n], sizes, work):
            return fail(work, abi.UNKEEPABLE, t)
    return abi.DONE


@kernel
def sure_growth(drift: Array) -> float:
    """A lower bound on the largest real part of an eigenvalue."""
    n, trace, best = len(drift), 0.0, -math.inf
    for i in range(n):
        trace += drift[i, i]
        if drift[i, i] > 0.0:
            row = column = 0
            for j in range(n):
                row += drift[i, j] != 0.0
                column += drift[j, i] != 0.0
            if min(row, column) == 1:
                best = max(best, drift[i, i])
    return max(best, trace / n)
