"""A change of frame, z̃ = R(t) z."""

from typing import Any

import numpy as np
import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.calculus import may_jump, slope, tidy


def _product(*factors: sp.MatrixBase) -> sp.MatrixBase:
    result = factors[0]
    for factor in factors[1:]:
        result = (result * factor).applyfunc(tidy)
    return result


def is_singular(numbers: np.ndarray) -> bool:
    """Whatever the units of its rows and columns."""
    scaled = numbers / np.abs(numbers).max(1, keepdims=True).clip(1e-300)
    return np.linalg.matrix_rank(scaled / np.abs(scaled).max(0).clip(1e-300)) < len(numbers)


def inverse(frame: sp.MatrixBase) -> sp.MatrixBase | None:
    """None if it is singular."""
    n = frame.rows
    if _product(frame, frame.T) == sp.eye(n):
        return frame.T
    if frame.atoms(sp.Float) and not frame.free_symbols:
        if not is_singular(numbers := np.array(frame, float)):
            return sp.Matrix(np.linalg.inv(numbers))
    else:
        # Faddeev and LeVerrier's recursion never divides, so it needs no pivot that may vanish.
        adjugate = sp.eye(n)
        for k in range(1, n):
            product = _product(frame, adjugate)
            adjugate = (product - product.trace() / k * sp.eye(n)).applyfunc(tidy)
        determinant = tidy((frame[0, :] * adjugate[:, 0])[0])
        if not determinant.is_zero:
            return (adjugate / determinant).applyfunc(tidy)
    return None


def transformed(system: Any, frame: sp.MatrixBase) -> dict[str, Any]:
    """The arguments of the new system: L̃ = (R' + R L) R⁻¹, f̃ = R f, C̃ = R C Rᵀ, Q̃ = R Q."""
    for (i, j), entry in frame.todok().items():
        if may_jump(entry):
            raise ModelError(
                f"R[{i}, {j}] = {entry} may jump, and the state would jump with it; "
                "give a continuous frame, or run the stretches between jumps apart"
            )
    if None in (blocks := [inverse(block) for block in frame.get_diag_blocks()]):
        raise ModelError("R is singular, so z cannot be recovered from R z; give an invertible one")
    back = sp.diag(*blocks)
    old = dict(zip(system.states, back * sp.Matrix(system.states), strict=True))
    moved = {
        "L": _product(frame.applyfunc(slope) + frame * system.L, back),
        "f": _product(frame, system.f),
        "observables": {name: expr.xreplace(old) for name, expr in system.observables.items()},
        "outputs": {name: expr.xreplace(old) for name, expr in system.outputs.items()},
        "R": system.R,
    }
    for kind, right in (("C", [frame.T]), ("QQT", [frame.T]), ("Q", [])):
        if getattr(system, kind) is not None:
            moved[kind] = _product(frame, getattr(system, kind), *right)
    if system.force is not None:
        moved["force"] = frame * system.force.xreplace(old)
    if system.until is not None:
        moved["until"] = system.until.xreplace(old)
    return moved
