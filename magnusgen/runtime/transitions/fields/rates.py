"""A field's coefficients, mode by mode, for one value of each parameter."""

from functools import cached_property

import numpy as np

from magnusgen.errors import ModelError, unkeepable_mode
from magnusgen.runtime.model import abi, failures
from magnusgen.runtime.model.abi import Job
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array, scratch
from magnusgen.runtime.native.intrinsics import call
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.plan import pieces
from magnusgen.runtime.plan.cuts import cut
from magnusgen.runtime.transitions.fixed import scalars as basis

_PROBES = 33  # times across a run at which C is checked, beside the ends of its pieces


@entry
def _tabulate(job: Job, starts: Array, lengths: Array, out: Array) -> None:
    """The basis functions at `starts`, or with `lengths` the closed forms of their integrals."""
    double = scratch(out.shape[1], out.shape[1])
    for i in range(len(starts)):
        if not lengths.size:
            call(job.model.basis, (starts[i], job.p, out[i]))
        elif lengths[i] > 0.0:
            call(job.model.integrals, (starts[i], lengths[i], job.p, out[i], double))


@entry
def _integrate(job: Job, starts: Array, lengths: Array, out: Array) -> int:
    """The integrals with quadrature, which is compiled only if the closed forms leave a gap."""
    job, double = by_reference(job), scratch(out.shape[1], out.shape[1])
    for i in range(len(starts)):
        if lengths[i] > 0.0:
            status = basis.integrals(job, starts[i], lengths[i], out[i], double)
            if status:
                return status
    return abi.DONE


class Rates:
    """λ(k, t) = Σ g_j(t) σ_j(k), C(k, t) and f̂(k, t). Arrays have a row for each time."""

    def __init__(self, model: Model, p: Array) -> None:
        model.link("basis", "integrals")
        pieces.link(model)
        self.model, self.modes, self.p, self._job = model, model.modes, p, model.job(p)
        self._probes = np.empty(0)  # times across the run
        self._k = self.modes.wavenumbers()
        real, imaginary = np.zeros((2, model.basis_size, self.modes.count))
        if "symbol" in model.routine:
            model.routine["symbol"](p, self._k, real, imaginary)
        self._symbols = real + 1j * imaginary if imaginary.any() else real
        if not np.isfinite(self._symbols).all():
            raise ModelError("a coefficient in L is not finite; check the parameters' values")

    def failure(self, status: int, t: float) -> Exception:
        return failures.failure(status, t, self.model, self.p)

    def _finite(self, values: Array, times: Array) -> Array:
        for row in np.flatnonzero(~np.isfinite(values).all(1))[:1]:
            raise self.failure(abi.NOT_FINITE, times[row])
        return values

    def _scalars(self, starts: Array, lengths: Array) -> Array:
        out = np.zeros((len(starts), self.model.basis_size))
        arguments = self._job, starts.copy(), lengths.copy(), out
        if closed := not lengths.size or "integrals" in self.model.routine:
            _tabulate(*arguments)
        if lengths.size and not (closed and np.isfinite(out).all()):
            failures.require_success(_integrate(*arguments), self.model, self._job)
        return self._finite(out, starts)

    def combined(self, scalars: Array, chosen: Array | slice = slice(None)) -> Array:
        return np.einsum("ij,jm->im", scalars, self._symbols[:, chosen])

    def integrals(self, starts: Array, lengths: Array) -> Array:
        """∫ g_j, which `combined` turns into ∫ λ."""
        return self._scalars(starts, lengths)

    def rate(self, times: Array) -> Array:
        return self.combined(self._scalars(times, np.empty(0)))

    @cached_property
    def _aliased(self) -> tuple[Array, Array]:
        """The modes whose conjugate is not at −k, as a Nyquist wavenumber has no sign."""
        mirror = self.modes.wavenumbers(mirrored=True)
        chosen = np.flatnonzero((mirror != -self._k).any(0))
        return chosen, np.ascontiguousarray(mirror[:, chosen])

    def _per_mode(self, routine: str, times: Array) -> Array:
        out = np.zeros((len(times), self.modes.count))
        if routine in self.model.routine:
            chosen, mirror = self._aliased
            other = np.zeros(len(chosen))
            for t, row in zip(times.tolist(), out, strict=True):
                self.model.routine[routine](t, self.p, self._k, row)
                self.model.routine[routine](t, self.p, mirror, other)
                row[chosen] = 0.5 * row[chosen] + 0.5 * other
        return out

    def _checked_variance(self, times: Array) -> Array:
        out = self._per_mode("variance", times)
        for row, mode in np.argwhere(~((out >= 0) & (out < np.inf)))[:1]:
            raise ModelError(
                f"C is {out[row, mode]:.3g} at t = {times[row]:.9g} for the mode k = "
                f"{self._wavenumber(mode)}; a variance is finite and at least 0, so correct it, "
                "or give that mode a value with Piecewise"
            )
        return out

    @cached_property
    def _steady_variance(self) -> Array:
        return self._checked_variance(np.zeros(1))

    def variance(self, times: Array) -> Array:
        if "C" in self.model.varying:
            return self._checked_variance(times)
        return np.broadcast_to(self._steady_variance, (len(times), self.modes.count))

    def diffusion(self, times: Array) -> Array:
        """dC/dt − 2 Re(λ) C, the rate at which noise adds variance."""
        scalars, variance = self._scalars(times, np.empty(0)), self.variance(times)
        rate, change = self.combined(scalars).real, self._per_mode("variance_rate", times)
        needed = change - 2 * rate * variance
        if (needed < 0).any():
            size = np.abs(change) + np.abs(scalars) @ np.abs(self._symbols.real) * variance
            self.require_noise(needed, 1e-13 * size, rate, times)
        return np.maximum(needed, 0.0)

    def require_noise(self, needed: Array, rounding: Array, rate: Array, times: Array) -> None:
        for row in np.flatnonzero((needed < -rounding).any(1))[:1]:
            mode = np.argmin(needed[row] + rounding[row])
            when = f"t = {times[row]:.9g}"
            raise unkeepable_mode(self._wavenumber(mode), when, rate[row, mode], needed[row, mode])

    def _wavenumber(self, mode: int | np.integer) -> list[float]:
        return self._k[: len(self.modes.shape), mode].tolist()

    def require_keepable(self, start: float, end: float) -> None:
        """Refuse a run on which the coefficients have a pole, or on which no noise keeps C."""
        ends, kinds = cut(self.model, self.p, start, end)
        starts = np.append(start, ends[:-1])
        middles = ((starts + ends) / 2)[kinds != pieces.SINGULAR]
        across = start + (end - start) * (np.arange(_PROBES) + 0.382) / _PROBES
        self._probes = times = np.union1d(
            across, middles[:: 1 + len(middles) * self.modes.count // 10**8]
        )
        for part in self.chunks(len(times)):
            self.diffusion(times[part])
        for t in ends[:-1][kinds[:-1] == pieces.JUMP] if "C" in self.model.varying else ():
            sides = t + np.array([-8.0, 8.0]) * np.spacing(max(abs(t), 1e-3 * (end - start)))
            before, after = self.variance(sides.clip(start, end))[:, None]
            self.require_noise(after - before, 1e-6 * before, self.rate(sides[:1]).real, sides)

    def chunks(self, rows: int) -> list[slice]:
        """Runs of rows whose modes fit in cache."""
        size = max(2**15 // self.modes.count, 1)
        return [slice(first, first + size) for first in range(0, rows, size)]

    def _forcing(self, times: Array) -> Array:
        values = np.zeros((len(times), self.modes.positions.shape[1]))
        for t, row in zip(times.tolist(), values, strict=True):
            self.model.routine["forcing"](t, self.p, self.modes.positions, row)
        return self.modes.forward(self._finite(values, times).reshape(-1, *self.modes.shape))

    @cached_property
    def _steady_forcing(self) -> Array:
        return self._forcing(np.zeros(1))

    @cached_property
    def strongest_forcing(self) -> float:
        """Over the run that `require_keepable` was given."""
        parts = self.chunks(len(self._probes))
        return max(np.abs(self.forcing(self._probes[part])).max() for part in parts)

    def forcing(self, times: Array) -> Array:
        if "f" in self.model.varying:
            return self._forcing(times)
        return np.broadcast_to(self._steady_forcing, (len(times), self.modes.count))
