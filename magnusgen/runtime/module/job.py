"""What a kernel is handed to work on a model: the model as a record, and one thread's state."""

from typing import Annotated, NamedTuple

import numpy as np

from magnusgen.runtime.module.status import DONE, OVER_BUDGET, STOPPED, TOO_MANY_STEPS
from magnusgen.runtime.native.arrays import Array, Integers, Vector
from magnusgen.runtime.native.jit import inlined, kernel
from magnusgen.runtime.native.records import Record, record, reference_to

NOISES = ("none", "C", "Q", "QQT")
NO_NOISE, NOISE_C, NOISE_Q, NOISE_QQT = range(4)

METHODS = ("magnus", "euler", "euler-balanced")
MAGNUS, EULER, EULER_BALANCED = range(3)

# The kinds of feature, in the order in which a model lists them; see plan/features.py.
FEATURE_KINDS = ("switch", "stair", "phase", "bump", "exponent", "denominator")

DEFAULT_RTOL = 1e-8
MAX_STEPS = 1e8  # adaptive steps or pieces in one interval: some minutes of work

# An interval is given up early if, after the first number of steps, it has come less than the
# second share of its way and is on course to exceed MAX_STEPS.
_STEPS_BEFORE_FORECAST = 1e5
_HOPELESS_PROGRESS = 1e-4


@record
class ModelRecord(Record):
    """A `Model` for kernels: its numbers, and the address of each routine that it has, or 0."""

    n: int
    size: int
    normals: int
    noise_kind: int
    noise_columns: int
    constant: int
    ignores_forcing: int
    noise_varies: int
    band: int  # L's half-width, or 0 if it is not banded
    band_order_at: int  # where p lists the states in the order that makes L banded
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
    steps_per_piece: int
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
    force: int
    force_of_one_path: int
    integrands: int
    integrands_of_one_path: int
    # Kernels that not every call needs, or that depend on the model's size.
    table: int
    table_piece: int
    polygamma: int
    first_jump: int
    has_pole: int
    search_for_jump: int
    add_jump: int
    solve_banded: int
    adaptive_interval: int
    fixed_interval: int
    magnus_exponent: int
    traced_step: int
    general_step: int
    linear_step: int
    split_step: int
    bridge_noise: int
    accumulate: int
    complete_step: int
    examine_bridge: int
    stop_paths: int
    retire_paths: int


@record
class Control(Record):
    """One thread's settings, its progress, and where it failed."""

    rtol: float
    horizon: float  # the length of the run
    perturbation: float  # a relative change in L, made to measure the effect of round-off
    budget: float  # steps left before the work should move off the caller's thread
    intervals_done: int
    progress: float  # the share of the next interval that is done
    status: int  # of a module's `step`, which returns a state
    failed_at: float  # a time
    jump_width: float  # the time over which C jumps, if that jump is to blame


class Job(NamedTuple):
    """One thread's view of a model."""

    model: ModelRecord
    p: Vector  # the parameters, and then the model's data
    control: Control
    stop: Integers  # one flag, shared between threads


JobRef = Annotated[Job, reference_to(Job)]


def stop_flag() -> Array:
    """Return a flag that asks kernels to stop once it is set to 1."""
    return np.zeros(1, np.int64)


@inlined
def fail(job: Job, status: int, time: float) -> int:
    """Note when a failure happened, and return its status."""
    job.control.failed_at = time
    return status


@kernel
def set_parameters(p: Array, values: Array) -> None:
    """Put one row of parameter values at the start of p."""
    for i in range(len(values)):
        p[i] = values[i]


@kernel
def count_step(job: Job, steps: float, progress: float, t: float) -> int:
    """Count a step at time t, and return a status that says whether to go on.

    So far the interval has taken `steps`, and the share `progress` of it is done.
    """
    job.control.budget -= 1.0
    job.control.progress = progress
    on_course_to_exceed = steps > _STEPS_BEFORE_FORECAST and steps > MAX_STEPS * progress
    if on_course_to_exceed and (steps > MAX_STEPS or progress < _HOPELESS_PROGRESS):
        return fail(job, TOO_MANY_STEPS, t)
    if job.stop[0]:
        return STOPPED
    return OVER_BUDGET if job.control.budget < 0.0 else DONE
