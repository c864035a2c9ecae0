"""Measured signals as sympy expressions."""

import hashlib
from typing import Any

import numpy as np
import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.symbols import t
from magnusgen.parameters import real_array

KINDS = ("linear", "step", "cubic")


class Signal(sp.AtomicExpr):
    """A piecewise polynomial. Row i of `pieces` is about knot i, highest power first."""

    is_number = False
    is_commutative = True
    name: str
    knots: np.ndarray
    pieces: np.ndarray
    digest: str

    def __new__(cls, name: str, knots: np.ndarray, pieces: np.ndarray) -> "Signal":
        signal = super().__new__(cls)
        signal.name, signal.knots, signal.pieces = name, knots, pieces
        signal.digest = hashlib.sha256(knots.tobytes() + pieces.tobytes()).hexdigest()
        return signal

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.name, self.knots, self.pieces

    def _hashable_content(self) -> tuple[str, str]:
        return self.name, self.digest

    def _sympystr(self, printer: Any) -> str:
        return f"{self.name}#{self.digest[:16]}"

    def _sympyrepr(self, printer: Any) -> str:
        return f"Signal({self.name!r}, {self.digest})"

    def stored(self) -> np.ndarray:
        """The layout that `runtime.table` reads."""
        header = [len(self.knots), self.pieces.shape[1] - 1]
        return np.concatenate([header, self.knots, self.pieces.ravel()])


class Table(sp.Function):
    """Table(signal, m, x) is the signal's m-th derivative at x."""

    is_real = True

    @classmethod
    def eval(cls, signal: Signal, order: sp.Integer, x: sp.Expr) -> sp.Expr | None:
        if order >= signal.pieces.shape[1]:
            return sp.S.Zero
        if not x.is_number:
            return None
        at = float(x)
        if not signal.knots[0] <= at <= signal.knots[-1]:
            return sp.nan
        i = min(int(np.searchsorted(signal.knots, at, "right")), len(signal.pieces)) - 1
        piece = np.polyder(signal.pieces[i], int(order))
        return sp.Float(float(np.polyval(piece, at - signal.knots[i])))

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
    spline). `name` appears in messages; by default it is that of a pandas column.
    """
    name = str(name or getattr(values, "name", None) or "table")
    if kind not in KINDS:
        raise ModelError(f"table {name!r}: kind must be one of {KINDS}, not {kind!r}")
    try:
        x, y = real_array(times, "times").copy(), real_array(values, "values")
    except ValueError as error:
        raise ModelError(f"table {name!r}: {error}") from None
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
        raise ModelError(
            f"table {name!r}: times has shape {x.shape} and values {y.shape}; "
            "give two 1-D sequences of one length, at least 2"
        )
    for i in np.flatnonzero(x[1:] <= x[:-1])[:1]:
        raise ModelError(
            f"table {name!r}: times must increase, but times[{i + 1}] = {x[i + 1]} follows "
            f"{x[i]}; sort the rows by time, and drop repeats"
        )
    return Table(Signal(name, x, _pieces(x, y, kind)), 0, t)


def _pieces(x: np.ndarray, y: np.ndarray, kind: str) -> np.ndarray:
    if kind == "step":
        return y[:, None].copy()
    if kind == "linear":
        return np.column_stack([np.diff(y) / np.diff(x), y[:-1]])
    from scipy.interpolate import CubicSpline

    return np.ascontiguousarray(CubicSpline(x, y).c.T)
