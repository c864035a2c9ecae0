"""What the adaptive kernels share in choosing steps (Hairer, Nørsett and Wanner, section II.4)."""

import math

from magnusgen.runtime.native.jit import inlined

SAFETY = 0.85  # on the step that the error estimate suggests
_SMALLEST_FACTOR = 0.2  # by which one step may differ from the last
_LARGEST_FACTOR = 5.0
STRETCH = 0.95  # A step may be this much too long, inversely, if that saves one before the end.

# Up to this many states, every entry's error is held against its own size. Beyond, that would be
# too slow, as far couplings are tiny. An indirect coupling then counts against the largest in its
# row, and a state that nothing drives against at least FAINT of the largest.
LARGEST_ENTRYWISE = 16
FAINT = 1e-6


@inlined
def step_factor(error: float, order: float) -> float:
    """Return by how much to change a step whose error, of that order in h, is `error` × allowed."""
    factor = SAFETY * (error + 1e-30) ** (-1.0 / order)
    return min(max(factor, _SMALLEST_FACTOR), _LARGEST_FACTOR)


@inlined
def even_step(h: float, left: float) -> float:
    """Return the step of about h that divides the time that is left."""
    return left / math.ceil(STRETCH * left / h) if h < left else left
