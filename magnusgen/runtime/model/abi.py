"""What kernels hand each other: a model, a job, generators and transitions, and a status."""

from typing import Annotated, NamedTuple

import numpy as np

from magnusgen.runtime.native.arrays import Array, Integers, Matrix, Vector
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.packed import Packed
from magnusgen.runtime.native.records import Record, record, reference_to

LANES = 256  # Paths in a block.
PITCH = (
    LANES + 8
)  # Its rows lie this far apart, so that they do not compete for a set of the cache.

NOISES = ("none", "C", "Q", "QQT")
NO_NOISE, NOISE_C, NOISE_Q, NOISE_QQT = range(4)

METHODS = ("magnus", "euler", "euler-balanced")
MAGNUS, EULER, EULER_BALANCED = range(3)

# What a feature's value says about the coefficients; see plan/pieces.py.
FEATURES = ("switch", "stair", "phase", "bump", "exponent", "denominator")

# What a kernel returns. All but the first five are failures, explained in failures.py.
DONE, STOPPED, OVER_BUDGET, DECLINED, UNLINKED = range(5)  # The last two ask for another kernel.
NOT_FINITE, POLE, OVERFLOW, UNRESOLVED, TOO_MANY_STEPS = range(5, 10)
UNKEEPABLE, INVALID_NOISE, INDEFINITE, BLOWN_UP, GRAZING = range(10, 15)

MAX_STEPS = 1e8  # adaptive steps or pieces in one gap

# The arguments of the routines that kernels call. The templates name them.
ROUTINES = {
    "coefficients": (float, Vector, Matrix, Vector),
    "noise": (float, Vector, Matrix),
    "noise_rate": (float, Vector, Matrix),
    "features": (float, Vector, Vector),
    "outputs": (float, Vector, Matrix, Vector, Matrix),
    "basis": (float, Vector, Vector),
    "integrals": (float, float, Vector, Vector, Matrix),
    "omega1": (Vector, Vector, Matrix, Matrix, Vector),
    "omega2": (Matrix, Vector, Matrix, Matrix, Vector),
}


class Generator(Packed):
    """The coefficients at one time, where D = Q Qᵀ; or a Magnus term, which is made of them."""

    L: Matrix
    D: Matrix
    f: Vector


class Transition(Packed):
    """z ← S z + b + N(0, Σ)."""

    S: Matrix
    Sigma: Matrix
    b: Vector


@record
class Linked(Record):
    """A `Model` for kernels: its numbers, and the address of each routine that it has, or 0."""

    n: int
    size: int
    noise_kind: int
    noise_columns: int
    constant: int
    noise_varies: int
    band: int
    order_at: int
    method: int
    terms: int
    pade_p: int
    pade_q: int
    midpoint_forcing: int
    basis_size: int
    force_count: int
    integrand_count: int
    observable_count: int
    barrier_count: int
    cuts: int
    # Where each kind of feature ends in their list.
    switch_end: int
    stair_end: int
    phase_end: int
    bump_end: int
    exponent_end: int
    denominator_end: int
    # Routines.
    coefficients: int
    noise: int
    noise_rate: int
    features: int
    basis: int
    integrals: int
    omega1: int
    omega2: int
    outputs: int
    # Kernels that not every call needs, or that depend on the model's size.
    accurate_lanes: int
    fixed_lanes: int
    table: int
    table_piece: int
    polygamma: int
    search: int
    first_jump: int
    has_pole: int
    add_jump: int
    accurate_gap: int
    explicit_gap: int
    solve_banded: int
    fixed_gap: int
    magnus_exponent: int
    accumulate: int
    force: int
    integrands: int
    lone_integrands: int
    walk: int
    survey: int
    stop_lanes: int
    retire_lanes: int


@record
class Run(Record):
    """One thread's settings, and where it failed."""

    rtol: float
    jitter: float  # relative disturbance of L, to measure the effect of round-off
    budget: float  # steps left before the work should move off the caller's thread
    gaps: int  # crossed so far
    progress: float  # and the share of the next one
    failed_at: float
    jump_width: float  # of the jump of C that is to blame


@record
class Notes(Record):
    """What a kernel saw in one gap that bears on whether to trust its transition."""

    exposure: float  # the factor by which the gap may amplify round-off
    growth: float  # the largest factor by which any stretch of it grows a state
    reach: float  # the largest h·rate of any fixed step
    reach_time: float
    indefinite: float  # how far the first indefinite Σ of a fixed step is from semidefinite
    indefinite_time: float
    declined: int  # whether the explicit kernel has left it to Radau


class Job(NamedTuple):
    model: Linked
    p: Vector  # the parameters, and then the model's data
    run: Run
    stop: Integers  # one flag, shared between threads


JobRef = Annotated[Job, reference_to(Job)]


def stop_flag() -> Array:
    return np.zeros(1, np.int64)


@inlined
def fail(job: Job, status: int, time: float) -> int:
    job.run.failed_at = time
    return status


@kernel
def spend(job: Job, steps: float, progress: float, t: float) -> int:
    """Count a step; say so if the gap is hopeless or the work should stop."""
    job.run.budget, job.run.progress = job.run.budget - 1.0, progress
    if steps > 1e5 and steps > MAX_STEPS * progress and (steps > MAX_STEPS or progress < 1e-4):
        return fail(job, TOO_MANY_STEPS, t)
    return STOPPED if job.stop[0] else OVER_BUDGET if job.run.budget < 0.0 else DONE
