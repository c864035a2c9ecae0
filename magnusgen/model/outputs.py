"""What is measured: y = H z + offset, with errors of covariance R."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.labelled import by_name
from magnusgen.model.calculus import ROUGH, slope
from magnusgen.model.coefficients import Bind, Coefficient, read
from magnusgen.parameters import mended_covariance


class Affine(NamedTuple):
    H: Coefficient
    offset: Coefficient


def read_outputs(outputs: Any, bind: Bind) -> dict[str, sp.Expr]:
    if not isinstance(outputs, Mapping | None) or not all(
        isinstance(x, str) for x in outputs or ()
    ):
        raise ModelError(f"outputs must map names to expressions, not {outputs!r:.60}")
    return {str(name): bind(x, f"output {str(name)!r}") for name, x in (outputs or {}).items()}


def affine(outputs: Mapping[str, sp.Expr], states: Sequence[sp.Symbol]) -> Affine:
    places = {state: j for j, state in enumerate(states)}
    gains = {}
    offsets = {}
    for i, (name, expr) in enumerate(outputs.items()):
        used = expr.free_symbols & places.keys()
        tests = [*expr.atoms(sp.Rel, sp.Integral), *(expr.atoms(*ROUGH) - expr.atoms(sp.Piecewise))]
        for state in sorted(used, key=places.__getitem__):
            gains[i, places[state]] = gain = slope(expr, state)
            if gain.has(*used) or any(x.has(state) for x in tests):
                raise ModelError(
                    f"output {name!r} = {expr} is not linear in the state {state.name!r}; "
                    "linearise it, transform the data, or make it one of the observables"
                )
        if (offset := expr.xreplace(dict.fromkeys(used, sp.S.Zero))) != 0:
            offsets[i, 0] = offset
    count = len(outputs)
    return Affine(Coefficient((count, len(states)), gains), Coefficient((count, 1), offsets))


def read_errors(given: Any, names: list[str], bind: Bind) -> Coefficient:
    """One variance for all outputs, one for each, or a matrix."""
    count = len(names)
    if given is None:
        return Coefficient((count, count))
    if not names:
        raise ModelError("R is the covariance of the outputs' errors; give outputs= too")
    try:
        ordered = by_name(given, names, "R", (0, 1), "output")
    except ValueError as error:
        raise ModelError(str(error)) from None
    errors = read(mended_covariance(ordered), "R", bind)
    if errors.shape in ((1, 1), (count, 1), (1, count)):
        variances = list(errors.matrix) * (count if errors.shape == (1, 1) else 1)
        return Coefficient((count, count), {(i, i): x for i, x in enumerate(variances) if x != 0})
    if errors.shape != (count, count):
        raise ModelError(
            f"R has shape {errors.shape}; expected one variance, {count} of them, or a "
            f"{count}×{count} matrix, as there are {count} outputs"
        )
    return errors
