"""Which symbols a model may use. Symbols are told apart by name."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from magnusgen.errors import ModelError
from magnusgen.labelled import is_table, name_of
from magnusgen.model.calculus import may_hide_a_jump
from magnusgen.model.expressions import expression, plain, require_defined, sympified
from magnusgen.model.operators import differentiated
from magnusgen.model.symbols import Own, Wavenumber, t
from magnusgen.parameters import ASSUMPTIONS, BOUNDS, Parameter, unknown_name


def declared_name(key: Any, label: str) -> str:
    if not isinstance(
        key, str | sp.Symbol | sp.Indexed | MatrixElement | AppliedUndef | sp.Derivative
    ):
        raise ModelError(f"{label} must be symbols or strings, not {key!r:.60}")
    if name_of(key) == "t":
        raise ModelError(f"{label} cannot include t, which is time; choose another name")
    return name_of(key)


def _entries(key: Any, value: Any) -> Iterator[tuple[Any, Any]]:
    """A matrix or an array of parameters is its entries."""
    if not isinstance(key, sp.MatrixSymbol | sp.IndexedBase):
        yield key, value
        return
    array = np.array(value.tolist() if hasattr(value, "tolist") else value, object)
    shape = tuple(map(int, key.shape)) if key.shape else array.shape
    if not shape or np.squeeze(array).shape != np.squeeze(np.empty(shape)).shape:
        raise ModelError(
            f"the default of {key} has shape {array.shape}; give an array of {shape or 'values'}"
        )
    yield from ((key[at], x) for at, x in np.ndenumerate(array.reshape(shape)))


class Scope:
    """A model's parameters and variables: its states, or a field's coordinates."""

    def __init__(self, params: Any, variables: Iterable[Any], kind: str) -> None:
        if not (isinstance(params, Mapping | None) or is_table(params)):
            raise ModelError(f"params must map symbols to default values, not {params!r:.60}")
        self._kind = kind
        self._defaults: dict[str, Any] = {}
        self._symbols: dict[str, sp.Symbol] = {}
        self._assumed: dict[str, set[str]] = {}
        self._functions: dict[sp.Expr, sp.Symbol] = {}  # variables that were given as q(t) or q'(t)
        self._variables: list[str] = []
        self.continuous: dict[sp.Expr, str] = {}  # what must not jump in time, and where it is
        for key in variables:
            self._variables.append(self._declare(key, f"{kind}s"))
        for given in () if params is None else params.items():
            for key, value in _entries(*given):
                self._defaults[self._declare(key, "params")] = value

    def _declare(self, key: Any, label: str) -> str:
        name = declared_name(key, label)
        if name in self._defaults or name in self._variables:
            raise ModelError(
                f"{name!r} is declared twice among the {self._kind}s and params; rename one"
            )
        if isinstance(key, AppliedUndef | sp.Derivative):
            self._functions[plain(key)] = self._symbol(name)
        elif not isinstance(key, str):
            self._met(plain(key))
        return name

    def declares(self, name: str) -> bool:
        """Return whether a parameter or a variable has that name."""
        return name in self._defaults or name in self._variables

    def symbolic(self, expr: Any) -> Any:
        """With a symbol for each variable. Notes what sympy has assumed of time."""
        for time in (x for x in expr.atoms(sp.Symbol) if x.name == "t" and x != t):
            self._assumed.setdefault("t", set()).update(
                x for x in BOUNDS if getattr(time, f"is_{x}")
            )
        return plain(expr).xreplace(self._functions)

    def assumed(self, names: Iterable[str]) -> dict[str, list[str]]:
        """What sympy may have used of these symbols, and a run could violate."""
        found = {name: [x for x in BOUNDS if x in self._assumed.get(name, ())] for name in names}
        return {name: bounds for name, bounds in found.items() if bounds}

    def _met(self, symbol: sp.Symbol) -> sp.Symbol:
        assumed = self._assumed.setdefault(symbol.name, set())
        assumed.update(name for name in ASSUMPTIONS if getattr(symbol, f"is_{name}"))
        if symbol.is_extended_real is False:
            raise ModelError(
                f"the symbol {symbol.name!r} is declared not real; declare it real=True"
            )
        own = sp.Symbol(symbol.name, real=True) if isinstance(symbol, Own) else symbol
        return self._symbols.setdefault(symbol.name, own)

    def bind(
        self,
        expr: Any,
        label: str,
        *,
        variables: str | None,
        wavenumbers: bool = False,
        passed: Iterable[sp.Symbol] = (),
    ) -> Any:
        """`expr` in the scope's own symbols. `variables`, if given, says why none may occur.

        Symbols in `passed` are stand-ins, and are left as they are.
        """
        states = self._variables if self._kind == "state" else ()
        given = self.symbolic(sympified(expr, label))
        expr = expression(given, label, states)
        require_defined(expr, label)
        for rate in sp.ordered(given.atoms(sp.Derivative)):
            for lower in differentiated(rate):
                self.watch(lower, f"what {label} differentiates")
        replacements = {}
        for symbol in sorted(expr.free_symbols - {t, *passed}, key=sp.default_sort_key):
            if isinstance(symbol, Wavenumber):
                if not (wavenumbers and symbol.coordinate in self._variables):
                    raise ModelError(
                        f"{label} holds the wavenumber {symbol}; only a field's C or spectrum may, "
                        "and only those of its grid's coordinates"
                    )
            elif symbol.name in self._variables and variables is not None:
                raise ModelError(f"{label} holds the {self._kind} {symbol.name!r}; {variables}")
            elif (own := self._met(symbol)) != symbol:
                replacements[symbol] = own
        return expr.xreplace(replacements)

    def watch(self, expr: sp.Expr, where: str) -> None:
        """Note an expression in t that must be continuous, if only its values can tell."""
        expr = expression(expr, where)
        if may_hide_a_jump(expr):
            self.continuous.setdefault(self.bind(expr, where, variables=None), where)

    def _symbol(self, name: str) -> sp.Symbol:
        return self._symbols.setdefault(name, sp.Symbol(name, real=True))

    def variables(self) -> tuple[sp.Symbol, ...]:
        return tuple(map(self._symbol, self._variables))

    def parameters(self) -> dict[sp.Symbol, Parameter]:
        """Call once every expression is bound."""
        undeclared = sorted(set(self._symbols) - set(self._defaults) - set(self._variables))
        if undeclared:
            raise ModelError(
                f"undeclared symbols: {', '.join(map(repr, undeclared))}; give each a default in "
                f"params ({unknown_name('symbol', undeclared[0], self._defaults)})"
            )
        return {self._symbol(name): self._parameter(name) for name in self._defaults}

    def _parameter(self, name: str) -> Parameter:
        assumed = self._assumed.get(name, set())
        if assumed & {"positive", "negative"}:
            assumed = assumed - {"nonnegative", "nonpositive", "nonzero"}
        assumptions = tuple(each for each in ASSUMPTIONS if each in assumed)
        try:
            value = Parameter(name, 0.0, assumptions).admit(self._defaults[name])
        except ValueError as error:
            raise ModelError(str(error)) from None
        if value.ndim:
            raise ModelError(
                f"the default of parameter {name!r} must be one number; "
                "pass an array as params= when running, to sweep it"
            )
        return Parameter(name, float(value), assumptions)
