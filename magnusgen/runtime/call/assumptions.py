"""What sympy was told of time or a state, and so may have used to simplify the model."""

import numpy as np

from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array


def violated(model: Model, name: str, values: Array) -> str | None:
    """The warning, if these values of the symbol go against its assumptions."""
    for assumption in model.assumed.get(name, ()):
        low, high, rounding = values.min(), values.max(), 1e-9 * np.abs(values).max()
        wrong = {"nonnegative": low < -rounding, "nonpositive": high > rounding}
        if wrong.get(assumption, high > low):
            return (
                f"the symbol {name} is declared {assumption}, but ranges over [{low:.3g}, "
                f"{high:.3g}] here, so sympy may have simplified the model wrongly; declare it "
                "real=True"
            )
    return None
