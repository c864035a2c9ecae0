"""A field's modes as a sweep of one small system, which the engine solves."""

from functools import cache

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.runtime.module.job import set_parameters
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array, chunks, writable
from magnusgen.runtime.native.intrinsics import call_at
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.plan.intervals import Plan
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.transitions.fields.sources import FieldForcing
from magnusgen.runtime.transitions.generators import generators_at
from magnusgen.runtime.transitions.report import Report
from magnusgen.runtime.transitions.verification import (
    PlannedTransitions,
    planned_transitions,
    transitions_between,
)

_CHUNK_FLOATS = 2**22  # of the engine's transitions at once


@entry
def _tabulate(routine: int, p: Array, rows: Array, times: Array, out: Array) -> None:
    """Run a routine that writes a matrix, for each row of values at each time."""
    for row in range(len(rows)):
        set_parameters(p, rows[row])
        for k in range(len(times)):
            call_at(routine, (times[k], p, out[row, k]))


class ModeSystem(FieldForcing):
    """The system, with a row of parameter values for each mode.

    Its results are complex where the modes are, and have the modes in their last axis.
    """

    def __init__(self, model: Model, values: Array) -> None:
        super().__init__(model, model.vector(values))
        self.system = model.mode_system
        self.size = self.system.n // (1 + model.complex_modes)  # with the states of a force
        self.m = self.size * (model.n or 1) // ((model.n or 1) + 2 * len(model.forced))
        self.rows = np.empty((model.basis.count, len(self.system.parameters)))
        self.rows[:, : len(values)] = values
        self._pushed: dict[int, int] = {}  # the state of each column of real forcing
        dimensions = len(model.grid)
        wavenumbers = cache(lambda state: self.modes.wavenumbers(state=state))
        for column, (_, kind, state, axis) in enumerate(model.mode_inputs, len(values)):
            if kind.endswith("k"):
                self.rows[:, column] = wavenumbers(state)[axis + dimensions * (kind == "odd k")]
            elif kind == "real f":
                self.rows[:, column] = self.constant_forcing[state].real
                self._pushed[column] = state
            else:
                self.rows[:, column] = self.constant_forcing[state].imag

    def matrices(self, real: Array) -> Array:
        """Return complex matrices from the engine's, whose first axis runs over the modes."""
        size = self.size
        found = real[..., :size, :size]
        if self.model.complex_modes:
            found = found + 1j * real[..., size:, :size]
        return np.moveaxis(found, 0, -1)

    def vectors(self, real: Array) -> Array:
        """Return complex vectors likewise."""
        return self.matrices(real[..., None])[..., 0, :]

    def _routine(self, name: str, size: int, times: Array) -> Array:
        out = np.zeros((len(self.rows), len(times), size, size))
        address = self.system.routine[name].address
        _tabulate(address, self.system.defaults.copy(), self.rows, writable(times), out)
        return self._require_finite(out.swapaxes(0, 1), times).swapaxes(0, 1)

    def projection(self, times: Array) -> Array | None:
        """Return what a pressure leaves of a state at each time, or at one if that is constant."""
        if "projection" not in self.system.routine:
            return None
        is_constant = self.system.constant or self.model.coupled
        return np.moveaxis(
            self._routine("projection", self.m, times[:1] if is_constant else times), 0, -1
        )

    def kept_covariance(self, t: float) -> Array:
        """Return C at time t."""
        return self.matrices(self._routine("noise", self.system.n, np.array([t])))[
            0, : self.m, : self.m
        ]

    def imaginary_rows(self) -> tuple[Array, Array]:
        """Return the modes whose forcing has an imaginary part, if the system is real.

        Also returns their rows of values, with that part in place of the real one.
        """
        if self.model.complex_modes or not self._pushed:
            return np.empty(0, int), self.rows[:0]
        parts = self.constant_forcing[list(self._pushed.values())].imag
        modes = np.flatnonzero(parts.any(0))
        rows = self.rows[modes]
        rows[:, list(self._pushed)] = parts[:, modes].T
        return modes, rows

    def _planned(self, plan: Plan, rows: Array) -> PlannedTransitions:
        try:
            return planned_transitions(self.system, plan, rows)
        except ModelError as error:
            if self.system.noise == "C":
                raise ModelError(f"in some mode, {error}") from None
            raise ModelError(
                "a noise has a negative variance in some mode; make its spectrum at least 0, and "
                f"keep its amplitude real ({error})"
            ) from None

    def transitions(self, plan: Plan) -> tuple[Array, Array, Array, Report, str | None]:
        """Return S, Σ and b over the plan's distinct intervals, with what is to be said of them."""
        count = len(plan.intervals.starts)
        kind = complex if self.model.complex_modes else float
        shape = count, self.size, self.size, len(self.rows)
        require_memory((6, *shape), "the transitions", "ask for fewer times, or coarsen the grid")
        s = np.empty(shape, kind)
        sigma = np.empty(shape, kind)
        b = np.zeros((count, *shape[2:]), float if self.model.coupled else complex)
        report = Report()
        indefinite = None
        size = max(_CHUNK_FLOATS // (max(count, 1) * 2 * self.system.n**2), 1)
        for some in chunks(len(self.rows), size):
            planned = self._planned(plan, self.rows[some])
            s[..., some] = self.matrices(planned.transitions.S)
            sigma[..., some] = self.matrices(planned.transitions.Sigma)
            b[..., some] = self.vectors(planned.transitions.b)
            report |= planned.report
            indefinite = indefinite or planned.indefinite
        modes, rows = self.imaginary_rows()
        for some in chunks(len(modes), size):
            b[..., modes[some]] += 1j * self.vectors(self._planned(plan, rows[some]).transitions.b)
        return s, sigma, b, report, indefinite

    def propagators(self, modes: Array, starts: Array, ends: Array, rtol: float) -> Array:
        """Return S over these intervals, for some of the modes."""
        size = max(_CHUNK_FLOATS // (len(starts) * 2 * self.system.n**2), 1)
        answers = (
            transitions_between(self.system, self.rows[modes[some]], starts, ends, rtol)
            for some in chunks(len(modes), size)
        )
        return np.concatenate([self.matrices(x.transitions.S) for x in answers], -1)

    def generators(self, t: float) -> tuple[Array, Array]:
        """Return L and the rate at which noise adds covariance, at time t."""
        found = generators_at(self.system.without_forcing, self.rows, np.array([t]))[:, 0]
        return self.matrices(found.L), self.matrices(found.D)
