"""The outputs y = H z + offset + N(0, R) as arrays, and as readings with independent errors."""

from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.call.measurements import Measurements, stretches
from magnusgen.runtime.model import failures
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array, writable
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import entry


class Outputs(NamedTuple):
    """The leading axes are rows of parameter values, and times; or one time for all."""

    H: Array
    offset: Array
    R: Array


class Readings(NamedTuple):
    """y = H z + N(0, diag(r)), with leading axes as above. A NaN in y is missing."""

    H: Array
    y: Array
    r: Array


@entry
def _evaluate(routine: int, p: Array, values: Array, times: Array, out: Outputs) -> None:
    for row in range(len(values)):
        for i in range(values.shape[1]):
            p[i] = values[row, i]
        for k in range(len(times)):
            call(routine, (times[k], p, out.H[row, k], out.offset[row, k], out.R[row, k]))


def evaluated(model: Model, values: Array, times: Array) -> Outputs:
    times, m = times[:1] if model.fixed_outputs else times, len(model.outputs)
    found = Outputs(*(np.zeros((len(values), len(times), *x)) for x in ([m, model.n], [m], [m, m])))
    model.link("outputs")
    _evaluate(model.linked.outputs, model.defaults.copy(), writable(values), writable(times), found)
    for label, part in zip(("output", "output", "R of"), found, strict=True):
        if not np.isfinite(part).all():
            _, k, i, *_ = np.argwhere(~np.isfinite(part))[0]
            raise IntegrationError(
                f"{label} {model.outputs[i]!r} is not a finite real number at t = {times[k]:.9g}; "
                "keep the run off its poles and within its domain" + failures.table_spans(model)
            )
    return found


def _decorrelated(cov: Array, times: Array) -> tuple[Array, Array]:
    """The unit lower triangle T and the variances d for which T cov Tᵀ = diag(d)."""
    m, rest = cov.shape[-1], cov.copy()
    sizes, mixing = np.abs(cov.diagonal(0, -2, -1)), np.broadcast_to(np.eye(m), cov.shape).copy()
    for j in range(m):
        pivot, below = rest[..., j, j], rest[..., j + 1 :, j]
        rounding = 1e-14 * sizes[..., j]
        stray = (below**2 > 100 * rounding[..., None] * sizes[..., j + 1 :]).any(-1)
        for _, k in np.argwhere((pivot < -rounding) | ((pivot <= rounding) & stray))[:1]:
            raise ModelError(
                f"R is not positive semidefinite at t = {times[k]:.9g}; correct it, or declare "
                "the parameters that are variances positive=True"
            )
        pivot[pivot <= rounding] = 0
        shares = (below / np.where(pivot > 0, pivot, np.inf)[..., None])[..., None]
        mixing[..., j + 1 :, :] -= shares * mixing[..., None, j, :]
        rest[..., j + 1 :, :] -= shares * rest[..., None, j, :]
    return mixing, rest.diagonal(0, -2, -1).copy()


def readings(model: Model, values: Array, data: Measurements, part: slice) -> Readings:
    times, y, extra = data.times[part], data.y(part)[None], data.variances(part)
    gains, offset, errors = evaluated(model, values, times)
    y, r = y - offset if offset.any() else y, errors.diagonal(0, -2, -1)
    if np.count_nonzero(errors) == np.count_nonzero(r > 0):
        return Readings(gains, y, r.copy() if extra is None else r + extra)
    _decorrelated(errors, times)  # Neither yerr nor a missing value may hide a fault in R.
    seen = ~np.isnan(y)
    if extra is not None:
        errors = errors + extra[..., None] * np.eye(y.shape[-1])
    mixing, r = _decorrelated(errors * (seen[..., None] & seen[..., None, :]), times)
    mixed = (mixing @ np.where(seen, y, 0)[..., None])[..., 0]
    return Readings(mixing @ gains, np.where(seen, mixed, np.nan), r)


def measured(model: Model, values: Array, times: Array, z: Array, seed: int) -> Array:
    """Each path's outputs. Their errors have a stream of their own, taken path by path."""
    random = np.random.Generator(np.random.SFC64(seed))
    y = random.standard_normal((*z.shape[:2], len(model.outputs)))
    for paths in stretches(len(z), len(z) if len(values) == 1 else 1 + 2**16 // len(times)):
        gains, offset, errors = evaluated(
            model, values if len(values) == 1 else values[paths], times
        )
        mixing, r = _decorrelated(errors, times)
        factor = np.linalg.inv(mixing) * np.sqrt(r)[..., None, :]
        noise = np.einsum("...ij,...j->...i", factor, y[paths])
        y[paths] = np.einsum("...ij,...j->...i", gains, z[paths]) + offset + noise
    return y
