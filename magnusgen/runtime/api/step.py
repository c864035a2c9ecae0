"""`step`, which Python and users' own numba functions can both call."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from magnusgen.labelled import by_name
from magnusgen.parameters import real_array
from magnusgen.runtime.arguments.scalars import checked_number
from magnusgen.runtime.arguments.starts import in_model_order
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.embedding import late_constants, two_way_function

StepFunction = Callable[[Array, float, float, Array, Array], Array]

_PYTHON_STEPS: list[StepFunction] = []  # that compiled code calls through the interpreter


def _floats(x: object, label: str) -> Array:
    return x if type(x) is np.ndarray and x.dtype == np.float64 else real_array(x, label)


def public_step(owner: Any, for_numba: StepFunction, for_python: StepFunction) -> StepFunction:
    """Return the `step` of a module's calls, which reads labelled arguments if Python calls it."""
    model = owner._model

    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        """Take one fixed step of one state. Your own numba functions can call this.

        It includes any force, ignores `until`, gives no warnings, and finds its transition anew on
        each call.

        Parameters
        ----------
        z : ndarray, shape (n,), or the grid's for a field
            The state at time t.
        t, dt : float
            When the step starts, and its length.
        xi : ndarray, shaped as `z`
            Independent standard normals. Multiplicative noise takes `step.normals` of them.
        p : ndarray
            The parameters, from `parameters`.

        Returns
        -------
        ndarray, shaped as `z`

        Raises
        ------
        ValueError
            If a shape is wrong, or `dt` is not positive.
        ModelError
            If no noise keeps C in this step.
        IntegrationError
            If the step is not finite, or its noise covariance is indefinite.

        Examples
        --------
        >>> import magnusgen as mg
        >>> decay = mg.build(mg.System(L=-1, C=1))
        >>> print(decay.step([2.0], 0, 1, [0.0], decay.parameters()).round(4))
        [0.7358]
        """
        z = _floats(in_model_order(z, model, "z"), "z")
        xi = _floats(in_model_order(xi, model, "xi"), "xi")
        names = [each.name for each in model.parameters]
        p = _floats(by_name(p, names, "p", kind="parameter"), "p")
        return for_python(z, checked_number(t, "t"), checked_number(dt, "dt"), xi, p)

    return two_way_function(for_numba, step, (getattr, (owner, "step")))


def _call_python_step(which: int, *arguments: Any) -> Array:
    return _PYTHON_STEPS[which - 1](*arguments)


@cache
def _python_caller(dimensions: int) -> Callable[..., Array]:
    """Return compiled code that calls a Python step. Numba may pickle it, so it holds no model."""
    result = numba.types.Array(numba.float64, dimensions, "C")

    @numba.njit
    def call(which: int, z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        with numba.objmode(out=result):
            out = _call_python_step(which, z, t, dt, xi, p)
        return out

    return call


def through_interpreter(for_python: StepFunction, dimensions: int) -> StepFunction:
    """Return a step for numba that calls Python's. A field needs that, as numba has no FFT."""
    call = _python_caller(dimensions)

    def register() -> list[tuple[Any, int]]:
        _PYTHON_STEPS.append(for_python)
        return [(numba.int64, len(_PYTHON_STEPS))]

    registered = late_constants(register)

    def step(z: Array, t: float, dt: float, xi: Array, p: Array) -> Array:
        (which,) = registered()
        return call(which, z, t, dt, xi, p)

    return step
