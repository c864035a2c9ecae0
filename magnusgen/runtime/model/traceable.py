"""A model's routines, run on lanes instead of floats."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from types import CodeType, FunctionType, SimpleNamespace

import numpy as np

from magnusgen.runtime.model import functions
from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array, Vector
from magnusgen.runtime.native.cache import code_digest
from magnusgen.runtime.native.jit import addressed, argument_kinds
from magnusgen.runtime.native.tracing import elementary
from magnusgen.runtime.native.tracing.compiling import call_kernel
from magnusgen.runtime.native.tracing.memory import Fields, Members, Memory
from magnusgen.runtime.native.tracing.values import SHORT, Lanes, Number, Trace, lanes, llvm, where

_SAMPLED = ("coefficients", "noise", "noise_rate", "features")
_IN_C = "tan asin acos atan atan2 sinh cosh asinh acosh atanh erf erfc lgamma"


@dataclass(frozen=True)
class Traceable:
    """All that code traced for a model may depend on."""

    size: int
    parameters: int
    noise: str
    noise_columns: int
    constant: bool
    terms: int
    features: tuple[tuple[str, int], ...]
    nonzero: tuple[tuple[bool, ...], ...]
    digests: tuple[str, ...]
    codes: tuple[CodeType, ...] = field(repr=False, compare=False)

    @classmethod
    def of(cls, model: Model) -> "Traceable":
        codes = tuple(each.code for each in model.routines if each.name in _SAMPLED)
        return cls(
            model.size,
            len(model.parameters),
            model.noise,
            model.noise_columns,
            model.constant,
            model.terms,
            tuple(model.features.items()),
            model.pattern_key,
            tuple(map(code_digest, codes)),
            codes,
        )

    @property
    def pattern(self) -> Transition:
        return Transition(np.array(self.nonzero))


@addressed
def _table(p: Vector, at: int, derivative: int, x: float) -> float:
    return functions.table(p, at, derivative, x)


@addressed
def _table_piece(p: Vector, at: int, x: float) -> float:
    return functions.table_piece(p, at, x)


@addressed
def _polygamma(order: int, x: float) -> float:
    return functions.polygamma(order, x)


_LOOKUPS: dict[str, Callable[..., float]] = {
    "table": _table,
    "table_piece": _table_piece,
    "polygamma": _polygamma,
}


def link_tables(model: Model) -> None:
    used = {name for routine in model.routines for name in routine.code.co_names}
    model.link(**{name: kernel for name, kernel in _LOOKUPS.items() if name in used})


def _chosen(a: Number, b: Number, larger: bool) -> Number:
    a = lanes(a)
    return where((a > b if larger else a < b) | (a != a), a, b)


def _heaviside(x: Number, at_zero: Number) -> Number:
    return where(x > 0.0, 1.0, where(x < 0.0, 0.0, at_zero + x))


_MATH = SimpleNamespace(
    pi=math.pi,
    nan=math.nan,
    inf=math.inf,
    **{name: getattr(elementary, name) for name in ("sin", "cos", "exp", "log", "tanh", "sqrt")},
    **{name: elementary.external(name) for name in _IN_C.split()},
)
_RUNTIME = {
    "where": where,
    "heaviside": _heaviside,
    "floor": partial(llvm, "floor"),
    "sign": lambda x: where(x > 0.0, 1.0, where(x < 0.0, -1.0, x)),
    "sinc": lambda x: where(x != 0.0, elementary.sin(x) / x, 1.0),
    "maximum": partial(_chosen, larger=True),
    "minimum": partial(_chosen, larger=False),
    **{name: elementary.external(symbol, SHORT(0)) for name, symbol in functions.SPECIAL.items()},
}


def in_lanes(codes: Iterable[CodeType], linked: Members, data: Members) -> dict[str, FunctionType]:
    """The routines by name, for tracing. `data` is p, for the tables in it."""

    def look_up(name: str, *arguments: Number) -> Lanes:
        *place, x = (data if isinstance(given, list) else given for given in arguments)
        kernel = partial(call_kernel, linked.integer(name), argument_kinds(_LOOKUPS[name]), *place)
        return elementary.lane_by_lane(f"{name}{place[-2:]}", kernel, x)

    runtime = SimpleNamespace(**_RUNTIME, **{name: partial(look_up, name) for name in _LOOKUPS})
    return {code.co_name: FunctionType(code, {"math": _MATH, "rt": runtime}) for code in codes}


class Routines:
    """Those of the coefficients. `values` has a row of lanes for each parameter."""

    def __init__(self, model: Traceable, linked: Fields, values: Memory, data: Memory) -> None:
        self.model, self._functions = model, in_lanes(model.codes, linked, data)
        self._p = [values.load(k * Trace.current.width) for k in range(model.parameters)]

    def has(self, name: str) -> bool:
        return name in self._functions

    def run(self, name: str, t: Number, *outputs: Array) -> None:
        """With the rounding of the scalar routine, so that both see a jump at the same time."""
        Trace.current.fused = False
        if self.has(name):
            self._functions[name](lanes(t), self._p, *outputs)
        Trace.current.fused = True

    def matrix(self, name: str, t: Number) -> Array:
        """What `noise` or `noise_rate` writes."""
        self.run(name, t, out := np.zeros((self.model.size, self.model.noise_columns), object))
        return out
