"""Magnus terms by composite Gauss–Legendre quadrature, to round-off.

Panels end on the coefficients' jumps, and are halved until their polynomial has converged.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime import abi
from magnusgen.runtime.abi import Array, Record
from magnusgen.runtime.native.intrinsics import as_matrix, call
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping import pieces
from magnusgen.runtime.stepping.adaptive import check_piece, spend
from magnusgen.runtime.stepping.generator import evaluate, fail
from magnusgen.runtime.stepping.radau import integration_matrix
from magnusgen.runtime.stepping.workspace import NODES, Workspace

_X, _W = legendre.leggauss(NODES)
POINTS, WEIGHTS = (_X + 1) / 2, _W / 2
RUNNING = integration_matrix(POINTS)
TAIL = np.linalg.inv(legendre.legvander(_X, NODES - 1))[-2:].copy()  # top Legendre coefficients

FIRST_NODE = 8  # Slots of work.panel: 0 to 3 hold Ω₁ to Ω₄, and the nodes follow these.
_PEAKS = 4


@kernel
def _converged(values: Array, peaks: Array, share: float, lenient: bool) -> bool:
    """Whether every column of `values` is resolved, or too small to matter in this step."""
    floor, converged = 0.0, True
    for k in range(len(peaks) if lenient else 0):
        floor = max(floor, 1e-14 * peaks[k])
    for k in range(len(peaks)):
        even = odd = size = 0.0
        for i in range(NODES):
            even += TAIL[0, i] * values[i, k]
            odd += TAIL[1, i] * values[i, k]
            size += WEIGHTS[i] * abs(values[i, k])
        peaks[k] = max(peaks[k], share * size)
        tail = abs(even) + abs(odd)
        converged &= tail <= 1e-6 * size + floor + la.TINY or tail * share <= 1e-14 * peaks[k]
    return converged


@kernel
def _add_scalar_panel(
    values: Array, length: float, single: Array, double: Array, running: Array
) -> None:
    count = len(single)
    for i in range(NODES):
        for k in range(count):
            running[k] = single[k]
            for j in range(NODES):
                running[k] += length * RUNNING[i, j] * values[j, k]
        for j in range(count):
            for k in range(j):
                swept = values[i, j] * running[k] - values[i, k] * running[j]
                double[j, k] += 0.5 * length * WEIGHTS[i] * swept
    for i in range(NODES):
        for k in range(count):
            single[k] += length * WEIGHTS[i] * values[i, k]


@kernel
def _add_bracket(out: Array, factor: float, x: Array, y: Array, scratch: Array) -> None:
    """out += factor·[x, y], the commutator of two generators."""
    n = out.shape[1]
    for first, second, sign in ((x, y, factor), (y, x, -factor)):
        la.add_product(out[:n], sign, first[:n], second[:n])
        la.multiply(scratch, first[:n], second[n : 2 * n])
        la.add_symmetrised(out[n : 2 * n], sign, scratch)
        la.add_applied(out[2 * n], sign, first[:n], second[2 * n])


@kernel
def _running(out: Array, start: Array, length: float, node: int, slopes: Array) -> None:
    la.assign(out, 1.0, start)
    for j in range(NODES):
        la.add(out, length * RUNNING[node, j], slopes[j])


@kernel
def _add_matrix_panel(terms: int, length: float, work: Workspace) -> None:
    """Advance Ω' = Σ (B_k / k!) ad_Ω^k A over a panel, term by term.

    With u = [Ω₁, A] and v = [Ω₂, A]: Ω₂' = −u/2, Ω₃' = −v/2 + [Ω₁, u]/12 and
    Ω₄' = −[Ω₃, A]/2 + ([Ω₁, v] + [Ω₂, u])/12.
    """
    omega, scratch, spare = work.panel, work.squares[0], work.panel[_PEAKS + 1]
    a = work.panel[FIRST_NODE:]
    if terms == 2:
        for i in range(NODES):
            _running(spare, omega[0], length, i, a)
            _add_bracket(omega[1], -0.5 * length * WEIGHTS[i], spare, a[i], scratch)
    elif terms == 4:
        first, second, slope2 = a[NODES:], a[2 * NODES :], a[3 * NODES :]
        v, slope3, slope4 = a[4 * NODES :], a[5 * NODES :], a[6 * NODES :]
        for i in range(4 * NODES):
            la.clear(slope2[i])
        for i in range(NODES):
            _running(first[i], omega[0], length, i, a)
            _add_bracket(slope2[i], -0.5, first[i], a[i], scratch)
        for i in range(NODES):
            _running(second[i], omega[1], length, i, slope2)
            _add_bracket(v[i], 1.0, second[i], a[i], scratch)
            la.add(slope3[i], -0.5, v[i])
            _add_bracket(slope3[i], -1 / 6, first[i], slope2[i], scratch)
        for i in range(NODES):
            _running(spare, omega[2], length, i, slope3)
            _add_bracket(slope4[i], -0.5, spare, a[i], scratch)
            _add_bracket(slope4[i], 1 / 12, first[i], v[i], scratch)
            _add_bracket(slope4[i], -1 / 6, second[i], slope2[i], scratch)
        for i in range(NODES):
            la.add(omega[1], length * WEIGHTS[i], slope2[i])
            la.add(omega[2], length * WEIGHTS[i], slope3[i])
            la.add(omega[3], length * WEIGHTS[i], slope4[i])
    for i in range(NODES):
        la.add(omega[0], length * WEIGHTS[i], a[i])


@kernel
def integrate(model: Record, p: Array, work: Workspace, t: float, h: float) -> int:
    """Integrate over the step: the basis functions if the model has them, else whole matrices.

    Scalar results go to the rows of work.scalars that `scalar_results` names; Ω₁ to Ω₄ go to
    work.panel.
    """
    count, end = model.basis_size, t + h
    single, double = work.scalars[NODES + 2], work.scalars[NODES + 4 + count :]
    if count:
        values, peaks = work.scalars[:NODES], work.scalars[NODES]
        la.clear(work.scalars[NODES : NODES + 3])
        la.clear(double)
    else:
        peaks = la.flat(work.panel[_PEAKS])
        values = as_matrix(work.panel[FIRST_NODE], NODES, peaks.size)
        for k in range(_PEAKS + 1):
            la.clear(work.panel[k])
    a, guess, steps = t, h, 0.0
    while True:
        b, kind = pieces.next_piece(model, p, work.samples, a, end, guess, h)
        status = check_piece(model, p, work, a, b, kind, t, end)
        # The last piece takes up the rounding of t + h, so that the lengths add up to h.
        whole = 0.0 if kind == pieces.SINGULAR else h - (a - t) if b == end else b - a
        done, length, tries = 0.0, whole, 0
        while done < whole and not status:
            length = min(length, whole - done)
            for i in range(NODES):
                s = min(a + (done + POINTS[i] * length), b)
                if count:
                    call(model.basis, (s, p, values[i]))
                else:
                    evaluate(model, p, work, s, work.panel[FIRST_NODE + i])
                if not la.all_finite(values[i : i + 1]):
                    return fail(work, abi.NOT_FINITE, s)
            tries, steps = tries + 1, steps + 1.0
            status = spend(work, steps, (a - t + done) / h, a)
            finest = length <= max(64 * la.EPS * abs(a + done), 1e-40 * h)
            if not (_converged(values, peaks, length / h, tries > 300) or finest):
                length *= 0.5
                continue
            if count:
                _add_scalar_panel(values, length, single, double, work.scalars[NODES + 1])
            else:
                _add_matrix_panel(model.terms, length, work)
            done, length = whole if length == whole - done else done + length, 2 * length
        if status or b == end:
            return status
        a, guess = b, max(4 * (b - a), 0.25 * guess)


@kernel
def scalar_integrals(model: Record, p: Array, work: Workspace, t: float, h: float) -> int:
    """Fill `scalar_results` by the closed forms, and by quadrature where they leave a NaN."""
    count = model.basis_size
    single, double = scalar_results(model, work)
    for j in range(count):
        single[j] = 0.0 if model.integrals else math.nan
        for k in range(count):
            double[j, k] = single[j] if k < j else 0.0
    if model.integrals:
        call(model.integrals, (t, h, p, single, double))
    if la.all_finite(work.scalars[NODES + 3 : NODES + 4 + count]):
        return abi.DONE
    status = integrate(model, p, work, t, h)
    for j in range(count):
        if not math.isfinite(single[j]):
            single[j] = work.scalars[NODES + 2, j]
        for k in range(j):
            if not math.isfinite(double[j, k]):
                double[j, k] = work.scalars[NODES + 4 + count + j, k]
    return status


@kernel
def scalar_results(model: Record, work: Workspace) -> tuple[Array, Array]:
    """I[j] = ∫ g_j, and for k < j, J[j, k] = ½ ∫∫_{r<s} (g_j(s) g_k(r) − g_k(s) g_j(r))."""
    return work.scalars[NODES + 3], work.scalars[NODES + 4 : NODES + 4 + model.basis_size]
