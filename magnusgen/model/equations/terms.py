"""White noise, and taking an expression apart into real terms."""

from functools import reduce
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from magnusgen.model.symbols import t

Parts = tuple[sp.Expr, sp.Expr]  # real and imaginary


class WhiteNoise(sp.Function):
    """WhiteNoise(name, part, t), where the part is "" or that of a complex noise."""

    is_real = True

    def _eval_derivative(self, variable: sp.Expr) -> sp.Expr | None:
        return None if variable == t else sp.S.Zero

    def _sympystr(self, printer: Any) -> str:
        return f"{self.args[0]}{self.args[1]}({printer.doprint(self.args[2])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name = printer._print(sp.Symbol(f"{self.args[0]}{self.args[1]}"))
        return rf"{name}\left({printer._print(self.args[2])}\right)" + (
            f"^{{{exp}}}" if exp else ""
        )


class FieldNoise(WhiteNoise):
    """FieldNoise(name, part, t, spectrum, *coordinates), which is white in space too."""

    def _eval_derivative(self, variable: sp.Expr) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        places = ", ".join(map(printer.doprint, (self.args[2], *self.args[4:])))
        return f"{self.args[0]}{self.args[1]}({places})"


class Whole(sp.Function):
    """A nonlinear sum that goes to the force as it is, with its linear terms."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One


def unwrapped(expr: sp.Expr) -> sp.Expr:
    """Return the expression with each `Whole` replaced by its sum."""
    return expr.replace(Whole, lambda total: total) if expr.has(Whole) else expr


def noise(name: str, complex: bool = False, *, over: Any = None, spectrum: Any = 1) -> sp.Expr:
    """Return unit white noise, ⟨ξ(t) ξ(t′)⟩ = δ(t − t′), for use in `equations`.

    Parameters
    ----------
    name : str
        Noises of the same name are the same, and others are independent.
    complex : bool, default False
        Whether it is complex. Then ⟨ξ(t) ξ(t′)*⟩ = δ(t − t′), half of it in each part.
    over : tuple of sympy.Symbol, optional
        All of a field's coordinates. The noise is then white in space too, with the further factor
        δ(r − r′), so that its strength does not depend on the grid.
    spectrum : sympy expression, default 1
        With `over`, a factor on each mode's variance. It is even in the wavenumbers `k(x)`.

    Returns
    -------
    sympy.Expr

    Examples
    --------
    >>> x = sp.Function("x")(mg.t)
    >>> mg.equations(sp.Eq(x.diff(mg.t), -x + 3 * mg.noise("w"))).Q
    Matrix([[3]])
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f"noise takes a name, as in noise('xi'), not {name!r:.60}")
    kind, extras = WhiteNoise, []
    if over is not None:
        coordinates = list(over) if isinstance(over, tuple | list) else [over]
        if not coordinates or not all(isinstance(x, sp.Symbol | str) for x in coordinates):
            raise TypeError(f"over takes the coordinates, as in over=(x, y), not {over!r:.60}")
        symbols = [sp.Symbol(x, real=True) if isinstance(x, str) else x for x in coordinates]
        kind, extras = FieldNoise, [sp.sympify(spectrum, strict=True), *symbols]
    elif spectrum != 1:
        raise TypeError("spectrum= is for a noise in space; give over= too")
    whole, real, imaginary = (kind(Str(name), Str(x), t, *extras) for x in ("", "_re", "_im"))
    return (real + sp.I * imaginary) / sp.sqrt(2) if complex else whole


def _times(x: Parts, y: Parts) -> Parts:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def complex_parts(expr: sp.Expr) -> Parts:
    """Whatever holds no i counts as real, so √κ stays as it is."""
    if not expr.has(sp.I):
        return expr, sp.S.Zero
    if expr.is_Add:
        real, imaginary = zip(*map(complex_parts, expr.args), strict=True)
        return sp.Add(*real), sp.Add(*imaginary)
    if expr.is_Mul:
        return reduce(_times, map(complex_parts, expr.args))
    if isinstance(expr, sp.Piecewise):
        branches = [(complex_parts(value), when) for value, when in expr.args]
        real, imaginary = (sp.Piecewise(*[(x[i], when) for x, when in branches]) for i in (0, 1))
        return real, imaginary
    if isinstance(expr, Whole):
        real, imaginary = (x and Whole(x) for x in complex_parts(expr.args[0]))
        return real, imaginary
    if isinstance(expr, sp.Integral):
        real, imaginary = (x and expr.func(x, *expr.limits) for x in complex_parts(expr.function))
        return real, imaginary
    held: dict[sp.Expr, sp.Expr] = {}

    def frozen(part: sp.Expr) -> sp.Expr:
        return part if part.is_Number else held.setdefault(part, sp.Dummy(real=True))

    arguments = [frozen(x) + sp.I * frozen(y) for x, y in map(complex_parts, expr.args)]
    simple = expr.func(*arguments) if arguments else expr
    back = {dummy: part for part, dummy in held.items()}
    real, imaginary = (x.xreplace(back) for x in simple.as_real_imag())
    return real, imaginary
