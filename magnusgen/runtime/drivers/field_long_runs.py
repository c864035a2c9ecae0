"""The calls that ask what a linear field does in the long run."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from magnusgen.errors import ModelError
from magnusgen.runtime.arguments.call import require_linear
from magnusgen.runtime.arguments.scalars import checked_number, checked_rtol, checked_sequence
from magnusgen.runtime.arguments.values import Params, parameter_values
from magnusgen.runtime.drivers.field import law_for_user, matrices_for_user, second_moment_kind
from magnusgen.runtime.drivers.long_runs import SCOPES, checked_frequencies, checked_periods
from magnusgen.runtime.drivers.warnings import warn
from magnusgen.runtime.laws.fields.cycles import field_period
from magnusgen.runtime.laws.fields.dispersion import dispersion
from magnusgen.runtime.laws.fields.stationary import dynamic_structure_factor, stationary_field
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.resources.memory import require_memory
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.long_runs import Floquet, Spectrum, Steady
from magnusgen.runtime.transitions.report import Report

_TIMES_A_PERIOD = 17  # at which `steady` gives the law by default: enough to show how it moves


class FieldLongRun:
    """A checked call on the long run, which takes each row of values in turn."""

    def __init__(
        self, model: Model, caller: str, period: ArrayLike | None, params: Params, rtol: float
    ) -> None:
        require_linear(model, caller)
        if caller == "psd" and model.coupled:
            raise ModelError(
                "psd gives a field's spectrum mode by mode, and this one's modes couple; "
                "build field.to_system(), whose psd has every pair of points"
            )
        values = parameter_values(model, params)
        self._model = model
        self._is_sweep = values.ndim > 1
        self._rows = np.array(values, ndmin=2)
        self._rtol = checked_rtol(rtol)
        given = checked_periods(period, len(self._rows))
        self._periods = [
            field_period(model, row, None if given is None else given.item(i), SCOPES[caller])
            for i, row in enumerate(self._rows)
        ]
        if any(self._periods):  # Any length is a period of a constant row.
            shortest = min(filter(None, self._periods))
            self._periods = [each or shortest for each in self._periods]

    def _stacked(self, arrays: Sequence[Any]) -> Any:
        """Return the results of all rows, with a leading axis only in a sweep."""
        return np.array(arrays) if self._is_sweep and arrays[0] is not None else arrays[0]

    def _labels(self, reports: Iterable[Report], second: str = "spectrum") -> Labels:
        report = reduce(or_, reports)
        warn(report.warning)
        return Labels.of(self._model, self._rows, report, second)

    def _sequence(self, values: ArrayLike, label: str) -> Array:
        sequence = checked_sequence(values, label)
        states = math.prod(self._model.shape) if self._model.coupled else self._model.n or 1
        shape = len(self._rows), len(sequence), 6 * states, *self._model.shape
        require_memory(shape, "the result", f"ask for fewer {label}")
        return sequence

    def floquet(self, t0: float) -> Floquet:
        """Return the dispersion relation."""
        model = self._model
        t0 = checked_number(t0, "t0")
        pairs = zip(self._rows, self._periods, strict=True)
        found = [dispersion(model, row, period, t0, self._rtol) for row, period in pairs]

        def exponents(held: Array) -> Array:
            return (held if model.coupled else model.modes.unfolded(held)).reshape(model.shape)

        return Floquet(
            labels=self._labels((each.report for each in found), second_moment_kind(model)),
            period=self._stacked(self._periods),
            monodromy=self._stacked(
                [
                    None if x.monodromy is None else matrices_for_user(model, x.monodromy)
                    for x in found
                ]
            ),
            exponents=self._stacked([exponents(each.exponents) for each in found]),
            stable=self._stacked([each.stable.item() for each in found]),
        )

    def steady(self, times: ArrayLike | None) -> Steady:
        """Return the stationary law."""
        if times is None:
            longest = max(each or 0.0 for each in self._periods)
            times = np.linspace(0, longest, _TIMES_A_PERIOD if longest else 1)
        t = self._sequence(times, "times")
        pairs = zip(self._rows, self._periods, strict=True)
        found = [stationary_field(self._model, row, period, t, self._rtol) for row, period in pairs]
        laws = [law_for_user(self._model, mean, cov) for mean, cov, _ in found]
        mean, std, second = (self._stacked(each) for each in zip(*laws, strict=True))
        labels = self._labels((report for _, _, report in found), second_moment_kind(self._model))
        return Steady(labels, t, mean, std, second, self._stacked(self._periods))

    def psd(self, f: ArrayLike) -> Spectrum:
        """Return the dynamic structure factor."""
        model = self._model
        f = checked_frequencies(self._sequence(f, "f"))
        pairs = zip(self._rows, self._periods, strict=True)
        found = [
            dynamic_structure_factor(model, row, period, f, self._rtol) for row, period in pairs
        ]
        density = self._stacked([each if model.states else each[:, 0, 0] for each in found])
        return Spectrum(self._labels([Report()]), self._stacked(self._periods), f, density)
