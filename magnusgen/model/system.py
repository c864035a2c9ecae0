"""A stochastic system."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from magnusgen.errors import ModelError
from magnusgen.labelled import is_table, name_of
from magnusgen.model import frames
from magnusgen.model.base import Definition
from magnusgen.model.coefficients import Coefficient, read
from magnusgen.model.kicks import Kick, refuse_kicks, split_kicks
from magnusgen.model.multiplicative import ASK_FOR_SENSE, MultiplicativeNoise, checked_sense
from magnusgen.model.noise import require_possible, symmetrised
from magnusgen.model.nonlinear import read_observables, read_until
from magnusgen.model.outputs import Affine, affine, read_errors, read_outputs
from magnusgen.model.scope import Scope
from magnusgen.model.symbols import GENERIC_VALUE, t
from magnusgen.model.system_arguments import in_state_order, listed, read_noise, read_vector
from magnusgen.model.tables import Signal
from magnusgen.parameters import Parameter

_LINEAR = "L, f and the noise depend on t and the parameters only; put nonlinear drift in force="
_ONLY_IN_Q = "that is multiplicative noise; give it as Q, with sense='ito' or 'stratonovich'"
_ERRORS = "the errors of measurement may depend on t and the parameters only"
DISPLAYED = 12  # Larger matrices are not written out.


class System(Definition):
    """The system dz = (L z + f + force) dt + Q dW. It is immutable, and checked when made.

    Entries are numbers, or sympy expressions in `t` and the parameters. Each argument can be read
    back as an attribute.

    Parameters
    ----------
    L : matrix, shape (n, n)
        The drift matrix.
    f : vector, shape (n,), optional
        The forcing. It may hold kicks: `DiracDelta(t - s)`, `DiracDelta(Mod(t, T))`, or a `table`
        of impulses.
    C : matrix, shape (n, n), optional
        The covariance that the system keeps once it has it. The noise is whatever does that.
    Q : matrix, shape (n, m), optional
        The noise matrix, in place of C. With `sense`, it may depend on the states.
    QQT : matrix, shape (n, n), optional
        The product Q Qᵀ, in place of either. With none of the three, the system is an ODE.
    params : dict, optional
        A default value for every other symbol, keyed by the symbol or its name.
    states : sequence of str or sympy.Symbol, optional
        The components of z.
    name : str, default "system"
        A name for messages and results.
    force : vector, shape (n,), optional
        A term added to the drift, which may be nonlinear in the states.
    observables : dict, optional
        Named expressions in the states, and in integrals along the path, `Integral(expr, t)`.
    until : sympy inequality, optional
        A path stops when this first holds.
    outputs : dict, optional
        What is measured, by name: expressions that are affine in the states.
    R : scalar, vector or matrix, optional
        The covariance of the outputs' errors: one variance, one for each, or a matrix.
    sense : {"ito", "stratonovich"}, optional
        What multiplicative noise means. There is no default, and additive noise needs none.

    Raises
    ------
    ModelError
        If shapes disagree, a symbol is undeclared, or no noise can keep C.

    Examples
    --------
    >>> gamma = sp.Symbol("gamma", positive=True)
    >>> stiffness = 1 + sp.cos(mg.t) / 2
    >>> trap = mg.System([[0, 1], [-stiffness, -gamma]], Q=[[0], [1]], params={gamma: 0.3})
    >>> trap.n
    2
    """

    states: tuple[sp.Symbol, ...]
    until: Boolean | None
    sense: str | None = None
    _noise_names: tuple[str, ...] = ()  # of the columns of Q, if equations named them
    _drift: Coefficient
    _forcing: Coefficient  # without the kicks
    _kicks: tuple[Kick, ...] = ()
    _given_forcing: Coefficient | None = None
    _noise: Coefficient
    _noise_kind: str
    _force: Coefficient
    _observables: dict[str, sp.Expr]
    _outputs: dict[str, sp.Expr]
    _affine: Affine
    _errors: Coefficient

    def __init__(
        self,
        L: Any,
        f: Any = None,
        *,
        C: Any = None,
        Q: Any = None,
        QQT: Any = None,
        params: Mapping[Any, Any] | None = None,
        states: Sequence[Any] | None = None,
        name: str = "system",
        force: Any = None,
        observables: Mapping[str, Any] | None = None,
        until: Any = None,
        outputs: Mapping[str, Any] | None = None,
        R: Any = None,
        sense: str | None = None,
    ) -> None:
        sense = checked_sense(sense)
        given = {kind: x for kind, x in {"C": C, "Q": Q, "QQT": QQT}.items() if x is not None}
        if len(given) > 1:
            raise ModelError(f"{' and '.join(given)} each set the noise; give only one of them")
        kind = next(iter(given), "none")
        if states is None and is_table(L) and all(isinstance(x, str) for x in L.axes[0]):
            states = list(L.axes[0])
        states = None if states is None else listed(states)
        scope = Scope(params, states or (), "state")
        names = [state.name for state in scope.variables()]
        L = in_state_order(L, names, "L")
        f = in_state_order(f, names, "f")
        force = in_state_order(force, names, "force")
        linear = partial(scope.bind, variables=_LINEAR)
        free = partial(scope.bind, variables=None)
        drift = read(L, "L", linear)
        nonlinear = observables or not (force is None is until)
        n = drift.shape[0]
        if drift.shape != (n, n):
            raise ModelError(f"L has shape {drift.shape}; it must be square, a row for each state")
        if states is not None and len(states) != n:
            raise ModelError(f"states has {len(states)} names and L {n} rows; name each once")
        refusal: str | None = _ONLY_IN_Q  # why the noise may not hold the states
        if kind == "Q":
            refusal = None if sense else f"that is {ASK_FOR_SENSE}"
        bind_noise = partial(scope.bind, variables=refusal)
        noise = (
            read_noise(in_state_order(given[kind], names, kind), kind, n, bind_noise)
            if given
            else None
        )
        if noise and any(noise.has(state) for state in scope.variables()):
            nonlinear = True
        forcing = read_vector(f, "f", n, linear)
        smooth, kicks = split_kicks(forcing)
        measured = read_outputs(outputs, free)
        errors = read_errors(R, list(measured), partial(scope.bind, variables=_ERRORS))
        self._set(
            name=name,
            sense=sense,
            _outputs=measured,
            _drift=drift,
            _forcing=smooth,
            _kicks=kicks,
            _given_forcing=forcing if kicks else None,
            _noise=Coefficient((n, 0)) if noise is None else noise,
            _noise_kind=kind,
            _force=read_vector(force, "force", n, free),
            _observables=read_observables(observables, free),
            until=read_until(until, free),
            states=scope.variables() or tuple(sp.Dummy(f"z{i}", real=True) for i in range(n)),
            _parameters=scope.parameters(),
            _assumed=scope.assumed(["t", *(names if nonlinear else ())]),
            _continuous=scope.continuous,
        )
        for label, part in {"L": drift, kind: self._noise, "force": self._force}.items():
            refuse_kicks(part.expressions(), label, multiplies_state=True)
        watched = [*self._observables.values(), *measured.values(), *errors.expressions()]
        refuse_kicks(watched, "an output or an observable", multiplies_state=False)
        for shared in measured.keys() & self._observables.keys():
            raise ModelError(f"{shared!r} is both an output and an observable; rename one")
        errors = symmetrised(errors, "R", self.params)
        self._set(name=name, _affine=affine(measured, self.states), _errors=errors)
        if errors:
            require_possible(drift, errors, "R", self.params)
        if kind in ("C", "QQT"):
            self._set(name=name, _noise=symmetrised(self._noise, kind, self.params))
            require_possible(drift, self._noise, kind, self.params)

    @classmethod
    def _assembled(
        cls, source: Definition, parameters: Mapping[sp.Symbol, Parameter], **parts: Any
    ) -> "System":
        """Return a linear system that was derived from a model, and so needs no checks."""
        n = parts["_drift"].shape[0]
        system = cls.__new__(cls)
        system._set(
            name=source.name,
            states=tuple(sp.Dummy(f"z{i}", real=True) for i in range(n)),
            until=None,
            _force=Coefficient((n, 1)),
            _observables={},
            _outputs={},
            _affine=affine({}, ()),
            _errors=Coefficient((0, 0)),
            _parameters=dict(parameters),
            _assumed={},
            _continuous={},
        )
        system._set(name=source.name, **parts)
        return system

    @cached_property
    def _multiplicative(self) -> MultiplicativeNoise | None:
        """What is known of the noise, if it depends on the states."""
        if self.sense is None or not any(self._noise.has(state) for state in self.states):
            return None
        drift = self.L * sp.Matrix(self.states) + self._forcing.matrix + self._force.matrix
        names = self._noise_names or [f"W{j}" for j in range(self._noise.shape[1])]
        return MultiplicativeNoise(self.states, list(drift), self._noise, names, self.sense)

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def L(self) -> sp.ImmutableMatrix:
        """The drift matrix, of shape (n, n)."""
        return self._drift.matrix

    @property
    def f(self) -> sp.ImmutableMatrix:
        """The forcing, of shape (n, 1)."""
        return (self._given_forcing or self._forcing).matrix

    @property
    def C(self) -> sp.ImmutableMatrix | None:
        """The covariance that the system keeps, or None if the noise was given otherwise."""
        return self._noise.matrix if self._noise_kind == "C" else None

    @property
    def Q(self) -> sp.ImmutableMatrix | None:
        """The noise matrix, of shape (n, m), or None if the noise was given otherwise."""
        return self._noise.matrix if self._noise_kind == "Q" else None

    @property
    def QQT(self) -> sp.ImmutableMatrix | None:
        """The product Q Qᵀ, or None if the noise was given otherwise."""
        return self._noise.matrix if self._noise_kind == "QQT" else None

    @property
    def force(self) -> sp.ImmutableMatrix | None:
        """The nonlinear part of the drift, of shape (n, 1), or None."""
        return self._force.matrix if self._force else None

    @property
    def observables(self) -> Mapping[str, sp.Expr]:
        """The observables' expressions, by name."""
        return MappingProxyType(self._observables)

    @property
    def outputs(self) -> Mapping[str, sp.Expr]:
        """The measured expressions, by name."""
        return MappingProxyType(self._outputs)

    @property
    def signals(self) -> list[str]:
        """The names of the tables whose data come with each call."""
        forcing = self._given_forcing or self._forcing
        parts = self._drift, forcing, self._noise, self._force, self._errors
        exprs = [x for part in parts for x in part.expressions()]
        exprs += [
            *self._outputs.values(),
            *self._observables.values(),
        ]
        exprs += [] if self.until is None else [self.until]
        return sorted({x.name for expr in exprs for x in expr.atoms(Signal) if x.awaited})

    @property
    def R(self) -> sp.ImmutableMatrix | None:
        """The covariance matrix of the outputs' errors, or None if they are exact."""
        return self._errors.matrix if self._errors else None

    def transform(
        self, R: Any, *, params: Mapping[Any, Any] | None = None, name: str | None = None
    ) -> "System":
        """Return the same process in the frame z̃ = R(t) z.

        Parameters
        ----------
        R : matrix, shape (n, n)
            An invertible matrix, continuous in `t`.
        params : dict, optional
            Defaults for the parameters that only R uses.
        name : str, optional
            By default, this system's.

        Returns
        -------
        System

        Raises
        ------
        ModelError
            If R is singular, or jumps.

        Examples
        --------
        >>> mg.System(-3).transform([[sp.exp(mg.t)]]).L
        Matrix([[-2]])
        """
        merged = {symbol.name: (symbol, value) for symbol, value in self.params.items()}
        merged |= {name_of(key): (key, value) for key, value in (params or {}).items()}
        defaults = dict(merged.values())
        named = None if isinstance(self.states[0], sp.Dummy) else self.states
        scope = Scope(defaults, named or (), "state")
        frame = read(R, "R", partial(scope.bind, variables="R depends on t and parameters only"))
        if frame.shape != (self.n, self.n):
            raise ModelError(f"R has shape {frame.shape}; expected {(self.n, self.n)}, as L has")
        moved = frames.transformed(self, frame.matrix)
        system = System(**moved, params=defaults, states=named, name=name or self.name)
        for (i, j), entry in frame.entries.items():
            scope.watch(entry, f"the frame's R[{i}, {j}]")
        system._inherit(self._assumed, self._continuous)
        return system._inherit(scope.assumed(["t"]), scope.continuous)

    def _inherit(
        self, assumed: Mapping[str, list[str]], continuous: Mapping[sp.Expr, str]
    ) -> "System":
        """Take on what was assumed of time, and what must not jump, in this system's source."""
        if "t" in assumed:
            self._assumed["t"] = assumed["t"]
        own = {symbol.name: symbol for symbol in self.params}
        for expr, where in continuous.items():
            symbols = {x: own.get(x.name, GENERIC_VALUE) for x in expr.free_symbols - {t}}
            self._continuous.setdefault(expr.xreplace(symbols), where)
        return self

    def _parts(self) -> dict[str, Any]:
        if self.n > DISPLAYED:
            return {"n": self.n}
        parts = {"z": sp.Matrix([sp.Symbol(s.name) for s in self.states]), "L": self.L, "f": self.f}
        optional = {"C": self.C, "Q": self.Q, "Q Q^T": self.QQT, r"\text{force}": self.force}
        optional |= {
            "y": sp.Matrix([*self._outputs.values()]) if self._outputs else None,
            "R": self.R,
        }
        return parts | {label: value for label, value in optional.items() if value is not None}

    def _fingerprint(self) -> str:
        forcing = self._given_forcing or self._forcing
        parts = self._drift, forcing, self._noise, self._force, self._errors
        matrices = [part.fingerprint() for part in parts]
        rest = sp.srepr([*self._observables.items(), self.until, *self._outputs.items()])
        names = [state.name for state in self.states]
        names += [self.sense or "", *self._noise_names]
        return repr(
            (self.name, self._noise_kind, matrices, rest, names, self._parameters, self._assumed)
        ) + sp.srepr([*self._continuous.items()])

    def __str__(self) -> str:
        if self.n > DISPLAYED:
            return repr(self)
        lines = [repr(self)[1:-1], f"states: {', '.join(state.name for state in self.states)}"]
        for label, matrix in list(self._parts().items())[1:]:
            start = label.removeprefix(r"\text{").removesuffix("}") + " = "
            rows = (matrix.T if matrix.cols == 1 else matrix).tolist()
            texts = (sp.sstr(row, full_prec=False) for row in rows)
            lines.append(start + ("\n" + " " * len(start)).join(texts))
        return "\n".join(lines + (self._multiplicative.findings() if self._multiplicative else []))

    def __repr__(self) -> str:
        noise = "no noise" if self._noise_kind == "none" else f"noise from {self._noise_kind}"
        return f"<System {self.name!r}: n = {self.n}, {noise}, params {dict(self.params)}>"
