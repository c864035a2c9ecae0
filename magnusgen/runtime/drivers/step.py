"""One fixed step of one state of a system, for users' own loops in Python or in numba."""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.module.job import DEFAULT_RTOL, Control, Job, ModelRecord
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import (
    DONE,
    INDEFINITE,
    INVALID_NOISE,
    NO_BALANCE,
    NOT_COMPILED,
    OVERFLOW,
)
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Integers, Vector
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE, factor_in_place
from magnusgen.runtime.native.embedding import late_constants
from magnusgen.runtime.native.intrinsics import call_for_status
from magnusgen.runtime.native.jit import address_of, entry, jitted
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import by_reference, local
from magnusgen.runtime.native.tracing.trace import WIDTH
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.paths.layout import ROW_STRIDE
from magnusgen.runtime.paths.stepwise.routines import times_inside
from magnusgen.runtime.paths.stepwise.stages import add_force, link_force_and_integrands
from magnusgen.runtime.paths.stepwise.tables import split_enlarged
from magnusgen.runtime.paths.systems.products import fill_row
from magnusgen.runtime.paths.systems.steps import FactoredStep, StepWeights
from magnusgen.runtime.transitions.request import Diagnostics
from magnusgen.runtime.transitions.scalar import link_adaptive, link_fixed

_Take = Callable[[Array, Array, float, float, Array, Array], int]


@entry
def _take(
    model: ModelRecord, p: Vector, stop: Integers, t: float, end: float, z: Vector, xi: Vector
) -> int:
    """Replace z by the state at `end`, with the standard normals xi."""
    n = model.n
    control = local(Control)
    control.rtol = DEFAULT_RTOL
    control.budget = np.inf
    job = by_reference(Job(model, p, control, stop))
    seen = local(Diagnostics)
    enlarged = new(PackedTransition, model.size, 1)
    step = new(FactoredStep, n, 1)
    weights = new(StepWeights, n, 1)
    # The force works on the first column of a block.
    old = scratch(n, ROW_STRIDE)
    moved = scratch(n, ROW_STRIDE)
    correction = scratch(n, ROW_STRIDE)
    needs_fixed_step = model.method + model.pade_p + model.pade_q + model.midpoint_forcing > 0
    if model.force_count and not needs_fixed_step:
        status = call_for_status(model.adaptive_interval, (job, t, end, enlarged, seen))
    else:
        status = call_for_status(model.fixed_interval, (job, t, end, 1, enlarged, seen))
    if status or seen.indefinite:
        return status or INDEFINITE
    split_enlarged(enlarged, end - t, step, weights)
    factor_in_place(step.F, ROUNDOFF_VARIANCE)
    la.add_matvec(step.b, 1.0, step.S, z)
    la.add_matvec(step.b, 1.0, step.F, xi)
    for i in range(n):
        fill_row(old[i], z[i], WIDTH)
        fill_row(moved[i], step.b[i], WIDTH)
        correction[i, 0] = 0.0
    if model.force_count:
        times = times_inside(t, end, model.steps_per_piece > 0)
        add_force(job, times, weights, old, moved, correction, 1)
    for i in range(n):
        z[i] = moved[i, 0]
    return DONE if la.all_finite(z) else OVERFLOW


def _link_all(model: Model) -> None:
    link_fixed(model)
    link_adaptive(model)
    link_force_and_integrands(model)


def _take_from_python(model: Model) -> _Take:
    """Return `_take` for this model. It compiles only the kernels that a step needs."""

    def take(values: Array, stop: Array, t: float, end: float, z: Array, xi: Array) -> int:
        if model.forced and not model.fixed_step_option:
            link_adaptive(model)
        else:
            link_fixed(model)
        link_force_and_integrands(model)
        p = model.vector(values)
        status = _take(model.record, p, stop, t, end, z, xi)
        if status == NOT_COMPILED:
            _link_all(model)
            status = _take(model.record, p, stop, t, end, z, xi)
        return status

    return take


def _take_from_numba(model: Model) -> _Take:
    """Return `_take` for this model in compiled code. Its tables never come from the caller."""
    data = model.defaults[len(model.parameters) :]
    size = len(data)

    def addresses() -> list[tuple[Any, int]]:
        _link_all(model)
        return [
            (numba.int64, address_of(_take)),
            (ModelRecord.numba_type, ctypes.addressof(model.record)),
            (numba.types.CPointer(numba.float64), data.ctypes.data),
        ]

    linked = late_constants(addresses)

    @jitted
    def take(values: Array, stop: Array, t: float, end: float, z: Array, xi: Array) -> int:
        address, record, first_datum = linked()
        p = np.concatenate((values, numba.carray(first_datum, size)))
        return call_for_status(address, (record, p, stop, t, end, z, xi))

    return take


def _with_checks(model: Model, take: _Take) -> Callable[..., Array]:
    """Return step(z, t, dt, xi, p) around `take`. It runs in Python, and numba can compile it."""
    n = model.n
    parameters = len(model.parameters)
    length = len(model.defaults)
    wrong_shapes = f"step takes z and xi of length {n}, and p from parameters()"
    awaits_signals = bool(model.signals)

    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        if awaits_signals:
            raise ValueError("step takes no signals; give each table its data in the model")
        if z.ndim != 1 or xi.ndim != 1 or p.ndim != 1:
            raise ValueError(wrong_shapes)
        if len(z) != n or len(xi) != n or len(p) != length:
            raise ValueError(wrong_shapes)
        if not t < t + dt < np.inf:
            raise ValueError("step takes a finite t and a positive dt")
        out = np.empty(n)
        normals = np.empty(n)
        for i in range(n):
            out[i] = z[i]
            normals[i] = xi[i]
        values = np.empty(parameters)
        for i in range(parameters):
            values[i] = p[i]
        status = take(values, np.zeros(1, np.int64), float(t), float(t + dt), out, normals)
        if status == INDEFINITE:
            raise IntegrationError("this step's noise covariance is indefinite; shorten dt", t)
        if status in (NO_BALANCE, INVALID_NOISE):
            raise ModelError("no noise fits the model in this step; transition() gives details", t)
        if status:
            raise IntegrationError("this step is not finite; transition() gives details", t)
        return out

    return step


def system_steps(model: Model) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """Return a system's step for numba to compile, and the same for Python to run."""
    return _with_checks(model, _take_from_numba(model)), _with_checks(
        model, _take_from_python(model)
    )
