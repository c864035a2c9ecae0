"""The unknown functions of some equations, and the real symbols that stand for them."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.labelled import name_of, rate_name
from magnusgen.model.equations.terms import FieldNoise, WhiteNoise
from magnusgen.model.operators import carried_out
from magnusgen.model.symbols import t

_PARTS = "_re", "_im"


def _is_complex(function: sp.Expr) -> bool:
    return bool(function.is_complex and not function.is_real)


def require_present(expr: sp.Basic, label: str) -> None:
    """Refuse an unknown or a noise at any time but t."""
    for noise in expr.atoms(FieldNoise):
        raise ModelError(f"{label} holds {noise}, a noise over space; give grid=, or drop over=")
    for call in sp.ordered(expr.atoms(AppliedUndef, WhiteNoise, sp.Subs)):
        at = (
            call.point
            if isinstance(call, sp.Subs)
            else call.args[2 * isinstance(call, WhiteNoise) :]
        )
        if tuple(at) == (t,) or not call.has(AppliedUndef, WhiteNoise):
            continue
        if len(at) == 1 and not at[0].has(AppliedUndef) and (at[0].has(t) or at[0].is_number):
            raise ModelError(
                f"{label} holds {call}, a delay or a value at another time; only the present may "
                "act, so stand in for the delay with a chain of first-order lags"
            )
        raise ModelError(
            f"{label} holds {call}, which is no function of t alone; an unknown is written as "
            "Function('x')(mg.t), a field needs grid=, and any other function is a formula or "
            "a table()"
        )


class Unknowns:
    """`orders` holds the highest derivative of each real function, by name."""

    def __init__(self, laws: Mapping[str, sp.Expr]) -> None:
        self.parts: dict[str, list[str]] = {}  # of each function, by name
        self.orders: dict[str, int] = {}
        self._assumed: dict[str, dict[str, bool]] = {}
        for function in sp.ordered(
            set().union(*[law.atoms(AppliedUndef) for law in laws.values()])
        ):
            name = function.name
            parts = [name + part for part in _PARTS] if _is_complex(function) else [name]
            if self.parts.setdefault(name, parts) != parts:
                raise ModelError(f"{name}(t) is both real and complex; define it once")
            self._assumed[name] = {} if len(parts) > 1 else dict(function.func.default_assumptions)
        self.laws = {label: self._real(law, label) for label, law in laws.items()}
        rates = set().union(*[law.atoms(sp.Derivative) for law in self.laws.values()])
        for parts in self.parts.values():
            counts = [x.derivative_count for x in rates if name_of(x.expr) in parts]
            self.orders |= dict.fromkeys(parts, int(max(counts, default=0)))
        self._require_distinct_names()
        self._highest = {
            name: sp.Dummy(rate_name(name, order), real=True) for name, order in self.orders.items()
        }
        self._rates = {
            rate_name(name, k): self.symbol(name, k + 1)
            for name, order in self.orders.items()
            for k in range(order)
        }

    def _require_distinct_names(self) -> None:
        """Refuse two unknowns whose states would have one name, as x′ and x_dot(t) would."""
        owners: dict[str, str] = {}
        for function, parts in self.parts.items():
            names = [rate_name(x, k) for x in parts for k in range(max(self.orders[x], 1))]
            for name in names:
                if owners.setdefault(name, function) != function:
                    raise ModelError(
                        f"{owners[name]}(t) and {function}(t) would both have a state with the "
                        f"name {name!r}; rename one"
                    )

    def symbol(self, name: str, order: int) -> sp.Symbol:
        """Return the symbol for a derivative. The highest is no state, and can have no namesake."""
        if order and order == self.orders[name]:
            return self._highest[name]
        assumed = {} if order else self._assumed.get(name, {})
        return sp.Symbol(rate_name(name, order), **{**assumed, "real": True})

    def rate(self, state: sp.Symbol) -> sp.Symbol:
        return self._rates[state.name]

    def _real(self, expr: Any, label: str) -> Any:
        """In real functions, with every derivative carried out as far as those."""
        require_present(expr, label)
        real = {}
        for function in expr.atoms(AppliedUndef):
            if function.name not in self.parts:
                raise ModelError(f"{label} holds {function}, which is in no equation; correct it")
            parts = (sp.Function(name, real=True)(t) for name in self.parts[function.name])
            real[function] = sp.Add(*[unit * x for unit, x in zip((1, sp.I), parts, strict=False)])
        expr = expr.xreplace(real).replace(
            lambda x: isinstance(x, sp.Derivative), lambda x: carried_out(x, label, ())
        )
        for rate in expr.atoms(sp.Derivative):
            if rate.has(WhiteNoise):
                raise ModelError(
                    f"{label} holds {rate}, and white noise has no derivative; filter it through "
                    "an unknown of its own, as in tau*u' = -u + noise"
                )
        return expr

    def symbolic(self, expr: Any, label: str) -> Any:
        """With symbols for the functions and their derivatives."""
        expr = self.laws[label] if label in self.laws else self._real(expr, label)
        symbols = {x: self.symbol(x.name, 0) for x in expr.atoms(AppliedUndef)}
        for rate in (x for x in expr.atoms(sp.Derivative) if x.expr in symbols):
            if rate.derivative_count > self.orders[rate.expr.name]:
                raise ModelError(f"{label} holds {rate}, which no equation gives; use a lower one")
            symbols[rate] = self.symbol(rate.expr.name, int(rate.derivative_count))
        return expr.xreplace(symbols)

    def states(self, given: Iterable[Any] | None) -> list[sp.Symbol]:
        """Each unknown is followed by its derivatives, unless those are listed too."""
        every = {
            name: [self.symbol(part, k) for part in parts for k in range(self.orders[part])]
            for name, parts in sorted(self.parts.items())
        }
        names = list(every) if given is None else [name_of(x) for x in given]
        single = {x.name: x for symbols in every.values() for x in symbols}
        if sorted(names) == sorted(every):
            return [x for name in names for x in every[name]]
        if sorted(names) == sorted(single):
            return [single[name] for name in names]
        raise ModelError(f"states has {names}; list each of the unknowns {list(every)} once")
