"""`step`: one fixed step of one state, for users' own loops, in Python or in numba."""

import ctypes
from collections.abc import Callable

import numba
import numpy as np
from numba.core.registry import CPUDispatcher

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import LANES, Job, Linked, Notes, Run, Transition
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
from magnusgen.runtime.paths.systems.block import Place
from magnusgen.runtime.paths.systems.course import split
from magnusgen.runtime.paths.systems.lanes import Step
from magnusgen.runtime.paths.systems.walk import Forced, Weights, apply_force
from magnusgen.runtime.transitions import engine

StepFunction = Callable[[Array, float, float, Array, Array], Array]


class _Step(CPUDispatcher):
    """Numba compiles it into its callers. Python calls `direct`, which needs no compiling."""

    direct: StepFunction

    def __call__(self, z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        return self.direct(np.asarray(z), t, dt, np.asarray(xi), np.asarray(p))


def _both(compiled: StepFunction, direct: StepFunction) -> StepFunction:
    step = jitted(compiled)
    step.__class__, vars(step)["direct"] = _Step, direct
    step.__doc__ = """The state after one fixed step, from standard normals xi of the shape of z.

    It can be called from your own numba functions.
    """
    return step


@entry
def _take(
    model: Linked, p: Vector, stop: Integers, t: float, end: float, z: Vector, xi: Vector
) -> int:
    """Replace z by the state at `end`."""
    n, run, notes, place = model.n, local(Run), local(Notes), local(Place)
    found, step, weights = new(Transition, model.size, 1), new(Step, n, 1), new(Weights, n, 1)
    old, fresh = scratch(n, LANES), scratch(n, LANES)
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
        old[i, 0], fresh[i, 0] = z[i], step.b[i]
    if model.force_count:
        place.t, place.end, place.width = t, end, 1
        apply_force(job, Forced(place, old, fresh, scratch(n), scratch(n)), weights)
    for i in range(n):
        z[i] = fresh[i, 0]
    return abi.DONE if la.all_finite(z) else abi.OVERFLOW


def _link(model: Model) -> None:
    engine.link(model, with_fixed=True)
    engine.link(model, with_fixed=False)
    model.link("force")


def _taking(model: Model) -> Callable[..., int]:
    """`_take` on this model, for compiled code."""

    @intrinsic
    def linked(typing: Context) -> Lowered:
        _link(model)
        result = numba.types.Tuple((numba.int64, Linked.numba_type))

        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            # Marked dynamic, so that numba never caches a user's function with these addresses.
            record = context.add_dynamic_addr(builder, ctypes.addressof(model.linked), "model")
            pointer = builder.bitcast(record, context.get_value_type(Linked.numba_type))
            take = context.get_constant(numba.int64, address(_take))
            return context.make_tuple(builder, result, [take, pointer])

        return result(), lower

    @jitted
    def take(p: Array, stop: Array, t: float, end: float, z: Array, xi: Array) -> int:
        at, record = linked()
        return call_for_status(at, (record, p, stop, t, end, z, xi))

    return take


def _checked(model: Model, take: Callable[..., int]) -> StepFunction:
    n, length = model.n, len(model.defaults)
    shapes = f"step takes z and xi of length {n}, and p from parameters()"

    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        if len(z) != n or len(xi) != n or len(p) != length:
            raise ValueError(shapes)
        if not t < t + dt < np.inf:
            raise ValueError("step takes a finite t and a positive dt")
        out, normals = np.empty(n), np.empty(n)
        for i in range(n):
            out[i], normals[i] = z[i], xi[i]
        values = np.ascontiguousarray(np.asarray(p, np.float64))
        status = take(values, np.zeros(1, np.int64), float(t), float(t + dt), out, normals)
        if status == abi.INDEFINITE:
            raise IntegrationError("this step's noise covariance is indefinite; shorten dt", t)
        if status in (abi.UNKEEPABLE, abi.INVALID_NOISE):
            raise ModelError("no noise fits the model in this step; transition() gives details", t)
        if status:
            raise IntegrationError("this step is not finite; transition() gives details", t)
        return out

    return step


def make_step(model: Model) -> StepFunction:
    def take(p: Array, stop: Array, t: float, end: float, z: Array, xi: Array) -> int:
        engine.link(model, with_fixed=not model.forced or bool(model.fixed_only))
        model.link("force")
        if (status := _take(model.linked, p, stop, t, end, z, xi)) != abi.UNLINKED:
            return status
        _link(model)
        return _take(model.linked, p, stop, t, end, z, xi)

    return _both(_checked(model, _taking(model)), _checked(model, take))


def through_python(direct: StepFunction, dimensions: int) -> StepFunction:
    """Numba has no FFT, so a field's compiled callers pass through the interpreter."""
    field = numba.types.Array(numba.float64, dimensions, "C")

    @intrinsic
    def number(typing: Context) -> Lowered:
        def lower(context: Context, builder: Builder, signature: Type, values: Value) -> Value:
            # Marked dynamic, as the number means another model in another process.
            _DIRECT.append(direct)
            pointer = context.add_dynamic_addr(builder, len(_DIRECT), "step")
            return builder.ptrtoint(pointer, context.get_value_type(numba.int64))

        return numba.int64(), lower

    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        which = number()
        with numba.objmode(out=field):
            out = _call_direct(which, z, t, dt, xi, p)
        return out

    return _both(step, direct)


_DIRECT: list[Callable[..., Array]] = []


def _call_direct(number: int, *arguments: object) -> Array:
    return _DIRECT[number - 1](*arguments)
