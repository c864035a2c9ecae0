"""A system's `step`: one fixed step of one state, for users' own jitted loops."""

from typing import Any

import numba
import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime import abi
from magnusgen.runtime.abi import LANES, MATRIX, VECTOR, Array, Record
from magnusgen.runtime.model import Model
from magnusgen.runtime.native.intrinsics import call_for_status, intrinsic
from magnusgen.runtime.native.jit import address, addressed, jitted, kernel
from magnusgen.runtime.native.references import by_reference
from magnusgen.runtime.sampling.walk import SLOTS, apply_force
from magnusgen.runtime.stepping import gaps
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.pieces import nudge
from magnusgen.runtime.stepping.workspace import WORKSPACE_TYPE, Workspace, allocate


@addressed
def _take(
    model: Record, p: Array, work: Workspace, t: float, end: float,
    z: Array, xi: Array, out: Array, triple: Array, step: Array, scratch: Array,
) -> int:  # fmt: skip
    n, size, work = model.n, model.size, by_reference(work)
    work.state[0].rtol, work.state[0].budget = 1e-8, np.inf
    if model.fixed_gap and not (model.force and _is_default(model)):
        status = call_for_status(model.fixed_gap, (model, p, work, t, end, 1, triple))
    else:
        status = call_for_status(model.accurate_gap, (model, p, work, t, end, triple))
    if status or work.state[0].indefinite:
        return status or abi.INDEFINITE
    rest, factor, scale = work.squares[0], work.squares[1], work.vectors[0]
    la.assign(rest, 1.0, triple[size : 2 * size])
    for i in range(size):
        scale[i] = rest[i, i] = max(rest[i, i], 0.0)
    la.factor_covariance(factor, rest, scale, 1e-13)
    for i in range(n):
        out[i] = triple[2 * size, i]
    la.add_applied(out, 1.0, triple, z)
    la.add_applied(out, 1.0, factor, xi)
    if model.force:
        m, lane = (size - n) // 2, scratch[3]
        for i in range(n):
            scratch[0, i * LANES], lane[i * LANES] = z[i], out[i]
            for j in range(m):
                step[2 * n + 1 + i, j] = triple[i, n + j]
                step[3 * n + 1 + i, j] = triple[i, n + m + j] / (end - t)
        early, late = t + nudge(t, end - t), end - nudge(end, end - t)
        apply_force(model, p, step, early, late, lane, scratch, 1)
        for i in range(n):
            out[i] = lane[i * LANES]
    return abi.DONE if la.all_finite(out) else abi.OVERFLOW


@kernel
def _is_default(model: Record) -> bool:
    return model.method + model.pade_p + model.pade_q + model.midpoint_forcing == 0


def _linked(model: Model) -> Any:
    """An intrinsic giving the model's record and the address of `_take`, compiled on first use."""

    @intrinsic
    def linked(typing: Any) -> Any:
        gaps.link(model, with_fixed=True)
        model.link("force")
        interval = (abi.MODEL_TYPE, VECTOR, WORKSPACE_TYPE, abi.REAL, abi.REAL)
        take = address(_take, (*interval, VECTOR, VECTOR, VECTOR, MATRIX, MATRIX, MATRIX))
        result = numba.types.Tuple((abi.MODEL_TYPE, abi.INT))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # Marked dynamic, so that numba never caches a user's function with these addresses.
            record = context.add_dynamic_addr(builder, model.record.ctypes.data, "model")
            pointer = builder.bitcast(record, context.get_value_type(abi.MODEL_TYPE))
            return context.make_tuple(
                builder, result, [pointer, context.get_constant(abi.INT, take)]
            )

        return result(), lower

    return linked


def make_step(model: Model) -> Any:
    n, length, linked = model.n, len(model.defaults), _linked(model)
    lanes = n * LANES if model.forced else 0
    shapes = f"step takes z and xi of length {n}, and p from parameters()"

    @jitted
    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        if len(z) != n or len(xi) != n or len(p) != length:
            raise ValueError(shapes)
        if not t < t + dt < np.inf:
            raise ValueError("step takes a finite t and a positive dt")
        record, take = linked()
        vectors = np.empty((3, n))
        for i in range(n):
            vectors[0, i], vectors[1, i] = z[i], xi[i]
        arguments = (
            record, np.ascontiguousarray(p), allocate(record, np.zeros(1, np.int64), True),
            float(t), float(t + dt), vectors[0], vectors[1], vectors[2],
            np.empty((2 * record.size + 1, record.size)), np.zeros((4 * n + 1, n)),
            np.zeros((SLOTS, lanes)),
        )  # fmt: skip
        status = call_for_status(take, arguments)
        if status == abi.INDEFINITE:
            raise IntegrationError("this step's noise covariance is indefinite; shorten dt", t)
        if status in (abi.UNKEEPABLE, abi.INVALID_NOISE):
            raise ModelError("no noise fits the model in this step; transition() gives details", t)
        if status:
            raise IntegrationError("this step is not finite; transition() gives details", t)
        return vectors[2]

    return step
