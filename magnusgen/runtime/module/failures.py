"""From a kernel's status to an error that names the cause."""

import numpy as np

from magnusgen.errors import IntegrationError, ModelError, balance_error
from magnusgen.runtime.module.job import Job
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import (
    BLOWN_UP,
    FIRST_FAILURE,
    GRAZING,
    INVALID_NOISE,
    NO_BALANCE,
    NOT_FINITE,
    OVERFLOW,
    POLE,
    TOO_MANY_STEPS,
    UNRESOLVED,
)
from magnusgen.runtime.native.arrays import Array

_MESSAGES = {
    POLE: "a coefficient has a pole at t = {t:.9g}; end the run before it, or regularise it",
    OVERFLOW: (
        "the solution overflows by t = {t:.9g}; the system is unstable or has a pole there, or a "
        "fixed step is too long: check the signs in L, end the run sooner, or shorten dt"
    ),
    UNRESOLVED: (
        "near t = {t:.9g} the coefficients change faster than floats can resolve, or lose their "
        "digits; move the origin of time closer, widen the feature, or rewrite what cancels"
    ),
    TOO_MANY_STEPS: (
        "near t = {t:.9g} one interval needs over 1e8 steps, as the system oscillates very fast "
        "for its span or has a pole; shorten the run, or move to a rotating frame with transform"
    ),
    BLOWN_UP: (
        "a path blew up or left the domain of a function at t = {t:.9g}; the force is explicit, "
        "so shorten dt or move its stiff linear part into L, and check that it confines the path"
    ),
    GRAZING: (
        "near t = {t:.9g} a path runs along the edge of `until` within rounding, or leaves the "
        "domain of a function in it; move that edge off the path, or rewrite the condition"
    ),
}

# A fixed step outside its scheme's range is compared with an adaptive one of the first tolerance,
# and gets no warning up to the second error.
COMPARISON_RTOL = 1e-6
_HARMLESS_ERROR = 1e-3

OFF_CENTRE = 0.382  # the golden section: a share of a step at which no round number falls


def require_success(status: int, model: Model, job: Job) -> None:
    """Raise the error that a kernel's status stands for, if any."""
    if status >= FIRST_FAILURE:
        raise failure(status, job.control.failed_at, model, job.p, job.control.jump_width)


def overflow_error(t: float) -> Exception:
    """Return the error for a solution that has overflowed by time t."""
    return IntegrationError(_MESSAGES[OVERFLOW].format(t=t))


def failure(status: int, t: float, model: Model, p: Array, jump_width: float = 0.0) -> Exception:
    """Return the error for `status` at time t. `jump_width` is given if a jump of C is to blame."""
    if status == NOT_FINITE:
        return IntegrationError(
            f"{_entry_not_finite(model, p, t)} is not a finite real number at t = {t:.9g}; look "
            "for a pole, an overflow, or a function or table outside its domain, and keep the run "
            "off it" + table_hint(model)
        )
    if status == INVALID_NOISE:
        lowest = np.linalg.eigvalsh(noise_at(model, p, t))[0]
        return ModelError(
            f"{model.noise} has the eigenvalue {lowest:.3g} at t = {t:.9g}; "
            "a covariance must be positive semidefinite, so correct it or give Q instead"
        )
    if status == NO_BALANCE:
        lowest = np.linalg.eigvalsh(_noise_needed(model, p, t, jump_width))[0]
        return balance_error(lowest, f"t = {t:.9g}")
    hint = table_hint(model) if status in (BLOWN_UP, GRAZING) else ""
    if status == BLOWN_UP and model.flows:
        suspects = (
            model.fragile_terms and f", or left the domain or range of {model.fragile_terms},"
        )
        return IntegrationError(
            f"a path blew up{suspects} at t = {t:.9g}; shorten dt, and check that the drift and "
            f"the noise confine the path{hint}"
        )
    return IntegrationError(_MESSAGES[status].format(t=t) + hint)


def table_hint(model: Model) -> str:
    """List, for a message on a value that is not finite, the tables that no check has covered."""
    return "".join(
        f"; table {name!r} covers only [{first:g}, {last:g}]"
        for name, first, last in model.other_tables
    )


def indefinite_message(t: float, model: Model) -> str:
    """Explain that the fixed step from t has an indefinite Σ."""
    remedy = "use method='magnus'" if model.method != "magnus" else "use dt=None"
    return (
        f"the noise covariance of the step from t = {t:.9g} is indefinite, so no noise gives this "
        f"step the covariance C; shorten dt, or {remedy}"
    )


def largest_scaled_step(model: Model) -> float:
    """Return the h·rate up to which Magnus's series converges (π), or Euler's step is stable."""
    return np.pi if model.method == "magnus" else 2.0


def long_step_warning(t: float, scaled_step: float, error: float) -> str | None:
    """Return the warning for a step beyond `largest_scaled_step`, unless its error is harmless."""
    if error <= _HARMLESS_ERROR:
        return None
    return (
        f"the fixed step is outside its scheme's range near t = {t:.6g}: dt times the fastest rate "
        f"is {scaled_step:.3g}, and the transition is off by {error:.1g} of its size; shorten dt, "
        "or use dt=None with the default options"
    )


def first_overflow(times: Array, values: Array) -> float:
    """Return the first time whose row of `values` is not finite, or infinity if there is none."""
    overflown = ~np.isfinite(values).reshape(len(times), -1).all(1)
    return float(times[overflown.argmax()]) if overflown.any() else np.inf


def require_no_overflow(times: Array, values: Array) -> None:
    """Refuse values, with a row for each time, that are not all finite."""
    t = first_overflow(times, values)
    if t < np.inf:
        raise overflow_error(t)


def noise_at(model: Model, p: Array, t: float, routine: str = "noise") -> Array:
    """Return the matrix that the routine `noise`, or `noise_rate`, writes at time t."""
    out = np.zeros((model.size, model.noise_columns))
    if routine in model.routine:
        model.routine[routine](float(t), p, out)
    return out


def _drift_at(model: Model, p: Array, t: float) -> tuple[Array, Array]:
    """Return L and f at time t."""
    drift = np.zeros((model.size, model.size))
    forcing = np.zeros(model.size)
    model.routine["coefficients"](float(t), p, drift, forcing)
    return drift, forcing


def _noise_needed(model: Model, p: Array, t: float, jump_width: float) -> Array:
    """Return the noise that would keep C at time t: its jump, or else dC/dt − L C − C Lᵀ."""
    c = noise_at(model, p, t)
    if jump_width:
        return c - noise_at(model, p, t - jump_width)
    dissipation = _drift_at(model, p, t)[0] @ c
    return noise_at(model, p, t, "noise_rate") - dissipation - dissipation.T


def _entry_not_finite(model: Model, p: Array, t: float) -> str:
    """Name the first entry of the coefficients that is not finite at time t."""
    if "coefficients" in model.routine:
        drift, forcing = _drift_at(model, p, t)
        for label, matrix in {"L": drift, "f": forcing, model.noise: noise_at(model, p, t)}.items():
            wrong = np.argwhere(~np.isfinite(matrix))
            if len(wrong):
                return f"{label}{wrong[0].tolist()}"
    return "a coefficient"
