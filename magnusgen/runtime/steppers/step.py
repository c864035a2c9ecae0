"""`step`: one fixed step of one state, for users' own loops, in Python or in numba."""

import ctypes
from collections.abc import Callable

import numba
import numpy as np
from numba.core.registry import CPUDispatcher

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.labelled import by_name
from magnusgen.parameters import real_array
from magnusgen.runtime.call.arguments import number
from magnusgen.runtime.call.starts import arranged
from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import PITCH, Job, Linked, Notes, Run, Transition
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Integers, Vector, scratch
from magnusgen.runtime.native.intrinsics import (
    Builder,
    Context,
    Lowered,
    Type,
    Value,
    call_for_status,
    intrinsic,
)
from magnusgen.runtime.native.jit import address, entry, jitted
from magnusgen.runtime.native.packed import new
from magnusgen.runtime.native.records import by_reference, local
from magnusgen.runtime.native.tracing.values import WIDTH
from magnusgen.runtime.paths.systems import lanes
from magnusgen.runtime.paths.systems.course import Step, Weights
from magnusgen.runtime.paths.walks import staged
from magnusgen.runtime.paths.walks.tables import split
from magnusgen.runtime.steppers.base import Stepper
from magnusgen.runtime.transitions import engine

StepFunction = Callable[[Array, float, float, Array, Array], Array]


class _Step(CPUDispatcher):
    """Numba compiles it into its callers. Python calls `direct`, which needs no compiling."""

    direct: StepFunction
    owner: Stepper

    def __call__(self, z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        model = self.owner.model
        z, xi = (_floats(arranged(x, model, name), name) for x, name in ((z, "z"), (xi, "xi")))
        p = _floats(
            by_name(p, [each.name for each in model.parameters], "p", kind="parameter"), "p"
        )
        return self.direct(z, number(t, "t"), number(dt, "dt"), xi, p)

    def __reduce__(self) -> tuple[object, ...]:
        return getattr, (self.owner, "step")


def _floats(x: object, label: str) -> Array:
    return x if type(x) is np.ndarray and x.dtype == np.float64 else real_array(x, label)


def _both(owner: Stepper, compiled: StepFunction, direct: StepFunction) -> StepFunction:
    step = jitted(compiled)
    step.__class__ = _Step
    vars(step).update(direct=direct, owner=owner)
    step.__doc__ = """The state after one fixed step, from standard normals xi of the shape of z.

    It can be called from your own numba functions.
    """
    return step


@entry
def _take(
    model: Linked, p: Vector, stop: Integers, t: float, end: float, z: Vector, xi: Vector
) -> int:
    """Replace z by the state at `end`."""
    n, run, notes = model.n, local(Run), local(Notes)
    found, step, weights = new(Transition, model.size, 1), new(Step, n, 1), new(Weights, n, 1)
    old, fresh, correction = scratch(n, PITCH), scratch(n, PITCH), scratch(n, PITCH)
    job, run.rtol, run.budget = by_reference(Job(model, p, run, stop)), 1e-8, np.inf
    plain = model.method + model.pade_p + model.pade_q + model.midpoint_forcing == 0
    if model.force_count and plain:
        status = call_for_status(model.accurate_gap, (job, t, end, found, notes))
    else:
        status = call_for_status(model.fixed_gap, (job, t, end, 1, found, notes))
    if status or notes.indefinite:
        return status or abi.INDEFINITE
    split(found, end - t, step, weights)
    la.factor_in_place(step.F, 1e-13)
    la.add_applied(step.b, 1.0, step.S, z)
    la.add_applied(step.b, 1.0, step.F, xi)
    for i in range(n):
        lanes.fill(old[i], z[i], WIDTH)
        lanes.fill(fresh[i], step.b[i], WIDTH)
        correction[i, 0] = 0.0
    if model.force_count:
        staged.apply_force(job, staged.inside(job, t, end), weights, (old, fresh, correction), 1)
    for i in range(n):
        z[i] = fresh[i, 0]
    return abi.DONE if la.all_finite(z) else abi.OVERFLOW


def _link(model: Model) -> None:
    engine.link(model, with_fixed=True)
    engine.link(model, with_fixed=False)
    staged.link(model)


def _taking(model: Model) -> Callable[..., int]:
    """`_take` on this model, for compiled code. Its tables never come from the caller."""
    floats, size = numba.types.CPointer(numba.float64), len(model.data)

    @intrinsic
    def linked(typing: Context) -> Lowered:
        _link(model)
        result = numba.types.Tuple((numba.int64, Linked.numba_type, floats))

        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            # Marked dynamic, so that numba never caches a user's function with these addresses.
            record = context.add_dynamic_addr(builder, ctypes.addressof(model.linked), "model")
            pointer = builder.bitcast(record, context.get_value_type(Linked.numba_type))
            start = model.defaults[len(model.parameters) :].ctypes.data
            data = builder.bitcast(
                context.add_dynamic_addr(builder, start, "data"), context.get_value_type(floats)
            )
            take = context.get_constant(numba.int64, address(_take))
            return context.make_tuple(builder, result, [take, pointer, data])

        return result(), lower

    @jitted
    def take(values: Array, stop: Array, t: float, end: float, z: Array, xi: Array) -> int:
        at, record, data = linked()
        p = np.concatenate((values, numba.carray(data, size)))
        return call_for_status(at, (record, p, stop, t, end, z, xi))

    return take


def _checked(model: Model, take: Callable[..., int]) -> StepFunction:
    n, count, length = model.n, len(model.parameters), len(model.defaults)
    shapes = f"step takes z and xi of length {n}, and p from parameters()"
    awaits = bool(model.signals)

    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        if awaits:
            raise ValueError("step takes no signals; give each table its data in the model")
        if z.ndim != 1 or xi.ndim != 1 or p.ndim != 1:
            raise ValueError(shapes)
        if len(z) != n or len(xi) != n or len(p) != length:
            raise ValueError(shapes)
        if not t < t + dt < np.inf:
            raise ValueError("step takes a finite t and a positive dt")
        out, normals = np.empty(n), np.empty(n)
        for i in range(n):
            out[i], normals[i] = z[i], xi[i]
        values = np.empty(count)
        for i in range(count):
            values[i] = p[i]
        status = take(values, np.zeros(1, np.int64), float(t), float(t + dt), out, normals)
        if status == abi.INDEFINITE:
            raise IntegrationError("this step's noise covariance is indefinite; shorten dt", t)
        if status in (abi.UNKEEPABLE, abi.INVALID_NOISE):
            raise ModelError("no noise fits the model in this step; transition() gives details", t)
        if status:
            raise IntegrationError("this step is not finite; transition() gives details", t)
        return out

    return step


def make_step(owner: Stepper) -> StepFunction:
    model = owner.model

    def take(values: Array, stop: Array, t: float, end: float, z: Array, xi: Array) -> int:
        p = model.vector(values)
        engine.link(model, with_fixed=not model.forced or bool(model.fixed_only))
        staged.link(model)
        if (status := _take(model.linked, p, stop, t, end, z, xi)) != abi.UNLINKED:
            return status
        _link(model)
        return _take(model.linked, p, stop, t, end, z, xi)

    return _both(owner, _checked(model, _taking(model)), _checked(model, take))


def through_python(owner: Stepper, direct: StepFunction) -> StepFunction:
    """Numba has no FFT, so a field's compiled callers pass through the interpreter."""
    field = numba.types.Array(numba.float64, len(owner.model.shape), "C")

    @intrinsic
    def registered(typing: Context) -> Lowered:
        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            # Marked dynamic, as the number means another model in another process.
            _DIRECT.append(direct)
            pointer = context.add_dynamic_addr(builder, len(_DIRECT), "step")
            return builder.ptrtoint(pointer, context.get_value_type(numba.int64))

        return numba.int64(), lower

    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        which = registered()
        with numba.objmode(out=field):
            out = _call_direct(which, z, t, dt, xi, p)
        return out

    return _both(owner, step, direct)


_DIRECT: list[Callable[..., Array]] = []


def _call_direct(which: int, *arguments: object) -> Array:
    return _DIRECT[which - 1](*arguments)
