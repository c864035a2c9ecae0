"""A generated model as the runtime holds it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from magnusgen.parameters import Parameter
from magnusgen.runtime.model import abi
from magnusgen.runtime.model.abi import Job, Linked, Run, Transition
from magnusgen.runtime.model.modes import Modes
from magnusgen.runtime.model.routines import Routine
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import address

UNROLLED = 8  # Up to this many states, the loops over them are written out.

Condition = int | tuple  # a barrier's number, or "any" or "all" and then conditions


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """The facts and routines that a generated module hands to the runtime."""

    name: str
    routines: Sequence[Routine]
    states: Sequence[str] = ()
    grid: Sequence[tuple[str, float, int]] = ()  # a field's (coordinate, length, points)
    varying: Sequence[str] = ()  # which of C, and a field's f, depend on time
    parameters: Sequence[Parameter] = ()
    data: Sequence[float] | Array = ()  # numbers that follow the parameters in p
    tables: Sequence[tuple[str, float, float]] = ()  # (name, start, end) that a run must stay in
    other_tables: Sequence[tuple[str, float, float]] = ()  # read at other times, or not always
    signals: Sequence[tuple[str, str, int, int, int]] = ()  # those that are `Awaited`
    outputs: Sequence[str] = ()
    fixed_outputs: bool = False  # whether they and R are the same at all times
    assumed: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of t and states, by sympy
    noise: str = "none"
    noise_columns: int = 0
    fixed_noise: bool = False  # whether the noise's matrix is known not to depend on time
    constant: bool = False
    exact: bool = False  # whether the fixed step is exact at any length
    method: str = "magnus"
    terms: int = 2
    pade: tuple[int, int] | None = None
    forcing: str = "magnus"
    basis_size: int = 0
    features: Mapping[str, int] = field(default_factory=dict)
    rhythm: Sequence[tuple[str, int]] = ()  # each pair's kind and part; see plan/periods.py
    forced: Sequence[int] = ()  # the states that feel a nonlinear force
    integrands: int = 0
    observables: Sequence[str] = ()
    barriers: int = 0
    until: Condition | None = None  # how the barriers are joined; by default, any one stops a path
    strict: Sequence[int] = ()  # the barriers that a path must pass, and not only touch
    flat: bool = False  # whether every barrier is linear in the states and time
    cuts: int = 0  # the fewest steps in a piece between the cuts; 0 if there are none
    cut_features: Mapping[str, int] = field(default_factory=dict)
    cut_by: Sequence[int] | None = None  # the parameters on which the cuts depend; by default, all
    branchless: bool = False  # whether the coefficients and features can be traced into lanes
    band: tuple[int, int] | None = None  # L's half-width, in the order of states from here on in p
    nonzero: Mapping[str, Sequence[str]] = field(default_factory=dict)  # see `pattern`

    def __getstate__(self) -> dict[str, object]:
        """Leave out `linked`, whose addresses mean nothing in another process."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def size(self) -> int:
        """The rows of the linear system: the states, and two for each that feels a force."""
        return self.n + 2 * len(self.forced)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one state."""
        return self.modes.shape if self.grid else (self.n,)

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
    def cutting(self) -> "Model":
        """The same model, with the features that cut a path's steps in place of its own."""
        if "cuts" not in self.routine:
            return self
        routines = [*self.routines, self.routine["cuts"].renamed("features")]
        return replace(self, routines=routines, features=self.cut_features)

    @cached_property
    def defaults(self) -> Array:
        """The vector p with every parameter at its default."""
        return np.concatenate([[each.default for each in self.parameters], self.data])

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.grid)

    @cached_property
    def pattern(self) -> Transition:
        """Where a transition of the linear system can be nonzero."""
        pattern = Transition(np.ones(Transition.shape(self.size), bool))
        for part, rows in self.nonzero.items():
            marks = np.array([[mark == "x" for mark in row] for row in rows])
            setattr(pattern, part, marks[0] if part == "b" else marks)
        return pattern

    @cached_property
    def pattern_key(self) -> tuple[tuple[bool, ...], ...]:
        """The same, as a fact for traced code."""
        return tuple(map(tuple, self.pattern.values.tolist()))

    @cached_property
    def linked(self) -> Linked:
        """The model as kernels see it. Addresses are zero until `link` has been called for them."""
        pade_p, pade_q = self.pade or (0, 0)
        band, order_at = self.band or (0, 0)
        ends = np.cumsum([self.features.get(kind, 0) for kind in abi.FEATURES]).tolist()
        return Linked(
            n=self.n,
            size=self.size,
            noise_kind=abi.NOISES.index(self.noise),
            noise_columns=self.noise_columns,
            constant=self.constant,
            noise_varies=not self.fixed_noise,
            band=band,
            order_at=order_at,
            method=abi.METHODS.index(self.method),
            terms=self.terms,
            pade_p=pade_p,
            pade_q=pade_q,
            midpoint_forcing=self.forcing == "midpoint",
            basis_size=self.basis_size,
            force_count=len(self.forced),
            integrand_count=self.integrands,
            observable_count=len(self.observables),
            barrier_count=self.barriers,
            cuts=self.cuts,
            **{f"{kind}_end": end for kind, end in zip(abi.FEATURES, ends, strict=True)},
        )

    def link(self, *routines: str, **kernels: Callable[..., object]) -> None:
        """Compile those of the routines that the model has, and the kernels, if not done yet."""
        for name in routines:
            if name in self.routine and not getattr(self.linked, name):
                setattr(self.linked, name, self.routine[name].address)
        for name, kernel in kernels.items():
            if not getattr(self.linked, name):
                setattr(self.linked, name, address(kernel))

    def vector(self, values: Array) -> Array:
        """The vector p for one value of each parameter."""
        p = self.defaults.copy()
        p[: len(values)] = values
        return p

    def job(self, p: Array, stop: Array | None = None, rtol: float = 1e-8) -> Job:
        """What one thread hands to kernels."""
        flag = abi.stop_flag() if stop is None else stop
        return Job(self.linked, p, Run(rtol=rtol, budget=np.inf), flag)
