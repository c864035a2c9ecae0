"""A system's `step`, where it has kicks."""

from collections.abc import Callable

import numpy as np

from magnusgen.runtime.module.job import DEFAULT_RTOL
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.plan.kicks import kicks_of_run
from magnusgen.runtime.transitions.verification import transitions_between


def step_with_kicks(
    model: Model,
    plain_step: Callable[..., Array],
    z: Array,
    t: float,
    dt: float,
    xi: Array,
    p: Array,
) -> Array:
    """Take the module's step, and add the kicks from t up to t + dt."""
    plain = plain_step(z, t, dt, xi, p)  # which checks the arguments
    values = p[: len(model.parameters)]
    _, times, jumps = kicks_of_run(model, values, np.array([t, t + dt], float))
    if not len(times):
        return plain
    if (times == t).all():
        return plain_step(z + jumps.sum(0)[: model.n], t, dt, xi, p)
    if model.forced or model.flows:
        raise ValueError(
            f"there is a kick at t = {times[-1]:.9g}, within a step that is not linear; "
            "end the step there"
        )
    ends = np.full(len(times), t + dt)
    found = transitions_between(model.without_forcing, values[None], times, ends, DEFAULT_RTOL)
    return plain + np.einsum("kij,kj->i", found.transitions.S[0], jumps)
