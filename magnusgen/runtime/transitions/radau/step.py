"""One Radau IIA step, backward in time, for the propagator Y(s) = S(t₁, s).

The kernels hold W = Yᵀ, for which dW/d(−s) = Lᵀ W, and sum b = ∫ Y f and Σ = ∫ Y D Yᵀ over the
stages. The weights are positive, so Σ is semidefinite by construction.
"""

from typing import Annotated, NamedTuple

import numpy as np

from magnusgen.runtime.model.abi import Generator, Job
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Matrix, Vector, scratch
from magnusgen.runtime.native.intrinsics import call, fma
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.packed import Packed
from magnusgen.runtime.native.records import Record, record, reference_to
from magnusgen.runtime.transitions.collocation import integration_matrix, radau_nodes

STAGES = 5
ENTRYWISE = 16  # In larger systems, indirect couplings count against the largest in their row.


class Sums(Packed):
    """A transition as it is built up from its end."""

    W: Matrix
    Sigma: Matrix
    b: Vector


@record
class Step(Record):
    h: float
    stages: int
    rate: float  # the fastest in L
    rise: float  # the growth rate that is certain
    tolerance: float
    slack: float  # the error allowed in any entry, as a share of the largest of its kind


class Trial(NamedTuple):
    """A step under trial."""

    step: Step
    generators: Generator  # at its stages
    weights: Vector  # that balance L
    high: Sums  # the new W and the step's own share of Σ and b
    low: Sums  # the same, with one stage fewer
    seen: Sums  # the sizes that a rejected step found
    noise: Sums  # the error per unit time that is put down to the coefficients' rounding


TrialRef = Annotated[Trial, reference_to(Trial)]


def _tableaus() -> tuple[Array, Array]:
    nodes, matrices = np.zeros((STAGES + 1, STAGES)), np.zeros((STAGES + 1, STAGES, STAGES))
    for s in range(2, STAGES + 1):
        nodes[s, :s] = radau_nodes(s)
        matrices[s, :s, :s] = integration_matrix(nodes[s, :s])
    return nodes, matrices


NODES, MATRICES = _tableaus()  # both indexed by the number of stages


@kernel
def _stage_equations(trial: Trial, s: int, columns: Array) -> None:
    """Their matrix, column by column, scaled by the weights."""
    n, scale = trial.high.n, trial.weights
    for j in range(s):
        drift = trial.generators[j].L
        for b in range(n):
            column = columns[j * n + b]
            for a in range(n):
                entry = -trial.step.h * drift[b, a] * (scale[b] / scale[a])
                for i in range(s):
                    column[i * n + a] = MATRICES[s, i, j] * entry
            column[j * n + b] += 1.0


@inlined
def passes(trial: Trial) -> int:
    """A stiff step is solved again for its residual, to make small entries as exact as large."""
    return 2 if trial.step.h * trial.step.rate > 4.0 else 1


@kernel
def find_residuals(trial: Trial, start: Array, stages: Array, again: int, out: Array) -> None:
    """What the stage equations leave over. On the first pass the stages count as zero."""
    s, slope = len(stages), scratch(len(start), len(start))
    for i in range(s):
        la.assign(out[i], 1.0, start)
    for j in range(s if again else 0):
        la.clear(slope)
        la.add_transposed_product(slope, trial.step.h, trial.generators[j].L, stages[j])
        la.add(out[j], -1.0, stages[j])
        for i in range(s):
            la.add(out[i], MATRICES[s, i, j], slope)


@kernel
def _solve_directly(trial: Trial, start: Array, stages: Array) -> None:
    """Solve the stage equations as one dense linear system."""
    s, n, scale = len(stages), len(start), trial.weights
    system, sides, pivots = scratch(s * n, s * n), scratch(n, s * n), scratch(s * n + 1)
    residuals = scratch(s, n, n)
    _stage_equations(trial, s, system)
    la.decompose(system, pivots)
    for again in range(passes(trial)):
        find_residuals(trial, start, stages, again, residuals)
        for i in range(s):
            for a in range(n):
                for c in range(n):
                    sides[c, i * n + a] = residuals[i, a, c] / scale[a]
        la.solve(sides, system, pivots)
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
def _iterate(trial: Trial, start: Array, stages: Array) -> bool:
    """Solve the stage equations by Gauss–Seidel sweeps, which need products only."""
    s, n, h = len(stages), len(start), trial.step.h
    slopes, previous = scratch(s, n, n), scratch(n, n)
    tolerance = 0.01 * trial.step.tolerance + 4 * la.EPS
    la.clear(previous)
    la.clear(slopes[0])
    la.add_transposed_product(slopes[0], h, trial.generators[0].L, start)
    for i in range(1, s):
        la.assign(slopes[i], 1.0, slopes[0])
    for sweep in range(40):
        for i in range(s):
            la.assign(stages[i], 1.0, start)
            for j in range(s):
                la.add(stages[i], MATRICES[s, i, j], slopes[j])
            la.clear(slopes[i])
            la.add_transposed_product(slopes[i], h, trial.generators[i].L, stages[i])
        if _settled(stages[s - 1], previous, start, tolerance) and sweep > 0:
            return True
    return False


@kernel
def take(job: Job, trial: Trial, start: Array, s: int, out: Sums) -> None:
    """Step from W = `start` with s stages, whose generators have been evaluated."""
    n, h = len(start), trial.step.h
    stages, product = scratch(s, n, n), scratch(n, n)
    mild = n > 4 and h * trial.step.rate < 4.0
    if job.model.solve_banded:
        call(job.model.solve_banded, (job, trial, start, stages))
    elif not (mild and _iterate(trial, start, stages)):
        _solve_directly(trial, start, stages)
    la.clear(out.values)
    la.assign(out.W, 1.0, stages[s - 1])
    for i in range(s):
        weight, stage, generator = h * MATRICES[s, s - 1, i], stages[i], trial.generators[i]
        la.multiply(product, generator.D, stage)
        la.add_transposed_product(out.Sigma, weight, product, stage)
        for a in range(n):
            push = weight * generator.f[a]
            for c in range(n):
                out.b[c] = fma(push, stage[a, c], out.b[c])
