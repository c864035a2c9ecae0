"""Measured signals as piecewise polynomials. Models and the runtime both make them."""

from typing import NamedTuple

import numpy as np

from magnusgen.errors import ModelError
from magnusgen.parameters import real_array

KINDS = ("linear", "step", "cubic", "impulse")


class Pieces(NamedTuple):
    knots: np.ndarray
    terms: np.ndarray  # Row i is about knot i, highest power first.
    smooth: int  # how often it can be differentiated; the last of those derivatives jumps

    def stored(self) -> np.ndarray:
        """The layout that `runtime.table` reads."""
        header = [len(self.knots), self.terms.shape[1] - 1]
        return np.concatenate([header, self.knots, self.terms.ravel()])

    def integral(self) -> "Pieces":
        """From the first knot."""
        knots, terms, smooth = self
        raised = terms[: len(knots) - 1] / np.arange(terms.shape[1], 0, -1)
        raised = np.pad(raised, [(0, 0), (0, 1)])
        raised[1:, -1] = np.cumsum(np.polyval(raised.T, np.diff(knots)))[:-1]
        return Pieces(knots, raised, smooth + 1)


class Awaited(NamedTuple):
    """A signal whose data come with each call."""

    name: str
    kind: str
    integrals: int  # how often the model integrates it
    derivatives: int  # and then differentiates it, at most
    slot: int  # of p, which will hold minus the place where the data start


def slack(first: float, last: float) -> float:
    """How far outside its span a table still serves, as that may be the rounding of its times."""
    size = max(abs(first), abs(last))
    return min(2e-7 * size, 1e-6 * (last - first)) + 2e-15 * size


def _impulses(x: np.ndarray, y: np.ndarray, name: str) -> Pieces:
    """Return kicks as a table: their times in order are its knots, and their amounts its terms."""
    x = np.atleast_1d(x)
    if x.ndim != 1 or y.shape not in (x.shape, ()):
        raise ModelError(
            f"table {name!r}: times has shape {x.shape} and values {y.shape}; "
            "give a 1-D sequence of times, and one amount for each or for all"
        )
    order = np.argsort(x, kind="stable")
    return Pieces(x[order], np.broadcast_to(y, x.shape)[order, None], 0)


def interpolant(times: object, values: object, kind: str, name: str) -> Pieces:
    """A repeated time is a jump, from the first of its values to the last."""
    try:
        x = real_array(times, "times")
        y = real_array(values, "values")
    except ValueError as error:
        raise ModelError(f"table {name!r}: {error}") from None
    if kind == "impulse":
        return _impulses(x, y, name)
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2 or x.min() == x.max():
        raise ModelError(
            f"table {name!r}: times has shape {x.shape} and values {y.shape}; "
            "give two 1-D sequences of one length, with at least 2 different times"
        )
    for i in np.flatnonzero(x[1:] < x[:-1])[:1]:
        raise ModelError(
            f"table {name!r}: times must increase, but times[{i + 1}] = {x[i + 1]} follows "
            f"{x[i]}; sort the rows by time"
        )
    fresh = np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))
    x = x[fresh]
    y = y[fresh]
    spans = np.diff(x) > 0
    last = np.append(spans, True)  # of the rows at each time
    if kind == "step":
        return Pieces(x[last], y[last, None], 0)
    if kind == "linear":
        terms = np.column_stack([np.diff(y)[spans] / np.diff(x)[spans], y[:-1][spans]])
    else:
        from scipy.interpolate import CubicSpline

        runs = zip(*(np.split(a, np.flatnonzero(~spans) + 1) for a in (x, y)), strict=True)
        terms = np.vstack([CubicSpline(*run).c.T for run in runs if len(run[0]) > 1])
    return Pieces(x[last], terms, (terms.shape[1] - 1) * bool(spans.all()))
