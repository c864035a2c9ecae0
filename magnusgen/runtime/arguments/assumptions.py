"""What sympy was told of time or a state, and so may have used to simplify the model."""

import numpy as np

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array

_ROUNDING = 1e-9  # A value this far past 0, as a share of the largest, still counts as 0.


def assumption_warning(model: Model, name: str, values: Array) -> str | None:
    """Return a warning if these values of the symbol go against its assumptions."""
    for assumption in model.assumptions.get(name, ()):
        low = values.min()
        high = values.max()
        rounding = _ROUNDING * np.abs(values).max()
        if assumption == "nonnegative":
            violated = low < -rounding
        elif assumption == "nonpositive":
            violated = high > rounding
        else:  # It is declared integer, which nothing that moves can stay.
            violated = high > low
        if violated:
            return (
                f"the symbol {name} is declared {assumption}, but ranges over [{low:.3g}, "
                f"{high:.3g}] here, so sympy may have simplified the model wrongly; declare it "
                "real=True"
            )
    return None
