"""Compiling a module's `step`, for Python and for users' own numba functions."""

import ctypes
from functools import cache
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np

from magnusgen.runtime.module.job import DEFAULT_RTOL, Control, Job, ModelRecord, stop_flag
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.routines import Routine
from magnusgen.runtime.module.status import DONE, NOT_COMPILED, OVERFLOW
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Integers, Vector
from magnusgen.runtime.native.cache import code_digest
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import (
    Dispatcher,
    address_of,
    cached_dispatcher,
    expanded,
    inlined,
)
from magnusgen.runtime.native.records import by_reference, local
from magnusgen.runtime.native.workspace import zeros
from magnusgen.runtime.step.general import link_general_step
from magnusgen.runtime.step.helpers import general_step, link_helpers
from magnusgen.runtime.step.traced import can_be_traced, traced_step
from magnusgen.runtime.transitions.scalar import link_adaptive

# These call the model's routines through the step's `p`, which is a `Job`, and by their addresses.
# So a step's machine code serves all models whose steps read the same.


@inlined
def _coefficients(t: float, p: Job, drift: Array, forcing: Array) -> None:
    call_at(p.model.coefficients, (t, p.p, drift, forcing))


@inlined
def _noise(t: float, p: Job, out: Array) -> None:
    call_at(p.model.noise, (t, p.p, out))


@inlined
def _integrals(t: float, h: float, p: Job, single: Array, double: Array) -> None:
    call_at(p.model.integrals, (t, h, p.p, single, double))


@inlined
def _omega1(single: Array, p: Job, drift: Array, diffusion: Array, forcing: Array) -> None:
    call_at(p.model.omega1, (single, p.p, drift, diffusion, forcing))


@inlined
def _omega2(double: Array, p: Job, drift: Array, diffusion: Array, forcing: Array) -> None:
    call_at(p.model.omega2, (double, p.p, drift, diffusion, forcing))


@inlined
def _force(t: float, p: Job, z: Array, out: Array) -> None:
    call_at(p.model.force_of_one_path, (p, t, z, out, 1))


_ROUTINES = {
    "coefficients": _coefficients,
    "noise": _noise,
    "integrals": _integrals,
    "omega1": _omega1,
    "omega2": _omega2,
    "force": _force,
}


def _run_traced(z: Array, t: float, h: float, xi: Array, p: Job) -> Array:
    """Stand in for a step that is traced."""
    out = zeros(len(z))
    call_at(p.model.traced_step, (p.model, p.p, z, t, h, xi, out))
    return out if la.all_finite(out) else general_step(z, t, h, xi, p)


@cache
def _kernel_of(code: CodeType | None) -> Dispatcher:
    """Return the kernel that runs a module's `step`, or with None its trace, into `out`."""
    function = Routine(FunctionType(code, {})).detached(**_ROUTINES) if code else _run_traced
    step = expanded(function)

    def take_step(
        model: ModelRecord,
        p: Vector,
        stop: Integers,
        z: Vector,
        t: float,
        h: float,
        xi: Vector,
        out: Vector,
    ) -> int:
        control = local(Control)
        control.rtol = DEFAULT_RTOL
        control.budget = np.inf
        result = step(z, t, h, xi, by_reference(Job(model, p, control, stop)))
        if control.status:
            return control.status
        la.assign(out, 1.0, result)
        return DONE if la.all_finite(out) else OVERFLOW

    take_step.__qualname__ = f"take_step_{code_digest(function.__code__)[:24]}"
    return cached_dispatcher(take_step, from_python=True)


class CompiledStep:
    """A model's step, with all that its usual case calls."""

    def __init__(self, model: Model, routine: Routine) -> None:
        if can_be_traced(model, routine):
            model.record.traced_step = traced_step(model, routine)
            self._kernel = _kernel_of(None)
        else:
            link_helpers(model, routine.code.co_names)
            self._kernel = _kernel_of(routine.code)
        self._model = model
        self._stop = stop_flag()
        self._link_callback = ctypes.CFUNCTYPE(None)(self._link_more)

    def _link_more(self) -> None:
        """Compile what a rare case has asked for: the general step, and then the exact integral."""

        if self._model.record.general_step:
            link_adaptive(self._model)
        else:
            link_general_step(self._model)

    def take(self, p: Array, z: Array, t: float, h: float, xi: Array, out: Array) -> int:
        """Take the step from Python, and return a status."""
        arguments = self._model.record, p, self._stop, z, t, h, xi, out
        while (status := self._kernel(*arguments)) == NOT_COMPILED:
            self._link_more()
        return status

    def addresses(self) -> list[tuple[Any, int]]:
        """Return the types and addresses that compiled code needs to do the same."""
        return [
            (numba.int64, address_of(self._kernel)),
            (numba.int64, ctypes.cast(self._link_callback, ctypes.c_void_p).value or 0),
            (ModelRecord.numba_type, ctypes.addressof(self._model.record)),
        ]
