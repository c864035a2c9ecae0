"""One Radau IIA step, backward in time, for the propagator Y(s) = S(t₁, s).

The kernels hold W = Yᵀ, for which dW/d(−s) = Lᵀ W. The triple that they advance is (W, Σ, b),
where b = ∫ Y f and Σ = ∫ Y D Yᵀ are summed over the stages. The weights are positive, so Σ is
semidefinite by construction.
"""

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.abi import Array
from magnusgen.runtime.native.intrinsics import as_matrix, fma
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.control import ENTRYWISE
from magnusgen.runtime.stepping.workspace import STAGES, Workspace


def integration_matrix(nodes: Array) -> Array:
    """Row i integrates, from 0 to node i, the polynomial through values at `nodes` in [0, 1]."""
    x = 2 * nodes - 1
    lagrange = np.linalg.inv(legendre.legvander(x, len(x) - 1))
    return np.ascontiguousarray(legendre.legval(x, legendre.legint(lagrange, lbnd=-1)).T / 2)


def _tableaus() -> tuple[Array, Array]:
    nodes, matrices = np.zeros((STAGES + 1, STAGES)), np.zeros((STAGES + 1, STAGES, STAGES))
    for s in range(2, STAGES + 1):
        roots = np.sort(legendre.legroots([0] * (s - 1) + [-1, 1]).real)
        nodes[s, :s] = np.append((roots[:-1] + 1) / 2, 1.0)
        matrices[s, :s, :s] = integration_matrix(nodes[s, :s])
    return nodes, matrices


NODES, _MATRICES = _tableaus()  # both indexed by the number of stages


@kernel
def _solve_directly(start: Array, h: float, s: int, stiff: bool, work: Workspace) -> None:
    """Solve the stage equations as one linear system, scaled by the weights from `rate`.

    A stiff step is solved again for its residual, which makes small entries as exact as large.
    """
    n, scale = len(start), work.vectors[0]
    columns = as_matrix(work.system, s * n + n, s * n)
    for j in range(s):
        drift = work.triples[j]
        for b in range(n):
            column = columns[j * n + b]
            for a in range(n):
                entry = -h * drift[b, a] * (scale[b] / scale[a])
                for i in range(s):
                    column[i * n + a] = _MATRICES[s, i, j] * entry
            column[j * n + b] += 1.0
    la.decompose(columns[: s * n], work.pivots)
    stages, residuals, slope = work.squares, work.squares[STAGES:], work.squares[2 * STAGES]
    for again in range(2 if stiff else 1):
        for i in range(s):
            la.assign(residuals[i], 1.0, start)
        for j in range(s if again else 0):
            la.clear(slope)
            la.add_transposed_product(slope, h, work.triples[j, :n], stages[j])
            la.add(residuals[j], -1.0, stages[j])
            for i in range(s):
                la.add(residuals[i], _MATRICES[s, i, j], slope)
        sides = columns[s * n :]
        for i in range(s):
            for a in range(n):
                for c in range(n):
                    sides[c, i * n + a] = residuals[i, a, c] / scale[a]
        la.solve(sides, columns[: s * n], work.pivots)
        for i in range(s):
            for a in range(n):
                for c in range(n):
                    found = sides[c, i * n + a] * scale[a]
                    stages[i, a, c] = stages[i, a, c] + found if again else found


@kernel
def _settled(last: Array, previous: Array, start: Array, tolerance: float) -> bool:
    """Whether a sweep has left the last stage as it was. Keeps that stage in `previous`."""
    n, settled = len(last), True
    for a in range(n):
        faint = 1e-6 * abs(last[a, a]) if n > ENTRYWISE else 0.0
        for c in range(n):
            slack = abs(last[a, c]) + 1e-3 * abs(start[a, c]) + faint
            settled &= abs(last[a, c] - previous[a, c]) <= tolerance * slack + la.TINY
            previous[a, c] = last[a, c]
    return settled


@kernel
def _iterate(start: Array, h: float, s: int, tolerance: float, work: Workspace) -> bool:
    """Solve the stage equations by Gauss–Seidel sweeps, which need products only."""
    n, stages, slopes = len(start), work.squares, work.squares[STAGES:]
    la.clear(slopes[0])
    la.add_transposed_product(slopes[0], h, work.triples[0, :n], start)
    for i in range(1, s):
        la.assign(slopes[i], 1.0, slopes[0])
    for sweep in range(40):
        for i in range(s):
            la.assign(stages[i], 1.0, start)
            for j in range(s):
                la.add(stages[i], _MATRICES[s, i, j], slopes[j])
            la.clear(slopes[i])
            la.add_transposed_product(slopes[i], h, work.triples[i, :n], stages[i])
        if _settled(stages[s - 1], slopes[STAGES], start, tolerance) and sweep > 0:
            return True
    return False


@kernel
def step(
    out: Array, start: Array, h: float, s: int, reach: float, tolerance: float, work: Workspace
) -> None:
    """Take a step of s stages, whose generators are in work.triples.

    `out` gets the new W and the step's own share of Σ and b.
    """
    n = start.shape[1]
    mild = n > 4 and reach < 4.0
    if not (mild and _iterate(start[:n], h, s, 0.01 * tolerance + 4 * la.EPS, work)):
        _solve_directly(start[:n], h, s, reach > 4.0, work)
    la.clear(out)
    la.assign(out[:n], 1.0, work.squares[s - 1])
    product = work.squares[STAGES]
    for i in range(s):
        weight, stage, generator = h * _MATRICES[s, s - 1, i], work.squares[i], work.triples[i]
        la.multiply(product, generator[n : 2 * n], stage)
        la.add_transposed_product(out[n : 2 * n], weight, product, stage)
        for a in range(n):
            push = weight * generator[2 * n, a]
            for c in range(n):
                out[2 * n, c] = fma(push, stage[a, c], out[2 * n, c])
