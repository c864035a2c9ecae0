"""The outputs y = H z + offset + N(0, R) as arrays: their laws, and their observations."""

from typing import NamedTuple

import numpy as np

from magnusgen.errors import IntegrationError, ModelError
from magnusgen.runtime.arguments.measurements import Measurements
from magnusgen.runtime.module.failures import table_hint
from magnusgen.runtime.module.job import set_parameters
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, chunks, writable
from magnusgen.runtime.native.cholesky import SMALLEST_PIVOT
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import entry

_CHUNK_TIMES = 2**16  # over all the paths whose matrices are held at once


class ObservationEquation(NamedTuple):
    """The leading axes are rows of parameter values, and times; or one time for all."""

    H: Array
    offset: Array
    R: Array


class Observations(NamedTuple):
    """y = H z + N(0, diag(r)), with leading axes as in the equation. A NaN in y is missing."""

    H: Array
    y: Array
    r: Array


@entry
def _evaluate(
    routine: int, p: Array, values: Array, times: Array, out: ObservationEquation
) -> None:
    """Run the routine `outputs` for each row of values, at its row of times or the only one."""
    for row in range(len(values)):
        set_parameters(p, values[row])
        own = times[min(row, len(times) - 1)]
        for k in range(len(own)):
            call_at(routine, (own[k], p, out.H[row, k], out.offset[row, k], out.R[row, k]))


def _unchecked_equation(model: Model, values: Array, times: Array) -> ObservationEquation:
    times = np.atleast_2d(times)
    if model.constant_outputs:
        times = times[:1, :1]
    shape = len(values), times.shape[1], len(model.outputs)
    equation = ObservationEquation(
        np.zeros((*shape, model.n)), np.zeros(shape), np.zeros((*shape, len(model.outputs)))
    )
    model.link("outputs")
    p = model.defaults.copy()
    _evaluate(model.record.outputs, p, writable(values), writable(times), equation)
    return equation


def _time_at(times: Array, row: int, k: int) -> float:
    """Return time k of a row, where all rows may share their times."""
    return times.item(k) if times.ndim == 1 else times.item(row, k)


@np.errstate(invalid="ignore")
def output_law(
    model: Model, values: Array, times: Array, mean: Array, cov: Array
) -> tuple[Array, Array]:
    """Return the outputs' means and standard deviations without errors, from the states' law."""
    gains, offset, _ = _unchecked_equation(model, values, times)
    finite_cov = np.where(np.isinf(cov), 0, cov)
    variance = np.einsum("...ij,...jk,...ik->...i", gains, finite_cov, gains)
    return np.einsum("...ij,...j->...i", gains, mean) + offset, np.sqrt(np.maximum(variance, 0))


def output_spectra(model: Model, values: Array, density: Array) -> dict[str, Array]:
    """Return the spectrum of each output whose gains are constant, from the states' spectra."""
    gains = _unchecked_equation(model, values, np.zeros(1)).H
    spectra = np.einsum("...ij,...jk,...ik->i...", gains, density.real, gains)
    varying = range(len(spectra)) if model.varying_gains is None else model.varying_gains
    kept = [i for i in range(len(spectra)) if model.constant_outputs or i not in varying]
    return {model.outputs[i]: spectra[i] for i in kept}


def observation_equation(model: Model, values: Array, times: Array) -> ObservationEquation:
    """Return H, the offset and R for each row of values at each time, which may be its own."""
    equation = _unchecked_equation(model, values, times)
    for label, member in zip(("output", "output", "R of"), equation, strict=True):
        if not np.isfinite(member).all():
            row, k, i, *_ = np.argwhere(~np.isfinite(member))[0]
            raise IntegrationError(
                f"{label} {model.outputs[i]!r} is not a finite real number at "
                f"t = {_time_at(times, row, k):.9g}; keep the run off its poles and within "
                "its domain" + table_hint(model)
            )
    return equation


def _decorrelated(cov: Array, times: Array) -> tuple[Array, Array]:
    """Return the unit lower triangle T and the variances d for which T cov Tᵀ = diag(d)."""
    m = cov.shape[-1]
    rest = cov.copy()
    variances = np.abs(cov.diagonal(0, -2, -1))
    mixing = np.broadcast_to(np.eye(m), cov.shape).copy()
    for j in range(m):
        pivot = rest[..., j, j]
        below = rest[..., j + 1 :, j]
        rounding = SMALLEST_PIVOT * variances[..., j]
        # Under a pivot of zero, a semidefinite matrix has only zeros.
        is_coupled = (below**2 > 100 * rounding[..., None] * variances[..., j + 1 :]).any(-1)
        indefinite = (pivot < -rounding) | ((pivot <= rounding) & is_coupled)
        if indefinite.any():
            time = _time_at(times, *np.argwhere(indefinite)[0])
            raise ModelError(
                f"R is not positive semidefinite at t = {time:.9g}; "
                "correct it, or declare the parameters that are variances positive=True"
            )
        pivot[pivot <= rounding] = 0
        multipliers = (below / np.where(pivot > 0, pivot, np.inf)[..., None])[..., None]
        mixing[..., j + 1 :, :] -= multipliers * mixing[..., None, j, :]
        rest[..., j + 1 :, :] -= multipliers * rest[..., None, j, :]
    return mixing, rest.diagonal(0, -2, -1).copy()


def independent_observations(
    model: Model, values: Array, data: Measurements, rows: slice
) -> Observations:
    """Return these rows of the data, mixed so that their errors are independent."""
    return observations_of(
        model, values, data.times[rows], data.y(rows)[None], data.variances(rows)
    )


def observations_of(
    model: Model, values: Array, times: Array, y: Array, extra: Array | None
) -> Observations:
    """Return the same for readings y with further variances, which each row may have of its own."""
    gains, offset, errors = observation_equation(model, values, times)
    if offset.any():
        y = y - offset
    r = errors.diagonal(0, -2, -1)
    is_diagonal = np.count_nonzero(errors) == np.count_nonzero(r > 0)
    if is_diagonal:
        return Observations(gains, y, r.copy() if extra is None else r + extra)
    _decorrelated(errors, times)  # Neither yerr nor a missing value may hide a fault in R.
    present = ~np.isnan(y)
    if extra is not None:
        errors = errors + extra[..., None] * np.eye(y.shape[-1])
    mixing, r = _decorrelated(errors * (present[..., None] & present[..., None, :]), times)
    mixed = (mixing @ np.where(present, y, 0)[..., None])[..., 0]
    return Observations(mixing @ gains, np.where(present, mixed, np.nan), r)


def sampled_outputs(model: Model, values: Array, times: Array, z: Array, seed: int) -> Array:
    """Return each path's outputs. Their errors have a stream of their own, taken path by path."""
    random = np.random.Generator(np.random.SFC64(seed))
    y = random.standard_normal((*z.shape[:2], len(model.outputs)))
    is_sweep = len(values) > 1
    for paths in chunks(len(z), 1 + _CHUNK_TIMES // len(times) if is_sweep else len(z)):
        own_values = values[paths] if is_sweep else values
        gains, offset, errors = observation_equation(model, own_values, times)
        mixing, r = _decorrelated(errors, times)
        factor = np.linalg.inv(mixing) * np.sqrt(r)[..., None, :]
        noise = np.einsum("...ij,...j->...i", factor, y[paths])
        y[paths] = np.einsum("...ij,...j->...i", gains, z[paths]) + offset + noise
    return y
