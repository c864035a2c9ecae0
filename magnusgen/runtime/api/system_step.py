"""A system's `step`: its checks and errors, which are the same in Python and in numba."""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

import numba
import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.api.step import StepFunction, through_interpreter
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.routines import Routine
from magnusgen.runtime.module.status import INDEFINITE, INVALID_NOISE, NO_BALANCE, NOT_COMPILED
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.embedding import late_constants
from magnusgen.runtime.native.intrinsics import call_back, call_for_status
from magnusgen.runtime.native.jit import jitted

if TYPE_CHECKING:
    from magnusgen.runtime.step.compiled import CompiledStep

_Take = Callable[[Array, Array, float, float, Array, Array], int]
_MOST_LINKS = 2  # that rare cases can ask for


def _take_from_numba(compiled: Callable[[], "CompiledStep"]) -> _Take:
    """Return `CompiledStep.take` for compiled code."""
    linked = late_constants(lambda: compiled().addresses())

    @jitted
    def take(p: Array, z: Array, t: float, h: float, xi: Array, out: Array) -> int:
        kernel, link_more, record = linked()
        arguments = record, p, np.zeros(1, np.int64), z, t, h, xi, out
        status = call_for_status(kernel, arguments)
        for _ in range(_MOST_LINKS):
            if status == NOT_COMPILED:
                call_back(link_more)
                status = call_for_status(kernel, arguments)
        return status

    return take


def _own_p_in_numba(model: Model) -> Callable[[Array], Array]:
    """Return `_own_p` for compiled code, which finds the model's data by their address."""
    size = len(model.defaults)
    count = len(model.parameters)
    pointer = numba.types.CPointer(numba.float64)
    defaults = late_constants(lambda: [(pointer, model.defaults.ctypes.data)])

    @jitted
    def own_p(p: Array) -> Array:
        (data,) = defaults()
        out = np.empty(size)
        for i in range(size):
            out[i] = p[i] if i < count else data[i]
        return out

    return own_p


def step_normals(model: Model) -> int:
    """Return how many normals `step` takes: for additive noise, one for each state."""
    return model.normals if model.flows else model.n


def _with_checks(model: Model, own_p: Callable[[Array], Array], take: _Take) -> StepFunction:
    """Return step(z, t, dt, xi, p) around `take`. It runs in Python, and numba can compile it.

    `own_p` returns the caller's parameters with the model's own tables, which kernels can trust.
    """
    n = model.n
    length = len(model.defaults)
    draws = step_normals(model)
    xi_length = "" if draws == n else f" of length {n}"
    wrong_shapes = f"step takes z{xi_length} and xi of length {draws}, and p from parameters()"
    awaits_signals = bool(model.signals)

    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        if awaits_signals:
            raise ValueError("step takes no signals; give each table its data in the model")
        if z.ndim != 1 or xi.ndim != 1 or p.ndim != 1:
            raise ValueError(wrong_shapes)
        if len(z) != n or len(xi) != draws or len(p) != length:
            raise ValueError(wrong_shapes)
        if not t < t + dt < np.inf:
            raise ValueError("step takes a finite t and a positive dt")
        state = np.empty(n)
        normals = np.empty(draws)
        for i in range(n):
            state[i] = z[i]
        for i in range(draws):
            normals[i] = xi[i]
        out = np.empty(n)
        h = float(t + dt) - float(t)  # so that the step ends where the caller's next one starts
        status = take(own_p(p), state, float(t), h, normals, out)
        if status == INDEFINITE:
            raise IntegrationError("this step's noise covariance is indefinite; shorten dt", t)
        if status in (NO_BALANCE, INVALID_NOISE):
            raise ModelError("no noise fits the model in this step; transition() gives details", t)
        if status:
            raise IntegrationError("this step is not finite; transition() gives details", t)
        return out

    return step


def system_steps(model: Model, routine: Routine) -> tuple[StepFunction, StepFunction]:
    """Return the step that `routine` defines: for numba to compile, and for Python to run."""

    @cache
    def compiled() -> "CompiledStep":
        from magnusgen.runtime.step.compiled import CompiledStep

        return CompiledStep(model.without_kicks, routine)

    def own_p(p: Array) -> Array:
        return model.vector(p[: len(model.parameters)])

    def take(p: Array, z: Array, t: float, h: float, xi: Array, out: Array) -> int:
        if model.continuous:
            from magnusgen.runtime.plan.continuity import require_continuity

            require_continuity(model, p, t, t + h)
        return compiled().take(p, z, t, h, xi, out)

    if model.kicks:  # Python finds them.
        from magnusgen.runtime.drivers.kicked_step import step_with_kicks

        kicked = partial(step_with_kicks, model, _with_checks(model, own_p, take))
        return through_interpreter(kicked, 1), kicked
    for_numba = _with_checks(model, _own_p_in_numba(model), _take_from_numba(compiled))
    return for_numba, _with_checks(model, own_p, take)
