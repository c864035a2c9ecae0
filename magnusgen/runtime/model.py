"""A generated model as the runtime holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from magnusgen.parameters import Parameter, unknown_name
from magnusgen.runtime import abi
from magnusgen.runtime.abi import Array
from magnusgen.runtime.native.jit import Routine, address


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """The facts and routines that a generated module hands to the runtime."""

    name: str
    routines: Sequence[Routine]
    states: Sequence[str] = ()
    grid: Sequence[tuple[str, float, int]] = ()  # a field's (coordinate, length, points)
    varying: Sequence[str] = ()  # which of a field's f and C depend on time
    parameters: Sequence[Parameter] = ()
    data: Sequence[float] | Array = ()  # numbers that follow the parameters in p
    tables: Sequence[tuple[str, float, float]] = ()  # (name, start, end) that a run must stay in
    noise: str = "none"
    noise_columns: int = 0
    constant: bool = False
    exact: bool = False  # whether the fixed step is exact at any length
    method: str = "magnus"
    terms: int = 2
    pade: tuple[int, int] | None = None
    forcing: str = "magnus"
    basis_size: int = 0
    features: Mapping[str, int] = field(default_factory=dict)
    forced: Sequence[int] = ()  # the states that feel a nonlinear force
    integrands: int = 0
    observables: Sequence[str] = ()
    barriers: int = 0
    cuts: bool = False  # whether a force, integrand or barrier jumps in time

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the record, whose addresses mean nothing in another process."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def walks(self) -> bool:
        """Whether each path must take every step, so that steps cannot be composed."""
        return bool(self.forced or self.integrands or self.barriers)

    @property
    def jumps(self) -> bool:
        """Whether a coefficient may jump or have a kink."""
        return "switch" in self.features or "stair" in self.features

    @property
    def fixed_only(self) -> str | None:
        """The option, if any, that makes this a fixed-step scheme."""
        if self.method != "magnus":
            return f"method={self.method!r}"
        if self.pade:
            return f"exponential={self.pade}"
        return "forcing='midpoint'" if self.forcing == "midpoint" else None

    @cached_property
    def routine(self) -> dict[str, Routine]:
        return {routine.name: routine for routine in self.routines}

    @cached_property
    def defaults(self) -> Array:
        """The vector p with every parameter at its default."""
        return np.concatenate([[each.default for each in self.parameters], self.data])

    @cached_property
    def record(self) -> Array:
        """One `abi.MODEL` record. Addresses are zero until `link` has been called for them."""
        record = np.zeros(1, abi.MODEL)
        numbers = {
            "n": self.n,
            "size": self.n + 2 * len(self.forced) or self.basis_size,
            "noise_kind": abi.NOISES.index(self.noise),
            "noise_columns": self.noise_columns,
            "constant": self.constant,
            "method": abi.METHODS.index(self.method),
            "terms": self.terms,
            "pade_p": self.pade[0] if self.pade else 0,
            "pade_q": self.pade[1] if self.pade else 0,
            "midpoint_forcing": self.forcing == "midpoint",
            "basis_size": self.basis_size,
            "integrand_count": self.integrands,
            "observable_count": len(self.observables),
            "barrier_count": self.barriers,
            "feature_ends": np.cumsum([self.features.get(kind, 0) for kind in abi.FEATURES]),
        }
        for name, value in numbers.items():
            record[name] = value
        return record

    def link(self, *names: str) -> None:
        """Compile those of the named routines that the model has."""
        for name in names:
            if name in self.routine:
                self.link_kernel(name, self.routine[name].dispatcher, abi.ROUTINES[name])

    def link_kernel(self, name: str, dispatcher: Any, arguments: tuple[Any, ...]) -> None:
        if not self.record[name][0]:
            self.record[name] = address(dispatcher, arguments)

    def values(self, given: Mapping[Any, Any] | None) -> Array:
        """Every parameter's value: a vector, or one row a value if any is swept."""
        count = len(self.parameters)
        if given is None:
            return self.defaults[:count]
        if not isinstance(given, Mapping):
            raise TypeError(
                f"params must map names to values, as in {{'gamma': 3}}, not {given!r:.60}"
            )
        known = {each.name: i for i, each in enumerate(self.parameters)}
        chosen = {}
        for key, value in given.items():
            name = getattr(key, "name", key)
            if name not in known:
                raise ValueError(unknown_name("parameter", str(name), known))
            chosen[name] = self.parameters[known[name]].admit(value)
        shapes = {name: value.shape for name, value in chosen.items() if value.ndim}
        sweep = next(iter(shapes.values()), ())
        if len(sweep) > 1 or sweep == (0,) or len(set(shapes.values())) > 1:
            raise ValueError(
                f"swept parameters must be 1-D arrays of one length, not of shapes {shapes}; "
                "for a grid, flatten it with numpy.meshgrid and ravel"
            )
        values = np.empty((*sweep, count))
        values[...] = self.defaults[:count]
        for name, value in chosen.items():
            values[..., known[name]] = value
        return values

    def vector(self, values: Array) -> Array:
        """The vector p for one value of each parameter."""
        p = self.defaults.copy()
        p[: len(values)] = values
        return p

    def single_values(self, given: Mapping[Any, Any] | None, caller: str) -> Array:
        values = self.values(given)
        if values.ndim > 1:
            raise ValueError(
                f"{caller} takes one value a parameter; sweep with moments or simulate"
            )
        return values

    def named(self, values: Array) -> dict[str, Any]:
        """The parameters by name, for a result's record."""
        if values.size == len(self.parameters):
            names = [each.name for each in self.parameters]
            return dict(zip(names, values.ravel().tolist(), strict=True))
        named = {}
        for each, column in zip(self.parameters, values.T, strict=True):
            swept = (column != column[0]).any()
            named[each.name] = column.copy() if swept else float(column[0])
        return named
