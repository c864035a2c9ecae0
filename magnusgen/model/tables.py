"""Measured signals as sympy expressions."""

import hashlib
from typing import Any

import numpy as np
import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.symbols import t
from magnusgen.signals import KINDS, Pieces, interpolant, slack


class Signal(sp.AtomicExpr):
    """A named piecewise polynomial."""

    is_number = False
    is_commutative = True
    name: str
    pieces: Pieces
    digest: str

    def __new__(cls, name: str, pieces: Pieces) -> "Signal":
        signal = super().__new__(cls)
        signal.name, signal.pieces = name, pieces
        signal.digest = hashlib.sha256(pieces.stored().tobytes()).hexdigest()
        return signal

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.name, self.pieces

    def _hashable_content(self) -> tuple[str, str]:
        return self.name, self.digest

    def _sympystr(self, printer: Any) -> str:
        return f"{self.name}#{self.digest[:16]}"

    def _sympyrepr(self, printer: Any) -> str:
        return f"Signal({self.name!r}, {self.digest})"

    @property
    def span(self) -> tuple[float, float]:
        return float(self.pieces.knots[0]), float(self.pieces.knots[-1])

    def integral(self) -> "Signal":
        """From the first knot."""
        knots, terms, smooth = self.pieces
        raised = np.pad(
            terms[: len(knots) - 1] / np.arange(terms.shape[1], 0, -1), [(0, 0), (0, 1)]
        )
        raised[1:, -1] = np.cumsum(np.polyval(raised.T, np.diff(knots)))[:-1]
        return Signal(self.name, Pieces(knots, raised, smooth + 1))


class Table(sp.Function):
    """Table(signal, m, x) is the signal's m-th derivative at x."""

    is_real = True

    @classmethod
    def eval(cls, signal: Signal, order: sp.Integer, x: sp.Expr) -> sp.Expr | None:
        (knots, terms, smooth), (first, last) = signal.pieces, signal.span
        if not x.is_number or order > smooth:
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


def table(times: Any, values: Any, kind: str = "linear", *, name: str | None = None) -> sp.Expr:
    """A measured signal as a function of `t`, for use in any expression.

    `kind` is "linear", "step" (each value holds until the next time) or "cubic" (a not-a-knot
    spline). A repeated time is a jump.
    `name` appears in messages; by default it is that of a pandas column.
    """
    name = str(name or getattr(values, "name", None) or "table")
    if kind not in KINDS:
        raise ModelError(f"table {name!r}: kind must be one of {KINDS}, not {kind!r}")
    return Table(Signal(name, interpolant(times, values, kind, name)), 0, t)
