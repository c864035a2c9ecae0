"""A field's forcing, from its values at the points to its modes."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from magnusgen.runtime.module.failures import OFF_CENTRE, failure, first_overflow
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.status import NOT_FINITE
from magnusgen.runtime.native.arrays import Array, chunks

TRANSFORM_ROUNDING = 1e-15  # A mode this much weaker than the strongest is the FFT's own error.
_WATCHED_TIMES = 33  # across a run
_CHUNK_FLOATS = 2**15  # that fit the processor's cache


class FieldForcing:
    """f̂(k, t) for one value of each parameter, with the modes of one state after another."""

    def __init__(self, model: Model, p: Array) -> None:
        self.model = model
        self.modes = model.modes
        self.p = p
        self.is_forced = "forcing" in model.routine
        self.forcing_varies = "f" in model.time_dependent
        self.watched_times = np.empty(0)

    def failure(self, status: int, t: float) -> Exception:
        """Return the error for a status at time t."""
        return failure(status, t, self.model, self.p)

    def _require_finite(self, values: Array, times: Array) -> Array:
        if not np.isfinite(values).all():
            raise self.failure(NOT_FINITE, first_overflow(times, values))
        return values

    def watch(self, start: float, end: float, more: Array | tuple = ()) -> None:
        """Choose the times that stand for a run: some across it, and these."""
        shares = (np.arange(_WATCHED_TIMES) + OFF_CENTRE) / _WATCHED_TIMES
        self.watched_times = np.union1d(start + (end - start) * shares, more)

    def chunks(self, rows: int) -> Iterator[slice]:
        """Cut that many rows into chunks whose modes fit the processor's cache."""
        return chunks(rows, max(_CHUNK_FLOATS // self.modes.count, 1))

    def _forcing(self, times: Array) -> Array:
        states = self.model.shape[: -len(self.modes.shape)]
        values = np.zeros((len(times), *states, self.modes.positions.shape[1]))
        for t, row in zip(times.tolist(), values, strict=True):
            self.model.routine["forcing"](t, self.p, self.modes.positions, row)
        self._require_finite(values, times)
        return self.modes.forward(values.reshape(-1, *self.model.shape)).reshape(len(times), -1)

    @cached_property
    def constant_forcing(self) -> Array:
        """f̂ of shape (states, modes), if it is constant, with zeros where it is only rounding."""
        values = self._forcing(np.zeros(1)).reshape(-1, self.modes.count)
        parts = values.view(float)
        parts[np.abs(parts) < TRANSFORM_ROUNDING * np.abs(values).max(1, keepdims=True)] = 0
        return values

    @cached_property
    def strongest_forcing(self) -> Array:
        """Each state's largest |f̂| at the watched times."""
        times = self.watched_times
        peaks = [np.abs(self.forcing(times[rows])).max(0) for rows in self.chunks(len(times))]
        return np.max(peaks, 0).reshape(-1, self.modes.count).max(1)

    def forcing(self, times: Array) -> Array:
        """Return f̂, with a row for each time."""
        if self.forcing_varies:
            return self._forcing(times)
        return np.broadcast_to(
            self.constant_forcing.ravel(), (len(times), self.constant_forcing.size)
        )
