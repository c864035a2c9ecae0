"""Radau's stage equations for a banded L, in time proportional to n² and the band's width.

In the order that makes L narrow, the states fall into groups that touch only their neighbours. So
the equations are block tridiagonal. Pivots stay within a block: a step that needed others would
fail its error test, and a shorter one is nearer to the identity.
"""

from magnusgen.runtime.model.abi import Job, JobRef
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Cube, Matrix, scratch
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.transitions.radau.step import (
    MATRICES,
    Trial,
    TrialRef,
    find_residuals,
    passes,
)


@inlined
def _state(job: Job, group: int, member: int) -> int:
    """Its row of L, or −1 past either end."""
    place = group * job.model.band + member
    return int(job.p[job.model.order_at + place]) if 0 <= place < job.model.size else -1


@kernel
def _couple(job: Job, trial: Trial, group: int, other: int, block: Array) -> None:
    """The block by which one group's equations depend on the other's stages."""
    width, scale = job.model.band, trial.weights
    s = len(block) // width
    la.clear(block)
    for row in range(width):
        for column in range(width):
            a, b = _state(job, group, row), _state(job, other, column)
            for j in range(s if min(a, b) >= 0 else 0):
                entry = -trial.step.h * trial.generators[j].L[b, a] * (scale[b] / scale[a])
                for i in range(s):
                    block[row * s + i, column * s + j] = MATRICES[s, i, j] * entry
    for i in range(len(block) if group == other else 0):
        block[i, i] += 1.0


@kernel
def _factor(job: Job, trial: Trial, inverse: Array, below: Array, above: Array) -> None:
    """Each eliminated diagonal block's inverse, the block below it, and inverse × that above."""
    m = inverse.shape[1]
    block, pivots = scratch(m, m), scratch(m + 1)
    for k in range(len(inverse)):
        _couple(job, trial, k, k, block)
        if k:
            _couple(job, trial, k, k - 1, below[k])
            la.add_product(block, -1.0, below[k], above[k - 1])
        la.decompose(block, pivots)
        la.set_identity(inverse[k])
        la.solve(inverse[k], block, pivots)
        _couple(job, trial, k, k + 1, block)
        la.multiply(above[k], inverse[k], block)


@addressed
def solve_banded(job: JobRef, trial: TrialRef, start: Matrix, stages: Cube) -> None:
    s, n, width, scale = len(stages), len(start), job.model.band, trial.weights
    groups, m = (n + width - 1) // width, s * width
    inverse, below, above = scratch(groups, m, m), scratch(groups, m, m), scratch(groups, m, m)
    residuals, side, found = scratch(s, n, n), scratch(m, n), scratch(groups, m, n)
    _factor(job, trial, inverse, below, above)
    la.clear(stages)
    for again in range(passes(trial)):
        find_residuals(trial, start, stages, again, residuals)
        for k in range(groups):
            for row in range(m):
                state = _state(job, k, row // s)
                weight = 1.0 / scale[state] if state >= 0 else 0.0
                la.assign(side[row], weight, residuals[row % s, state])
            if k:
                la.add_block_product(side, -1.0, below[k], found[k - 1])
            la.clear(found[k])
            la.add_block_product(found[k], 1.0, inverse[k], side)
        for k in range(groups - 1, -1, -1):
            if k < groups - 1:
                la.add_block_product(found[k], -1.0, above[k], found[k + 1])
            for row in range(m):
                state = _state(job, k, row // s)
                if state >= 0:
                    la.add(stages[row % s, state], scale[state], found[k, row])
