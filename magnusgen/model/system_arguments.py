"""Reading a system's states, vectors and noise, in the forms in which users give them."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.labelled import by_name, name_of
from magnusgen.model.coefficients import Bind, Coefficient, read
from magnusgen.parameters import mended_covariance


def listed(states: Any) -> list[Any]:
    """Return the states as a list, whether they came as one, a sequence or a matrix."""
    if isinstance(states, sp.MatrixExpr):
        return list(states.as_explicit())
    if isinstance(states, str | sp.Expr):
        return [states]
    if isinstance(states, set | frozenset) or not (
        states is None or sp.utilities.iterables.iterable(states)
    ):
        raise ModelError(f"states must be a list of names or symbols, in order, not {states!r:.60}")
    return [] if states is None else list(states)


def in_state_order(value: Any, names: list[str], label: str) -> Any:
    """Return a labelled value in the order of the states. A dict may leave out its zeros."""
    if isinstance(value, Mapping):
        value = dict.fromkeys(names, 0) | {name_of(key): x for key, x in value.items()}
    try:
        return by_name(value, names, label, (0, 1) if label in ("L", "C", "QQT") else (0,))
    except ValueError as error:
        raise ModelError(str(error)) from None


def read_vector(value: Any, label: str, n: int, bind: Bind) -> Coefficient:
    """Return a column with an entry for each state, which is 0 if none was given."""
    vector = Coefficient((n, 1)) if value is None else read(value, label, bind, vector=True)
    if vector.shape != (n, 1):
        raise ModelError(f"{label} has shape {vector.shape}; expected {n} entries, one a state")
    return vector


def read_noise(value: Any, kind: str, n: int, bind: Bind) -> Coefficient:
    """Return Q, C or QQT, once its shape is checked."""
    noise = read(value if kind == "Q" else mended_covariance(value), kind, bind)
    if noise.shape[0] != n or (kind != "Q" and noise.shape[1] != n):
        expected = f"{n} rows, one a state" if kind == "Q" else f"({n}, {n}), as L has"
        raise ModelError(f"{kind} has shape {noise.shape}; expected {expected}; see sympy.diag")
    return noise
