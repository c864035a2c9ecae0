"""A change of frame, z̃ = R(t) z."""

from typing import Any

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.model.calculus import may_jump, slope
from magnusgen.model.inversion import inverse, tidy_product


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
        "L": tidy_product(frame.applyfunc(slope) + frame * system.L, back),
        "f": tidy_product(frame, system.f),
        "observables": {name: expr.xreplace(old) for name, expr in system.observables.items()},
        "outputs": {name: expr.xreplace(old) for name, expr in system.outputs.items()},
        "R": system.R,
        "sense": system.sense,
    }
    for kind, right in (("C", [frame.T]), ("QQT", [frame.T]), ("Q", [])):
        if getattr(system, kind) is not None:
            moved[kind] = tidy_product(frame, getattr(system, kind).xreplace(old), *right)
    if system.force is not None:
        moved["force"] = frame * system.force.xreplace(old)
    if system.until is not None:
        moved["until"] = system.until.xreplace(old)
    return moved
