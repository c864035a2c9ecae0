"""A field's coefficients, mode by mode, for one value of each parameter."""

from functools import cached_property

import numpy as np

from magnusgen.errors import ModelError, mode_balance_error
from magnusgen.runtime.module.failures import require_success
from magnusgen.runtime.module.job import Job
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import DONE
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import ROUNDOFF_VARIANCE
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.records import by_reference
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.plan.continuity import require_continuity
from magnusgen.runtime.plan.piece_lists import all_pieces
from magnusgen.runtime.plan.pieces import JUMP, SINGULAR, link_pieces
from magnusgen.runtime.transitions.fields.sources import FieldForcing
from magnusgen.runtime.transitions.fixed.integrals import basis_integrals

_MOST_CHECKS = 10**8  # pieces times modes: about a second
_SMALLEST_JUMP = 1e-6  # of C; a smaller fall across a jump may be its slope, or rounding


@entry
def _tabulate(job: Job, starts: Array, lengths: Array, out: Array) -> None:
    """Fill a row of `out` with g_j at each start, or with `lengths` their closed-form integrals."""
    double = scratch(out.shape[1], out.shape[1])
    for i in range(len(starts)):
        if not lengths.size:
            call_at(job.model.basis, (starts[i], job.p, out[i]))
        elif lengths[i] > 0.0:
            call_at(job.model.integrals, (starts[i], lengths[i], job.p, out[i], double))


@entry
def _integrate(job: Job, starts: Array, lengths: Array, out: Array) -> int:
    """Fill in the integrals with quadrature, which is compiled only if a closed form is lacking."""
    job = by_reference(job)
    double = scratch(out.shape[1], out.shape[1])
    for i in range(len(starts)):
        if lengths[i] > 0.0:
            status = basis_integrals(job, starts[i], lengths[i], out[i], double)
            if status:
                return status
    return DONE


class ModeRates(FieldForcing):
    """A scalar's λ(k, t) = Σ g_j(t) σ_j(k) and C(k, t). Arrays have a row for each time."""

    def __init__(self, model: Model, p: Array) -> None:
        super().__init__(model, p)
        model.link("basis", "integrals")
        link_pieces(model)
        self.c_varies = "C" in model.time_dependent
        self._job = model.job(p)
        self._k = self.modes.wavenumbers()
        real, imaginary = np.zeros((2, model.basis_size, self.modes.count))
        if "symbol" in model.routine:
            model.routine["symbol"](p, self._k, real, imaginary)
        self._symbols = real + 1j * imaginary if imaginary.any() else real
        if not np.isfinite(self._symbols).all():
            raise ModelError("a coefficient in L is not finite; check the parameters' values")

    def basis(self, times: Array) -> Array:
        """Return the g_j."""
        out = np.zeros((len(times), self.model.basis_size))
        _tabulate(self._job, times.copy(), np.empty(0), out)
        return self._require_finite(out, times)

    def basis_integrals(self, starts: Array, lengths: Array) -> Array:
        """Return the integrals of the g_j, over these lengths of time."""
        out = np.zeros((len(starts), self.model.basis_size))
        arguments = self._job, starts.copy(), lengths.copy(), out
        has_closed_forms = "integrals" in self.model.routine
        if has_closed_forms:
            _tabulate(*arguments)
        if not (has_closed_forms and np.isfinite(out).all()):
            require_success(_integrate(*arguments), self.model, self._job)
        return self._require_finite(out, starts)

    def combined(self, weights: Array, modes: Array | slice = slice(None)) -> Array:
        """Return Σ weights_j σ_j(k), for these modes."""
        return np.einsum("ij,jm->im", weights, self._symbols[:, modes])

    def rate(self, times: Array) -> Array:
        """Return λ."""
        return self.combined(self.basis(times))

    def exponent(self, starts: Array, lengths: Array) -> Array:
        """Return ∫ λ, over these lengths of time."""
        return self.combined(self.basis_integrals(starts, lengths))

    @cached_property
    def _aliased(self) -> tuple[Array, Array]:
        """The modes whose conjugate is not at −k, as Nyquist's k has no sign; and its k."""
        mirror = self.modes.wavenumbers(mirrored=True)
        aliased = np.flatnonzero((mirror != -self._k).any(0))
        return aliased, np.ascontiguousarray(mirror[:, aliased])

    def _per_mode(self, routine: str, times: Array) -> Array:
        """Evaluate a routine of k, and make it the same for each mode and its conjugate."""
        out = np.zeros((len(times), self.modes.count))
        if routine in self.model.routine:
            aliased, mirror = self._aliased
            conjugates = np.zeros(len(aliased))
            for t, row in zip(times.tolist(), out, strict=True):
                self.model.routine[routine](t, self.p, self._k, row)
                self.model.routine[routine](t, self.p, mirror, conjugates)
                row[aliased] = 0.5 * row[aliased] + 0.5 * conjugates
        return out

    def _checked_variance(self, times: Array) -> Array:
        out = self._per_mode("variance", times)
        invalid = ~((out >= 0) & (out < np.inf))
        if invalid.any():
            row, mode = np.argwhere(invalid)[0]
            raise ModelError(
                f"C is {out[row, mode]:.3g} at t = {times[row]:.9g} for the mode k = "
                f"{self._wavenumber(mode)}; a variance is finite and at least 0, so correct it, "
                "or give that mode a value with Piecewise"
            )
        return out

    @cached_property
    def _constant_variance(self) -> Array:
        return self._checked_variance(np.zeros(1))

    def variance(self, times: Array) -> Array:
        """Return C."""
        if self.c_varies:
            return self._checked_variance(times)
        return np.broadcast_to(self._constant_variance, (len(times), self.modes.count))

    def diffusion(self, times: Array) -> Array:
        """Return dC/dt − 2 Re(λ) C, the rate at which noise adds variance."""
        basis = self.basis(times)
        variance = self.variance(times)
        rate = self.combined(basis).real
        change = self._per_mode("variance_rate", times)
        needed = change - 2 * rate * variance
        if (needed < 0).any():
            size = np.abs(change) + np.abs(basis) @ np.abs(self._symbols.real) * variance
            self.require_noise(needed, ROUNDOFF_VARIANCE * size, rate, times)
        return np.maximum(needed, 0.0)

    def require_noise(self, needed: Array, rounding: Array, rate: Array, times: Array) -> None:
        """Refuse a noise whose variance would have to be negative beyond its rounding."""
        negative = (needed < -rounding).any(1)
        if negative.any():
            row = negative.argmax()
            mode = np.argmin(needed[row] + rounding[row])
            when = f"t = {times[row]:.9g}"
            raise mode_balance_error(
                self._wavenumber(mode), when, rate[row, mode], needed[row, mode]
            )

    def _wavenumber(self, mode: int | np.integer) -> list[float]:
        return self._k[: len(self.modes.shape), mode].tolist()

    def require_balance(self, start: float, end: float) -> None:
        """Refuse a run on which the coefficients have a pole, or on which no noise keeps C."""
        require_continuity(self.model, self.p, start, end)
        ends, kinds = all_pieces(self.model, self.p, start, end)
        starts = np.append(start, ends[:-1])
        middles = ((starts + ends) / 2)[kinds != SINGULAR]
        thinning = 1 + len(middles) * self.modes.count // _MOST_CHECKS
        self.watch(start, end, middles[::thinning])
        for rows in self.chunks(len(self.watched_times)):
            self.diffusion(self.watched_times[rows])
        if not self.c_varies:
            return
        for t in ends[:-1][kinds[:-1] == JUMP]:
            few_floats = 8 * np.spacing(max(abs(t), 1e-3 * (end - start)))
            sides = np.array([t - few_floats, t + few_floats])
            before, after = self.variance(sides.clip(start, end))[:, None]
            rate = self.rate(sides[:1]).real
            self.require_noise(after - before, _SMALLEST_JUMP * before, rate, sides)
