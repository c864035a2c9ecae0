"""A model's routines, run on lanes instead of floats."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

from magnusgen.runtime.module import functions, lookups, special
from magnusgen.runtime.module.model import Model
from magnusgen.runtime.module.square_root import root_step
from magnusgen.runtime.native.arrays import Vector
from magnusgen.runtime.native.cache import code_digest
from magnusgen.runtime.native.jit import addressed, argument_annotations
from magnusgen.runtime.native.operations import floor, where
from magnusgen.runtime.native.tracing import elementary
from magnusgen.runtime.native.tracing.compiling import call_kernel
from magnusgen.runtime.native.tracing.elementary import c_function, lane_by_lane
from magnusgen.runtime.native.tracing.memory import Memory, TracedRecord
from magnusgen.runtime.native.tracing.trace import INT32
from magnusgen.runtime.native.tracing.values import Lanes, Number

_TRACED_MATH = ("sin", "cos", "exp", "log", "tanh", "sqrt")
_C_MATH = "tan asin acos atan atan2 sinh cosh asinh acosh atanh erf erfc lgamma"

# What the names `math` and `rt` stand for in a routine that is traced.
_MATH = SimpleNamespace(
    pi=math.pi,
    nan=math.nan,
    inf=math.inf,
    **{name: getattr(elementary, name) for name in _TRACED_MATH},
    **{name: c_function(name) for name in _C_MATH.split()},
)
_RUNTIME = {
    "where": where,
    "floor": floor,
    "cross": functions.cross,
    "root_step": root_step,
    "heaviside": functions.heaviside,
    "sign": functions.sign,
    "sinc": functions.sinc,
    "maximum": functions.maximum_or_nan,
    "minimum": functions.minimum_or_nan,
    **{name: c_function(symbol, INT32(0)) for name, symbol in special.SPECIAL_SYMBOLS.items()},
}


@addressed
def _table(p: Vector, at: int, derivative: int, x: float) -> float:
    return lookups.table(p, at, derivative, x)


@addressed
def _table_piece(p: Vector, at: int, x: float) -> float:
    return lookups.table_piece(p, at, x)


@addressed
def _polygamma(order: int, x: float) -> float:
    return special.polygamma(order, x)


# Functions with loops of their own, which each lane calls in turn.
_SCALAR_CALLS: dict[str, Callable[..., float]] = {
    "table": _table,
    "table_piece": _table_piece,
    "polygamma": _polygamma,
}


def scalar_calls(model: Model) -> dict[str, Callable[..., float]]:
    """Return the scalar functions that the model's routines call when they run in lanes."""
    used = {name for routine in model.routines for name in routine.code.co_names}
    return {name: kernel for name, kernel in _SCALAR_CALLS.items() if name in used}


def link_scalar_calls(model: Model) -> None:
    """Compile those functions."""
    model.link(**scalar_calls(model))


@dataclass(frozen=True)
class RoutineCodes:
    """Some of a model's routines, which compare and print as their digests to key traced code."""

    digests: tuple[str, ...]
    codes: tuple[CodeType, ...] = field(repr=False, compare=False)

    @classmethod
    def of(cls, model: Model, names: Collection[str]) -> "RoutineCodes":
        """Collect those of the named routines that the model has."""
        codes = tuple(each.code for each in model.routines if each.name in names)
        return cls(tuple(map(code_digest, codes)), codes)

    def in_lanes(self, model: TracedRecord | Any, p: Memory | Any) -> dict[str, FunctionType]:
        """Return the routines by name, for tracing. Tables are read from the whole vector p."""

        def scalar_call(name: str, *arguments: Number) -> Lanes:
            # The routine holds its parameters as a list, where the kernel wants all of p.
            *fixed, x = (p if isinstance(given, list) else given for given in arguments)
            annotations = argument_annotations(_SCALAR_CALLS[name])
            kernel = partial(call_kernel, model.integer(name), annotations, *fixed)
            return lane_by_lane(f"{name}{fixed[-2:]}", kernel, x)

        lane_by_lanes = {name: partial(scalar_call, name) for name in _SCALAR_CALLS}
        names = {"math": _MATH, "rt": SimpleNamespace(**_RUNTIME, **lane_by_lanes)}
        return {code.co_name: FunctionType(code, names) for code in self.codes}
