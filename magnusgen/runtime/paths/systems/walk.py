"""One step of a block of paths, for models with a force, path integrals or barriers."""

import math
from typing import NamedTuple

from magnusgen.runtime.model.abi import LANES, Job, JobRef
from magnusgen.runtime.native.arrays import Array, Matrix, flat, scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import addressed, inlined, kernel
from magnusgen.runtime.native.packed import Packed
from magnusgen.runtime.paths.systems import barriers, lanes
from magnusgen.runtime.paths.systems.block import Block, BlockRef, Place
from magnusgen.runtime.paths.systems.lanes import Step
from magnusgen.runtime.plan.pieces import nudge


class Weights(Packed):
    """What a walk needs beside its step. P₁ and P₂ have a column for each state with a force."""

    P1: Matrix  # ∫ S(end, s) ds
    P2: Matrix  # ∫ S(end, s) (s − t)/h ds
    hD: Matrix


class Forced(NamedTuple):
    """The members of a `Block` that the force needs."""

    place: Place
    old: Array
    states: Array
    undone: Array
    moved: Array


@inlined
def _inside(place: Place) -> tuple[float, float]:
    """Both ends of the step, taken from within it in case a coefficient jumps there."""
    h = place.end - place.t
    return place.t + nudge(place.t, h), place.end - nudge(place.end, h)


@kernel
def apply_force(job: Job, block: Block | Forced, weights: Weights) -> None:
    """Add the force N to the linear step by the exponential Runge–Kutta rule ETD2RK.

    The predictor is the linear step plus P₁ N(old). The corrector adds P₂ (N(predictor) − N(old)).
    """
    model, z, width, (t, end) = job.model, block.states, block.place.width, _inside(block.place)
    force, change = scratch(model.force_count, LANES), scratch(model.force_count, LANES)
    predictor = scratch(model.n)
    call(model.force, (t, job.p, flat(block.old), flat(force), width))
    lanes.add_mixed(z, weights.P1, force, width)
    call(model.force, (end, job.p, flat(z), flat(change), width))
    for r in range(model.force_count):
        later, earlier = change[r], force[r]
        for i in range(width):
            later[i] -= earlier[i]
    for r in range(model.n):
        predictor[r] = z[r, 0]
    lanes.add_mixed(z, weights.P2, change, width)
    for r in range(model.n):
        move = predictor[r] - block.old[r, 0]
        block.undone[r] += move * (predictor[r] - z[r, 0])
        block.moved[r] += move * move


def unstable_force(block: Block) -> str | None:
    """A warning if the corrector has undone more than all of the predictor, as when h N' < −2."""
    if not (block.undone > block.moved).any():
        return None
    return (
        "the force changes too fast with the state for this step, so its explicit rule is "
        "unstable; shorten dt, or move the force's stiff linear part into L"
    )


@kernel
def _integrate(job: Job, block: Block) -> None:
    """The trapezoidal rule."""
    count, place, (t, end) = len(block.integrals), block.place, _inside(block.place)
    before, after, h = scratch(count, LANES), scratch(count, LANES), place.end - place.t
    call(job.model.integrands, (t, job.p, flat(block.old), flat(before), place.width))
    call(job.model.integrands, (end, job.p, flat(block.z), flat(after), place.width))
    for r in range(count):
        total, first, second = block.integrals[r], before[r], after[r]
        for i in range(place.width):
            total[i] += 0.5 * h * (first[i] + second[i])


@kernel
def _stop_lane(job: Job, block: Block, i: int, share: float, barrier: int, noise: Array) -> None:
    """Take lane i back to where it met the barrier."""
    model, z, old, n, count = job.model, block.z, block.old, job.model.n, len(block.integrals)
    lone, before, after = scratch(n, LANES), scratch(count, LANES), scratch(count, LANES)
    elapsed = share * (block.place.end - block.place.t)
    block.hit_time[i] = t = block.place.t + elapsed
    if count:
        call(model.integrands, (_inside(block.place)[0], job.p, flat(old)[i:], flat(before), 1))
    for r in range(n):
        lone[r, 0] = old[r, i] + share * (z[r, i] - old[r, i])
    if share > 0.0:
        barriers.project(job, t, noise, barrier, lone)
    for r in range(n):
        z[r, i] = lone[r, 0]
    if count:
        call(model.integrands, (t, job.p, flat(lone), flat(after), 1))
    for r in range(count):
        mean = 0.5 * (before[r, 0] + after[r, 0])
        z[n + r, i] = old[n + r, i] + (elapsed * mean if share else 0.0)


@kernel
def _stop(job: Job, block: Block, noise: Array) -> int:
    """Stop the lanes that met a barrier, and hold those that had. Returns as `walk` does."""
    model, place, hit_time, (t, end) = job.model, block.place, block.hit_time, _inside(block.place)
    count, rows = model.barrier_count, barriers.rows(job)
    before, after = scratch(count, rows, LANES), scratch(count, rows, LANES)
    call(model.barriers, (t, job.p, noise, flat(block.old), flat(before), place.width))
    call(model.barriers, (end, job.p, noise, flat(block.z), flat(after), place.width))
    for r in range(len(block.z)):
        row, old = block.z[r], block.old[r]
        for i in range(place.width):
            row[i] = old[i] if hit_time[i] < math.inf else row[i]
    alive = 0
    for i in range(place.width):
        if hit_time[i] < math.inf:
            continue
        share, barrier = barriers.first_crossing(place, before, after, i)
        if math.isnan(share):
            return -1
        if share <= 1.0:
            _stop_lane(job, block, i, share, barrier, noise)
        else:
            alive += 1
    return alive


@addressed
def walk(job: JobRef, block: BlockRef, step: Step, weights: Weights, xi: Matrix) -> int:
    """Returns how many lanes go on, or −1 if one has blown up.

    A step of no length only stops the paths that start past a barrier.
    """
    model, place = job.model, block.place
    lanes.copy_rows(block.old, block.z, place.width)
    if place.end > place.t:
        call(model.advance, (step, block.states, xi, place.width))
        if model.force_count:
            apply_force(job, block, weights)
        if model.integrand_count:
            _integrate(job, block)
    alive = _stop(job, block, weights.hD) if model.barrier_count else place.width
    return alive if lanes.all_finite(block.z, place.width) else -1
