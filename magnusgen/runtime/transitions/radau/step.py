"""One Radau IIA step, backward in time, for the propagator Y(s) = S(t₁, s).

The kernels hold W = Yᵀ, for which dW/d(−s) = Lᵀ W. With the tableau a, the s stages solve

    W_i = W + h Σ_j a_ij L_jᵀ W_j

and b = ∫ Y f and Σ = ∫ Y D Yᵀ are summed over them. The weights are positive, so Σ is semidefinite
by construction. `start` is W, of shape (n, n), and `stages` has shape (s, n, n).
"""

from typing import Annotated, NamedTuple

import numpy as np

from magnusgen.runtime.module.job import Job
from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.lu import lu_factor, lu_solve
from magnusgen.runtime.native.packed import Packed
from magnusgen.runtime.native.records import Record, record, reference_to
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.transitions.collocation import integration_matrix, radau_nodes
from magnusgen.runtime.transitions.step_control import FAINT, LARGEST_ENTRYWISE

RADAU_STAGES = 5  # of order 9; four stages check them

_STIFF_STEP = 4.0  # Past this h·rate, sweeps diverge and one solve loses the small entries.
_SWEEPS_FROM = 5  # states; with fewer, the dense solve is as quick
_MOST_SWEEPS = 40
_SWEEP_TOLERANCE = 0.01  # of the step's own
_START_SHARE = 1e-3  # An entry that passes through zero is held against this much of its start.


class BackwardSums(Packed):
    """A transition as it is built up from its end, with W = Sᵀ."""

    W: Matrix
    Sigma: Matrix
    b: Vector


@record
class RadauStep(Record):
    """The numbers that describe a step."""

    h: float
    stages: int
    rate: float  # the fastest in L
    growth_rate: float  # a lower bound on L's fastest
    tolerance: float
    slack: float  # the error allowed in any entry, as a share of the largest of its kind


class RadauTrial(NamedTuple):
    """A step under trial."""

    step: RadauStep
    generators: Generator  # at its stages
    weights: Vector  # that scale L
    high: BackwardSums  # the new W, and the step's own share of Σ and b
    low: BackwardSums  # the same, with one stage fewer
    foreseen: BackwardSums  # the sizes that a rejected step found
    tolerated: BackwardSums  # the error per unit time that is put down to rounding in L


RadauTrialRef = Annotated[RadauTrial, reference_to(RadauTrial)]


def _tableaus() -> tuple[Array, Array]:
    """Return the nodes and the matrix of each method, indexed by its number of stages."""
    nodes = np.zeros((RADAU_STAGES + 1, RADAU_STAGES))
    matrices = np.zeros((RADAU_STAGES + 1, RADAU_STAGES, RADAU_STAGES))
    for s in range(2, RADAU_STAGES + 1):
        nodes[s, :s] = radau_nodes(s)
        matrices[s, :s, :s] = integration_matrix(nodes[s, :s])
    return nodes, matrices


RADAU_NODES, RADAU_MATRICES = _tableaus()


@kernel
def _stage_matrix(trial: RadauTrial, s: int, columns: Array) -> None:
    """Fill the sn×sn matrix of the stage equations, column by column, scaled by the weights."""
    n = trial.high.n
    scale = trial.weights
    for j in range(s):
        drift = trial.generators[j].L
        for b in range(n):
            column = columns[j * n + b]
            for a in range(n):
                entry = -trial.step.h * drift[b, a] * (scale[b] / scale[a])
                for i in range(s):
                    column[i * n + a] = RADAU_MATRICES[s, i, j] * entry
            column[j * n + b] += 1.0


@inlined
def solver_passes(trial: RadauTrial) -> int:
    """Return 2 for a stiff step, where iterative refinement makes small entries exact too."""
    return 2 if trial.step.h * trial.step.rate > _STIFF_STEP else 1


@kernel
def stage_residuals(
    trial: RadauTrial, start: Array, stages: Array, refinement: int, out: Array
) -> None:
    """Find what the stage equations leave over. Before any refinement the stages count as zero."""
    s = len(stages)
    slope = scratch(len(start), len(start))
    for i in range(s):
        la.assign(out[i], 1.0, start)
    if not refinement:
        return
    for j in range(s):
        la.clear(slope)
        la.add_transposed_product(slope, trial.step.h, trial.generators[j].L, stages[j])
        la.add(out[j], -1.0, stages[j])
        for i in range(s):
            la.add(out[i], RADAU_MATRICES[s, i, j], slope)


@kernel
def _solve_directly(trial: RadauTrial, start: Array, stages: Array) -> None:
    """Solve the stage equations as one dense linear system."""
    s = len(stages)
    n = len(start)
    scale = trial.weights
    system = scratch(s * n, s * n)
    sides = scratch(n, s * n)
    pivots = scratch(s * n + 1)
    residuals = scratch(s, n, n)
    _stage_matrix(trial, s, system)
    lu_factor(system, pivots)
    for refinement in range(solver_passes(trial)):
        stage_residuals(trial, start, stages, refinement, residuals)
        for i in range(s):
            for a in range(n):
                for c in range(n):
                    sides[c, i * n + a] = residuals[i, a, c] / scale[a]
        lu_solve(sides, system, pivots)
        for i in range(s):
            for a in range(n):
                for c in range(n):
                    correction = sides[c, i * n + a] * scale[a]
                    stages[i, a, c] = stages[i, a, c] + correction if refinement else correction


@kernel
def _has_converged(last: Array, previous: Array, start: Array, tolerance: float) -> bool:
    """Return whether a sweep has left the last stage as it was. Keeps that stage in `previous`."""
    n = len(last)
    converged = True
    for a in range(n):
        faint = FAINT * abs(last[a, a]) if n > LARGEST_ENTRYWISE else 0.0
        for c in range(n):
            size = abs(last[a, c]) + _START_SHARE * abs(start[a, c]) + faint
            converged &= abs(last[a, c] - previous[a, c]) <= tolerance * size + TINY
            previous[a, c] = last[a, c]
    return converged


@kernel
def _solve_by_sweeps(trial: RadauTrial, start: Array, stages: Array) -> bool:
    """Try Gauss–Seidel sweeps, which need products only. Returns whether they converged."""
    s = len(stages)
    n = len(start)
    h = trial.step.h
    slopes = scratch(s, n, n)
    previous = scratch(n, n)
    tolerance = _SWEEP_TOLERANCE * trial.step.tolerance + 4 * EPS
    la.clear(previous)
    la.clear(slopes[0])
    la.add_transposed_product(slopes[0], h, trial.generators[0].L, start)
    for i in range(1, s):
        la.assign(slopes[i], 1.0, slopes[0])
    for sweep in range(_MOST_SWEEPS):
        for i in range(s):
            la.assign(stages[i], 1.0, start)
            for j in range(s):
                la.add(stages[i], RADAU_MATRICES[s, i, j], slopes[j])
            la.clear(slopes[i])
            la.add_transposed_product(slopes[i], h, trial.generators[i].L, stages[i])
        if _has_converged(stages[s - 1], previous, start, tolerance) and sweep > 0:
            return True
    return False


@kernel
def radau_step(job: Job, trial: RadauTrial, start: Array, s: int, out: BackwardSums) -> None:
    """Step from W = `start` with s stages, whose generators have been evaluated."""
    n = len(start)
    h = trial.step.h
    stages = scratch(s, n, n)
    product = scratch(n, n)
    suits_sweeps = n >= _SWEEPS_FROM and h * trial.step.rate < _STIFF_STEP
    if job.model.solve_banded:
        call_at(job.model.solve_banded, (job, trial, start, stages))
    elif not (suits_sweeps and _solve_by_sweeps(trial, start, stages)):
        _solve_directly(trial, start, stages)
    la.clear(out.values)
    la.assign(out.W, 1.0, stages[s - 1])
    for i in range(s):
        weight = h * RADAU_MATRICES[s, s - 1, i]
        generator = trial.generators[i]
        la.multiply(product, generator.D, stages[i])
        la.add_transposed_product(out.Sigma, weight, product, stages[i])
        for a in range(n):
            la.add(out.b, weight * generator.f[a], stages[i, a])
