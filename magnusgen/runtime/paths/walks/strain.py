"""The measured error of a walk's explicit steps.

Each step corrects a first-order move. Where the step resolves the force or the integrand, that
correction changes little from one step to the next, beside the move itself. The strain is the
ratio of the two, as root mean squares over the run, in the state where it is largest.
"""

import numpy as np

from magnusgen.runtime.model.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.paths.systems.block import MOVED, STRAIN, VALUE, Walkers, parts
from magnusgen.runtime.transitions.report import Strain

# For a linear force of rate λ under noise, these are about hλ = 0.6 and 0.3, at which the variance
# is off by 10 % and 2 %.
TOO_MUCH, FINE = 0.6, 0.25


@np.errstate(all="ignore")
def measured(model: Model, walkers: Walkers, steps: int, first: int) -> Strain:
    """Paths with the same parameter values are pooled. Few steps get the benefit of the doubt."""
    if parts(model) == 1 or not steps:
        return Strain()
    rows, count = model.n + model.integrands, len(walkers.planes)
    plane = walkers.planes.T[: parts(model) * rows].reshape(-1, rows, count)
    groups = walkers.rows if len(walkers.rows) else np.zeros(count, np.int64)

    def pooled(sums: Array) -> Array:
        return np.array([np.bincount(groups, row) for row in sums])

    moved = pooled(plane[MOVED] + steps * (1e-12 * plane[VALUE]) ** 2)
    ratios = np.sqrt(pooled(plane[STRAIN]) / moved) / (1 + (steps * np.bincount(groups)) ** -0.5)
    row, group = divmod(int(np.fmax(ratios, 0).argmax()), ratios.shape[1])
    return Strain(
        float(np.fmax(ratios[row, group], 0)), row, first + int((groups == group).argmax())
    )


def message(model: Model, strain: Strain, dt: float | None) -> str:
    if strain.row < model.n:
        what = f"the force that moves {model.states[strain.row]!r}"
        other = ", or move the force's linear part into L"
    else:
        what, other = "the integrand of a path integral", ""
    remedy = f"take dt={dt:g}" if dt else "take a far shorter dt"
    return (
        f"{what} changes too fast for this step, which is unstable or inaccurate: its measured "
        f"error is {strain.size:.0%} of a move; {remedy}{other}"
    )
