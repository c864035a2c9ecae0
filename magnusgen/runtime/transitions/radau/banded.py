"""Radau's stage equations for a banded L, in time proportional to n² and the band's width.

In the order that makes L narrow, the states fall into groups that touch only their neighbours. So
the equations are block tridiagonal, and Thomas's algorithm solves them. Pivots stay within a
block: a step that needed others would fail its error test, and a shorter one is nearer to I.
"""

from magnusgen.runtime.module.job import Job, JobRef
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Array3D, Matrix
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.lu import lu_factor, lu_solve
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.transitions.radau.step import (
    RADAU_MATRICES,
    RadauTrial,
    RadauTrialRef,
    solver_passes,
    stage_residuals,
)


@inlined
def _state(job: Job, group: int, member: int) -> int:
    """Return the row of L for that member of a group, or −1 past either end."""
    position = group * job.model.band + member
    return int(job.p[job.model.band_order_at + position]) if 0 <= position < job.model.size else -1


@kernel
def _coupling(job: Job, trial: RadauTrial, group: int, other: int, block: Array) -> None:
    """Fill the block by which one group's equations depend on the other's stages."""
    width = job.model.band
    scale = trial.weights
    s = len(block) // width
    la.clear(block)
    for row in range(width):
        for column in range(width):
            a = _state(job, group, row)
            b = _state(job, other, column)
            if a < 0 or b < 0:
                continue
            for j in range(s):
                entry = -trial.step.h * trial.generators[j].L[b, a] * (scale[b] / scale[a])
                for i in range(s):
                    block[row * s + i, column * s + j] = RADAU_MATRICES[s, i, j] * entry
    if group == other:
        for i in range(len(block)):
            block[i, i] += 1.0


@kernel
def _factor(job: Job, trial: RadauTrial, inverse: Array, below: Array, above: Array) -> None:
    """For each group, find its pivot block's inverse, the block below, and inverse × that above."""
    m = inverse.shape[1]
    block = scratch(m, m)
    pivots = scratch(m + 1)
    for k in range(len(inverse)):
        _coupling(job, trial, k, k, block)
        if k:
            _coupling(job, trial, k, k - 1, below[k])
            la.add_product(block, -1.0, below[k], above[k - 1])
        lu_factor(block, pivots)
        la.set_identity(inverse[k])
        lu_solve(inverse[k], block, pivots)
        _coupling(job, trial, k, k + 1, block)
        la.multiply(above[k], inverse[k], block)


@addressed
def solve_banded(job: JobRef, trial: RadauTrialRef, start: Matrix, stages: Array3D) -> None:
    """Fill `stages`, of shape (s, n, n), for the step from W = `start`."""
    s = len(stages)
    n = len(start)
    scale = trial.weights
    groups = (n + job.model.band - 1) // job.model.band
    m = s * job.model.band
    inverse = scratch(groups, m, m)
    below = scratch(groups, m, m)
    above = scratch(groups, m, m)
    residuals = scratch(s, n, n)
    side = scratch(m, n)
    solution = scratch(groups, m, n)
    _factor(job, trial, inverse, below, above)
    la.clear(stages)
    for refinement in range(solver_passes(trial)):
        stage_residuals(trial, start, stages, refinement, residuals)
        for k in range(groups):
            for row in range(m):
                state = _state(job, k, row // s)
                if state >= 0:
                    la.assign(side[row], 1.0 / scale[state], residuals[row % s, state])
                else:
                    la.clear(side[row])
            if k:
                la.add_rectangular_product(side, -1.0, below[k], solution[k - 1])
            la.clear(solution[k])
            la.add_rectangular_product(solution[k], 1.0, inverse[k], side)
        for k in range(groups - 1, -1, -1):
            if k < groups - 1:
                la.add_rectangular_product(solution[k], -1.0, above[k], solution[k + 1])
            for row in range(m):
                state = _state(job, k, row // s)
                if state >= 0:
                    la.add(stages[row % s, state], scale[state], solution[k, row])
