"""Measured signals as sympy expressions."""

import hashlib
from typing import Any

import numpy as np
import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.symbols import t
from magnusgen.signals import KINDS, Pieces, interpolant, slack


class Signal(sp.AtomicExpr):
    """A named piecewise polynomial. If its data come with the call, `pieces` only has its form."""

    is_number = False
    is_commutative = True
    name: str
    pieces: Pieces
    awaited: tuple[str, int] | None  # for such a one, its kind and how often it is integrated
    digest: str

    def __new__(cls, name: str, pieces: Pieces, awaited: tuple[str, int] | None = None) -> "Signal":
        signal = super().__new__(cls)
        signal.name = name
        signal.pieces = pieces
        signal.awaited = awaited
        signal.digest = hashlib.sha256(pieces.stored().tobytes() + b"?" * bool(awaited)).hexdigest()
        return signal

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.name, self.pieces, self.awaited

    def _hashable_content(self) -> tuple[str, str]:
        return self.name, self.digest

    def _sympystr(self, printer: Any) -> str:
        return f"{self.name}#{self.digest[:16]}"

    def _sympyrepr(self, printer: Any) -> str:
        return f"Signal({self.name!r}, {self.digest})"

    @property
    def span(self) -> tuple[float, float]:
        """It is empty while the data are awaited."""
        knots = self.pieces.knots
        return (0.0, 0.0) if self.awaited else (float(knots[0]), float(knots[-1]))

    def integral(self) -> "Signal":
        awaited = self.awaited and (self.awaited[0], self.awaited[1] + 1)
        return Signal(self.name, self.pieces.integral(), awaited)


class Table(sp.Function):
    """Table(signal, m, x) is the signal's m-th derivative at x."""

    is_real = True

    @classmethod
    def eval(cls, signal: Signal, order: sp.Integer, x: sp.Expr) -> sp.Expr | None:
        (knots, terms, smooth) = signal.pieces
        (first, last) = signal.span
        if not x.is_number or order > smooth or signal.awaited:
            return None
        at = min(max(float(x), first), last)
        if abs(at - float(x)) > slack(first, last):
            return None  # A run that reads it is refused.
        i = min(int(np.searchsorted(knots, at, "right")), len(terms)) - 1
        return sp.Float(float(np.polyval(np.polyder(terms[i], int(order)), at - knots[i])))

    @property
    def roughness(self) -> int:
        """0 if it jumps, less if it is continuous, and more if it is the derivative of a jump."""
        return int(self.args[1]) - self.args[0].pieces.smooth

    def fdiff(self, argindex: int = 3) -> sp.Expr:
        signal, order, x = self.args
        return Table(signal, order + 1, x) if argindex == 3 else sp.S.Zero

    def _sympystr(self, printer: Any) -> str:
        signal, order, x = self.args
        return signal.name + "'" * order + f"({printer.doprint(x)})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        signal, order, x = self.args
        name = printer.doprint(sp.Symbol(signal.name)) + "'" * order
        return rf"{name}\left({printer._print(x)}\right)" + (f"^{{{exp}}}" if exp else "")


class Impulses(sp.Function):
    """Impulses(signal, x) is Σ amount · δ(x − time), over the rows of a table."""

    is_real = True

    def _sympystr(self, printer: Any) -> str:
        return f"{self.args[0].name}({printer.doprint(self.args[1])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name = printer.doprint(sp.Symbol(self.args[0].name))
        return rf"{name}\left({printer._print(self.args[1])}\right)"


def table(
    times: Any = None, values: Any = None, kind: str = "linear", *, name: str | None = None
) -> sp.Expr:
    """Return a measured signal as a function of `t`, for use in any expression.

    Parameters
    ----------
    times : array_like, shape (points,), optional
        In order. A repeated time is a jump.
    values : array_like, shape (points,), optional
        The signal at those times.
    kind : {"linear", "step", "cubic", "impulse"}
        With "step", each value holds until the next time. "cubic" is a not-a-knot spline.
        With "impulse", each value is a kick at its time, such as a dose.
    name : str, optional
        For messages; by default, that of a pandas column. Given only a name, the data come with
        each call, as `signals={name: (times, values)}`.

    Returns
    -------
    sympy.Expr

    Raises
    ------
    ModelError
        If the times are out of order, a value is not finite, or the lengths differ.

    Examples
    --------
    >>> ramp = mg.table([0, 2], [10, 20])
    >>> float(ramp.subs(mg.t, 1))
    15.0
    """
    awaited = times is None and values is None
    if awaited and not name:
        raise ModelError("table needs times and values, or else a name= for signals= to use")
    name = str(name or getattr(values, "name", None) or "table")
    if kind not in KINDS:
        raise ModelError(f"table {name!r}: kind must be one of {KINDS}, not {kind!r}")
    if awaited:
        signal = Signal(name, interpolant([0, 1], [0, 1], kind, name), (kind, 0))
    else:
        signal = Signal(name, interpolant(times, values, kind, name))
    return Impulses(signal, t) if kind == "impulse" else Table(signal, 0, t)
