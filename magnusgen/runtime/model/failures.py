"""From a kernel's status to an error that names the cause."""

import numpy as np

from magnusgen.errors import IntegrationError, ModelError, unkeepable
from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Job
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array

_MESSAGES = {
    abi.POLE: "a coefficient has a pole at t = {t:.9g}; end the run before it, or regularise it",
    abi.OVERFLOW: (
        "the solution overflows by t = {t:.9g}; the system is unstable or has a pole there, or a "
        "fixed step is too long: check the signs in L, end the run sooner, or shorten dt"
    ),
    abi.UNRESOLVED: (
        "near t = {t:.9g} the coefficients change faster than floats can resolve, or lose their "
        "digits; move the origin of time closer, widen the feature, or rewrite what cancels"
    ),
    abi.TOO_MANY_STEPS: (
        "near t = {t:.9g} one gap needs over 1e8 steps, as the system oscillates very fast for its "
        "span or has a pole; shorten the run, or move to a rotating frame with transform"
    ),
    abi.BLOWN_UP: (
        "a path blew up or left the domain of a function at t = {t:.9g}; the force is explicit, "
        "so shorten dt or move its stiff linear part into L, and check that it confines the path"
    ),
    abi.GRAZING: (
        "near t = {t:.9g} a path runs along the edge of `until` within rounding, or leaves the "
        "domain of a function in it; move that edge off the path, or rewrite the condition"
    ),
}


def require_success(status: int, model: Model, job: Job) -> None:
    """Raise the error that a kernel's status stands for, if any."""
    if status > abi.UNLINKED:
        raise failure(status, job.run.failed_at, model, job.p, job.run.jump_width)


def overflow(t: float) -> Exception:
    return IntegrationError(_MESSAGES[abi.OVERFLOW].format(t=t))


def failure(status: int, t: float, model: Model, p: Array, width: float = 0.0) -> Exception:
    """The error for `status` at time t. `width` is that of a jump of C, if one is to blame."""
    if status == abi.NOT_FINITE:
        return IntegrationError(
            f"{_not_finite(model, p, t)} is not a finite real number at t = {t:.9g}; look for a "
            "pole, an overflow, or a function or table outside its domain, and keep the run off it"
            + table_spans(model)
        )
    if status == abi.INVALID_NOISE:
        lowest = np.linalg.eigvalsh(evaluated(model, "noise", p, t))[0]
        return ModelError(
            f"{model.noise} has the eigenvalue {lowest:.3g} at t = {t:.9g}; "
            "a covariance must be positive semidefinite, so correct it or give Q instead"
        )
    if status == abi.UNKEEPABLE:
        return unkeepable(np.linalg.eigvalsh(_needed_noise(model, p, t, width))[0], f"t = {t:.9g}")
    hint = table_spans(model) if status in (abi.BLOWN_UP, abi.GRAZING) else ""
    return IntegrationError(_MESSAGES[status].format(t=t) + hint)


def table_spans(model: Model) -> str:
    """For a message on a value that is not finite: the tables that no check has covered."""
    return "".join(
        f"; table {name!r} covers only [{first:g}, {last:g}]"
        for name, first, last in model.other_tables
    )


def indefinite(t: float, model: Model) -> str:
    remedy = "use method='magnus'" if model.method != "magnus" else "use dt=None"
    return (
        f"the noise covariance of the step from t = {t:.9g} is indefinite, so no noise gives this "
        f"step the covariance C; shorten dt, or {remedy}"
    )


def trusted_reach(model: Model) -> float:
    """Up to this step times the fastest rate, the series converges, or Euler's step is stable."""
    return np.pi if model.method == "magnus" else 2.0


def out_of_range(t: float, reach: float, error: float) -> str | None:
    """The warning for a fixed step beyond that reach, unless it was found accurate all the same."""
    if error <= 1e-3:
        return None
    return (
        f"the fixed step is outside its scheme's range near t = {t:.6g}: dt times the fastest rate "
        f"is {reach:.3g}, and the transition is off by {error:.1g} of its size; shorten dt, or use "
        "dt=None with the default options"
    )


def first_overflow(times: Array, values: Array) -> float:
    """The first time at which `values` is not finite, or infinity."""
    bad = ~np.isfinite(values).reshape(len(times), -1).all(1)
    return float(times[bad.argmax()]) if bad.any() else np.inf


def evaluated(model: Model, routine: str, p: Array, t: float) -> Array:
    """The matrix that `noise` or `noise_rate` writes."""
    out = np.zeros((model.size, model.noise_columns))
    if routine in model.routine:
        model.routine[routine](float(t), p, out)
    return out


def _drift(model: Model, p: Array, t: float) -> tuple[Array, Array]:
    drift, forcing = np.zeros((model.size, model.size)), np.zeros(model.size)
    model.routine["coefficients"](float(t), p, drift, forcing)
    return drift, forcing


def _needed_noise(model: Model, p: Array, t: float, width: float) -> Array:
    c = evaluated(model, "noise", p, t)
    if width:
        return c - evaluated(model, "noise", p, t - width)
    dissipation = _drift(model, p, t)[0] @ c
    return evaluated(model, "noise_rate", p, t) - dissipation - dissipation.T


def _not_finite(model: Model, p: Array, t: float) -> str:
    if "coefficients" in model.routine:
        matrices = (*_drift(model, p, t), evaluated(model, "noise", p, t))
        for label, matrix in zip(("L", "f", model.noise), matrices, strict=True):
            for index in np.argwhere(~np.isfinite(matrix)):
                return f"{label}{index.tolist()}"
    return "a coefficient"
