"""A generated model as the runtime holds it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.parameters import Parameter
from magnusgen.runtime.module.job import (
    DEFAULT_RTOL,
    FEATURE_KINDS,
    METHODS,
    NOISES,
    Control,
    Job,
    ModelRecord,
    stop_flag,
)
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.modes import Modes, Points
from magnusgen.runtime.module.routines import Routine
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import address_of

# Up to this many states, paths and moments are traced with their loops written out. Past it, the
# states no longer fit the processor's registers.
LARGEST_UNROLLED = 8

Condition = int | tuple  # a barrier's number, or "any" or "all" and then conditions
TableSpan = tuple[str, float, float]  # a table's name, its first time and its last


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """The facts and routines that a generated module hands to the runtime."""

    name: str
    routines: Sequence[Routine]
    states: Sequence[str] = ()
    grid: Sequence[tuple[str, float, int]] = ()  # a field's (coordinate, length, points)
    parameters: Sequence[Parameter] = ()
    assumptions: Mapping[str, Sequence[str]] = field(default_factory=dict)  # on t and the states

    # Numbers that follow the parameters in the vector p.
    data: Sequence[float] | Array = ()
    tables: Sequence[TableSpan] = ()  # those whose span a run must stay in
    other_tables: Sequence[TableSpan] = ()  # those that are read at other times, or not always
    signals: Sequence[tuple[str, str, int, int, int]] = ()  # tables that are `Awaited`

    # The linear system.
    noise: str = "none"  # how it was given: one of NOISES
    noise_columns: int = 0
    constant: bool = False  # whether L, f and the noise are the same at all times
    constant_noise: bool = False  # whether the noise's matrix is known to be
    time_dependent: Sequence[str] = ()  # which of C, and a field's f, are not
    features: Mapping[str, int] = field(default_factory=dict)  # how many of each kind
    drift_features: Mapping[str, int] | None = None  # those of L and the noise, if f adds others
    ignores_forcing: bool = False  # whether kernels take f as 0
    periodicity: Sequence[tuple[str, str]] = ()  # see plan/periods.py
    branchless: bool = True  # whether the coefficients and features can be traced
    band: tuple[int, int] | None = None  # L's half-width, and where p lists the states' order
    nonzero: Mapping[str, Sequence[str]] = field(default_factory=dict)  # see `pattern`
    continuous: Sequence[str] = ()  # where each expression that must not jump comes from
    continuity_features: Mapping[str, int] = field(default_factory=dict)  # the features of those

    kicks: Sequence[tuple[str, int]] = ()  # each one's kind, and where p has its table
    constant_between_kicks: bool = False

    # The fixed step.
    method: str = "magnus"
    terms: int = 2  # of Magnus's series
    pade: tuple[int, int] | None = None
    forcing: str = "magnus"
    basis_size: int = 0
    exact: bool = False  # whether it is exact at any length

    # What is evaluated along paths.
    forced: Sequence[int] = ()  # the states that feel a nonlinear force
    integrands: int = 0
    observables: Sequence[str] = ()
    barriers: int = 0
    until: Condition | None = None  # how the barriers are joined; by default, any one stops a path
    strict_barriers: Sequence[int] = ()  # those that a path must pass, and not only touch
    flat_barriers: bool = False  # whether every barrier is linear in the states and time
    path_features: Mapping[str, int] = field(default_factory=dict)  # the features of all these
    path_feature_parameters: Sequence[int] | None = None  # those that move them; by default, all
    steps_per_piece: int = 0  # the fewest in a piece between those features; 0 if there are none

    linear_part: str = ""  # of the force, which a warning names
    # Multiplicative noise. The linear system and the force above are then all the rest.
    flows: Sequence[tuple[str, str, float]] = ()  # each (noise, rule, share of the step), in order
    drivers: int = 0  # further states of the linear system, which are the flows' increments
    exact_paths: bool = False  # whether a step of any length is exact
    radicands: str = ""  # what stands under the roots, for a warning
    fragile_terms: str = ""  # those that are not finite everywhere, for an error
    moments: Mapping[str, Any] = field(default_factory=dict)  # the facts of `moment_system`
    open_moments: str = ""  # why there is none

    # A field. One that has no `states` is a scalar, whose arrays have no axis for those.
    space: str = "fd2"
    walls: Sequence[Sequence[str]] = ()  # each state's on each axis; empty if all are periodic
    mode: Mapping[str, Any] = field(default_factory=dict)  # the facts of `mode_system`
    mode_inputs: Sequence[tuple[str, str, int, int]] = ()  # (name, kind, state, axis) of each
    complex_modes: bool = False  # whether its states are real parts, and then imaginary ones
    coupled: bool = False  # whether its states are the values at all points instead
    constraint: str | None = None  # that a pressure keeps
    programs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # see `programs.py`
    dealias: bool = False

    # What is measured.
    outputs: Sequence[str] = ()
    constant_outputs: bool = False  # whether they and R are the same at all times
    varying_gains: Sequence[int] | None = None  # if not, those whose H varies; by default, all

    def __getstate__(self) -> dict[str, object]:
        """Leave out `record`, whose addresses mean nothing in another process."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def n(self) -> int:
        """The number of states."""
        return len(self.states)

    @cached_property
    def size(self) -> int:
        """The rows of the linear system: the states, any drivers, and two for each force."""
        return 0 if self.grid else self.n + self.drivers + 2 * len(self.forced)

    @property
    def parts(self) -> int:
        """How many steps of the linear system make one step: two, on either side of any flows."""
        return 2 if self.flows else 1

    @cached_property
    def normals(self) -> int:
        """How many a step draws."""
        additive = 0 if self.noise == "none" else self.parts * (self.n + self.drivers)
        return additive + (0 if self.drivers else len(self.flows))

    @property
    def is_tiled(self) -> bool:
        """Whether its paths take their products in loops, and not written out."""
        return self.n > LARGEST_UNROLLED and not self.flows

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state: (n,) for a system, and (n, *grid) or the grid's for a field."""
        if not self.grid:
            return (self.n,)
        return (self.n, *self.modes.shape) if self.states else self.modes.shape

    @property
    def stepwise(self) -> bool:
        """Whether each path must take every step, so that steps cannot be composed."""
        return bool(self.forced or self.integrands or self.barriers or self.flows)

    @property
    def jumps(self) -> bool:
        """Whether a coefficient may jump or have a kink."""
        return "switch" in self.features or "stair" in self.features

    @property
    def c_may_jump(self) -> bool:
        """Whether C may jump, which is a burst of noise."""
        return self.jumps and self.noise == "C" and not self.constant_noise

    @property
    def fixed_step_option(self) -> str | None:
        """The option, if any, that makes this scheme need a fixed step."""
        if self.method != "magnus":
            return f"method={self.method!r}"
        if self.pade:
            return f"exponential={self.pade}"
        return "forcing='midpoint'" if self.forcing == "midpoint" else None

    @cached_property
    def parameter_columns(self) -> dict[str, int]:
        """Where each parameter lies in a row of values, by name."""
        return {each.name: i for i, each in enumerate(self.parameters)}

    @cached_property
    def routine(self) -> dict[str, Routine]:
        """The routines by name."""
        return {routine.name: routine for routine in self.routines}

    @cached_property
    def with_path_features(self) -> "Model":
        """The same model, with `path_features` in place of the features of its coefficients."""
        return self._with_features("path_features")

    @cached_property
    def with_continuity_features(self) -> "Model":
        """Likewise with `continuity_features`."""
        return self._with_features("continuity_features")

    def _variant(self, label: str, **changes: Any) -> "Model":
        """Return a changed model, which keeps its compiled code when other signals are given."""
        variant = replace(self, **changes)
        linked = self.traced_addresses.setdefault(label, (variant.record, {}))
        vars(variant).update(record=linked[0], traced_addresses=linked[1])
        return variant

    @cached_property
    def without_kicks(self) -> "Model":
        """The model between its kicks, which is what kernels see."""
        if not self.kicks:
            return self
        return self._variant("without kicks", kicks=(), constant=self.constant_between_kicks)

    @cached_property
    def without_forcing(self) -> "Model":
        """The model of the fluctuations about the mean, which f does not touch."""
        if self.kicks:
            return self.without_kicks.without_forcing
        if self.constant:
            return self
        if self.drift_features is None:
            return self._variant("unforced", ignores_forcing=True)
        routines = [each for each in self.routines if each.name != "features"]
        if self.drift_features:
            routines.append(self.routine["drift_features"].renamed("features"))
        return self._variant(
            "unforced", ignores_forcing=True, routines=routines, features=self.drift_features
        )

    def _with_features(self, name: str) -> "Model":
        if name not in self.routine:
            return self
        routines = [*self.routines, self.routine[name].renamed("features")]
        return replace(self, routines=routines, features=getattr(self, name))

    @cached_property
    def defaults(self) -> Array:
        """The vector p with every parameter at its default."""
        return np.concatenate([[each.default for each in self.parameters], self.data])

    @cached_property
    def modes(self) -> Modes:
        """A field's modes."""
        return Modes(self.grid, self.walls)

    @cached_property
    def basis(self) -> Modes | Points:
        """The coordinates in which a field's linear part is stepped."""
        return Points((self.n, *self.modes.shape)) if self.coupled else self.modes

    @cached_property
    def mode_system(self) -> "Model":
        """The system that each of a field's modes obeys. Both have the same vector p."""
        if not self.mode:
            raise ModelError(
                "this field's module is from an earlier magnusgen, and lacks what this call needs; "
                "generate it again"
            )
        facts = dict(self.mode)
        inputs = [Parameter(name, 0.0) for name, *_ in self.mode_inputs]
        return Model(
            name=self.name,
            states=[f"z{i}" for i in range(facts.pop("size"))],
            parameters=[*self.parameters, *inputs],
            data=self.data[len(inputs) :],
            other_tables=self.other_tables,
            **facts,
        )

    @cached_property
    def moment_system(self) -> "Model":
        """The system that the moments obey under multiplicative noise. Both have the same p."""
        facts = dict(self.moments)
        checks = [x for x in self.routines if x.name in ("continuous", "continuity_features")]
        return Model(
            name=self.name,
            states=[f"z{i}" for i in range(facts.pop("size"))],
            routines=[*facts.pop("routines"), *checks],
            parameters=self.parameters,
            data=self.data,
            tables=self.tables,
            other_tables=self.other_tables,
            continuous=self.continuous,
            continuity_features=self.continuity_features,
            **facts,
        )

    @cached_property
    def pattern(self) -> PackedTransition:
        """Where a transition can be nonzero. `nonzero` draws each member with "x" and "."."""
        pattern = PackedTransition(np.ones(PackedTransition.shape(self.size), bool))
        for member, rows in self.nonzero.items():
            marks = np.array([[mark == "x" for mark in row] for row in rows])
            setattr(pattern, member, marks[0] if member == "b" else marks)
        return pattern

    @cached_property
    def pattern_key(self) -> tuple[tuple[bool, ...], ...]:
        """The values of `pattern` as nested tuples, which can key traced code."""
        return tuple(map(tuple, self.pattern.values.tolist()))

    @cached_property
    def record(self) -> ModelRecord:
        """The model as kernels see it. Addresses are zero until `link` has been called for them."""
        pade_p, pade_q = self.pade or (0, 0)
        band, band_order_at = self.band or (0, 0)
        ends = np.cumsum([self.features.get(kind, 0) for kind in FEATURE_KINDS]).tolist()
        return ModelRecord(
            n=self.n,
            size=self.size,
            normals=self.normals,
            noise_kind=NOISES.index(self.noise),
            noise_columns=self.noise_columns,
            constant=self.constant,
            ignores_forcing=self.ignores_forcing,
            noise_varies=not self.constant_noise,
            band=band,
            band_order_at=band_order_at,
            method=METHODS.index(self.method),
            terms=self.terms,
            pade_p=pade_p,
            pade_q=pade_q,
            midpoint_forcing=self.forcing == "midpoint",
            basis_size=self.basis_size,
            force_count=len(self.forced),
            integrand_count=self.integrands,
            observable_count=len(self.observables),
            barrier_count=self.barriers,
            steps_per_piece=self.steps_per_piece,
            **{f"{kind}_end": end for kind, end in zip(FEATURE_KINDS, ends, strict=True)},
        )

    @cached_property
    def traced_addresses(self) -> dict[object, Any]:
        """The addresses of traced kernels that Python picks, kept so that it asks only once."""
        return {}

    def link(self, *routines: str, **kernels: Callable[..., object]) -> None:
        """Compile these routines, if the model has them, and kernels, and put them in `record`."""
        for name in routines:
            if name in self.routine and not getattr(self.record, name):
                setattr(self.record, name, self.routine[name].address)
        for name, kernel in kernels.items():
            if not getattr(self.record, name):
                setattr(self.record, name, address_of(kernel))

    def link_generator(self) -> None:
        """Compile the routines that `evaluate_generator` calls."""
        self.link("coefficients", "noise", "noise_rate")

    def vector(self, values: Array) -> Array:
        """Return the vector p for one row of parameter values."""
        p = self.defaults.copy()
        p[: len(values)] = values
        return p

    def job(
        self, p: Array | None = None, stop: Array | None = None, rtol: float = DEFAULT_RTOL
    ) -> Job:
        """Return what one thread hands to kernels. By default it has a p and a flag of its own."""
        return Job(
            self.record,
            self.defaults.copy() if p is None else p,
            Control(rtol=rtol, budget=np.inf),
            stop_flag() if stop is None else stop,
        )
