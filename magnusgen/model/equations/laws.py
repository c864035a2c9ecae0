"""Reading equations and parameters in all the forms that users write them in."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.labelled import is_table, name_of
from magnusgen.model.equations.definitions import Law
from magnusgen.model.equations.terms import WhiteNoise, Whole, complex_parts
from magnusgen.model.expressions import sympified


def _flattened(laws: Any) -> Iterator[tuple[Any, Any]]:
    """Yield what each equation sets to 0, and its left side if it has one."""
    if isinstance(laws, Mapping):
        yield from ((left - right, left) for left, right in laws.items())
    elif isinstance(laws, sp.Eq):
        rests = _flattened(laws.lhs - laws.rhs)
        yield from (
            (x, left) for (x, _), (left, _) in zip(rests, _flattened(laws.lhs), strict=True)
        )
    elif isinstance(laws, sp.MatrixExpr) and not isinstance(laws, sp.MatrixBase):
        yield from _flattened(laws.as_explicit())
    elif isinstance(laws, sp.MatrixBase | np.ndarray | list | tuple | sp.Tuple | Iterator):
        yield from (law for part in laws for law in _flattened(part))
    else:
        yield laws, None


def written_out(expr: Any) -> Any:
    """Return the expression with its sums and their like carried out, so that its terms show."""

    def is_shorthand(node: sp.Basic) -> bool:
        if isinstance(node, sp.Sum | sp.Product):
            return all((high - low).is_Integer for _, low, high in node.limits)
        return isinstance(node, sp.Trace | sp.Determinant | sp.UnevaluatedExpr)

    def carried_out(node: sp.Basic) -> sp.Expr:
        if isinstance(node, sp.UnevaluatedExpr) and _has_function_of_unknown(node):
            return Whole(node.args[0])
        return node.doit(deep=False)

    return expr.replace(is_shorthand, carried_out)


def _has_function_of_unknown(expr: sp.Expr) -> bool:
    """Return whether an unknown stands in a function or a power, so that a force is needed."""
    calls = (x for x in expr.atoms(sp.Function, sp.Pow) if not isinstance(x, AppliedUndef))
    return any(call.has(AppliedUndef) for call in calls) and not expr.has(WhiteNoise)


def read_laws(laws: Any, prepared: Callable[[Any], Any]) -> dict[str, Law]:
    """Return each equation by its label, after `prepared` has been applied to its sides."""
    found = {}
    for number, (law, left) in enumerate(_flattened(laws), 1):
        label = f"equation {number}"
        if isinstance(law, bool | sp.logic.boolalg.BooleanAtom):
            raise ModelError(
                f"{label} is just {law}; write it as Eq(left, right), not with ==, or if "
                "it is complex, declare its unknown complex=True"
            )
        left = prepared(left) if isinstance(left, AppliedUndef) else None
        found[label] = Law(prepared(sympified(law, label)), left)
    if not found:
        raise ModelError("there are no equations; give one, a list or a Matrix")
    return found


def split_parameters(params: Any) -> tuple[Any, dict[str, sp.Expr]]:
    """A parameter with a complex default becomes two."""
    if not (isinstance(params, Mapping) or is_table(params)):
        return params, {}
    kept = dict[Any, Any]()
    split = {}
    for key, value in params.items():
        if isinstance(value, complex | np.complexfloating) or (
            isinstance(value, sp.Expr) and value.has(sp.I)
        ):
            real, imaginary = (sp.Symbol(name_of(key) + x, real=True) for x in ("_re", "_im"))
            for name in {real.name, imaginary.name}.intersection(map(name_of, params.keys())):
                raise ModelError(
                    f"the parameter {name!r} has the name of a part of the complex parameter "
                    f"{name_of(key)!r}; rename one"
                )
            kept |= {real: complex(value).real, imaginary: complex(value).imag}
            split[name_of(key)] = real + sp.I * imaginary
        else:
            kept[key] = value
    return kept, split


def with_parts(value: Any, split: Mapping[str, sp.Expr]) -> Any:
    """Return an option, in any of its forms, with the parts of the complex parameters."""
    if isinstance(value, Mapping):
        return {key: with_parts(entry, split) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [with_parts(entry, split) for entry in value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return with_parts(value.tolist(), split)
    if isinstance(value, sp.MatrixBase):
        return value.applyfunc(lambda entry: with_parts(entry, split))
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        return value
    whole = value.xreplace({x: split[x.name] for x in value.free_symbols if x.name in split})
    real, imaginary = complex_parts(whole)
    return real if sp.expand(imaginary) == 0 else whole
