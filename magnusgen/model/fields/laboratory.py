"""From what the user wrote in the laboratory's coordinates to real terms on the grid."""

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.model.calculus import slope
from magnusgen.model.equations.terms import WhiteNoise, complex_parts
from magnusgen.model.fields.grid import Axis
from magnusgen.model.fields.partials import Noise, Quantity, along, in_time
from magnusgen.model.symbols import k, t


class Laboratory:
    """Translates expressions, and keeps what it meets: the unknowns' parts, and the noises."""

    def __init__(self, axes: Sequence[Axis], deformation: sp.MatrixBase) -> None:
        self._axes = axes
        self._names = [axis.coordinate.name for axis in axes]
        point = sp.Matrix([axis.coordinate for axis in axes])
        self._inverse = deformation.inv("ADJ") if not deformation.is_diagonal() else deformation
        self._drift = self._inverse * deformation.applyfunc(slope) * point  # of the grid's points
        self._places = dict(zip(point, deformation * point, strict=True))
        wavevector = sp.Matrix([k(name) for name in self._names])
        self._places |= dict(zip(wavevector, self._inverse.T * wavevector, strict=True))
        self.parts: dict[str, list[str]] = {}  # of each unknown, by name
        self.spectra: dict[Noise, sp.Expr] = {}
        self.differentiated: dict[sp.Expr, str] = {}  # in time, and where

    def moved(self, expr: Any) -> Any:
        """Return a formula in the grid's coordinates and wavenumbers."""
        return expr.xreplace(self._places)

    def _unknown(self, call: sp.Expr, label: str) -> sp.Expr:
        if sorted(getattr(x, "name", "") for x in call.args if x.is_Symbol) != sorted(
            ["t", *self._names]
        ) or len(call.args) != 1 + len(self._names):
            raise ModelError(
                f"{label} holds {call}, but an unknown on this grid is a function of just t and "
                f"{', '.join(self._names)}; correct it or grid=, or write a known function as a "
                "formula"
            )
        is_complex = call.is_complex and not call.is_real
        parts = [f"{call.name}_re", f"{call.name}_im"] if is_complex else [call.name]
        if self.parts.setdefault(call.name, parts) != parts:
            raise ModelError(f"{call} is both real and complex; define it once")
        pairs = zip((1, sp.I), parts, strict=False)
        return sp.Add(*[unit * Quantity(name, real=True) for unit, name in pairs])

    def _noise(self, call: WhiteNoise, label: str) -> Noise:
        if sorted(map(str, call.args[4:])) != sorted(self._names) or call.args[2] != t:
            raise ModelError(
                f"{label} holds the noise {call}, and a field's noise is white in all of space and "
                f"time; write noise({call.args[0].name!r}, over=({', '.join(self._names)},))"
            )
        noise = Noise(f"{call.args[0]}{call.args[1]}", real=True)
        if self.spectra.setdefault(noise, call.args[3]) != call.args[3]:
            raise ModelError(f"the noise {call.args[0].name!r} has two spectra; rename one")
        return noise

    def _real_derivative(self, expr: sp.Expr, variable: sp.Expr, label: str) -> sp.Expr:
        """Return the laboratory's derivative, in terms of the grid's."""
        if variable == t:
            self.differentiated[expr] = label
            own = in_time(expr, self._axes, label)
            weights = -self._drift
        else:
            own = sp.S.Zero
            weights = self._inverse[:, self._names.index(variable.name)]
        slopes = [w * along(expr, self._axes, i, label) for i, w in enumerate(weights) if w != 0]
        return sp.Add(own, *slopes)

    def _derivative(self, node: sp.Derivative, label: str) -> sp.Expr:
        expr = self.translated(node.expr, label)
        for variable in node.variables:
            if str(variable) not in ("t", *self._names):
                raise ModelError(
                    f"{label} holds {node}, a derivative along {variable}, which the grid lacks; "
                    f"it has {', '.join(self._names)}, so add that to grid=, or drop the term"
                )
            real, imaginary = (
                self._real_derivative(x, variable, label) for x in complex_parts(expr)
            )
            expr = real + sp.I * imaginary
        return expr

    def translated(self, expr: Any, label: str) -> Any:
        """Return the expression in real quantities and the grid's derivatives of them."""
        if isinstance(expr, AppliedUndef):
            return self._unknown(expr, label)
        if isinstance(expr, WhiteNoise):
            return self._noise(expr, label)
        if isinstance(expr, sp.Derivative):
            return self._derivative(expr, label)
        if not expr.has(AppliedUndef, WhiteNoise, sp.Derivative):
            return self.moved(expr)
        if isinstance(expr, sp.Integral | sp.Subs):
            raise ModelError(
                f"{label} holds {expr}, and only a field's values here and now may act; write it "
                "with derivatives, or make an integral in time an unknown of its own"
            )
        return expr.func(*[self.translated(part, label) for part in expr.args])
