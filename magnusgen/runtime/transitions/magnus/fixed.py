"""One fixed step of order 2 or 4 in lanes.

A lane gives up any step that needs more care, which the scalar kernel then gives it.
"""

import numpy as np

from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import is_semidefinite_in_lanes
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.spectral import fastest_rate_in_lanes
from magnusgen.runtime.native.tracing.control import Variables, if_any
from magnusgen.runtime.native.tracing.matrices import are_finite, symmetric
from magnusgen.runtime.native.tracing.values import Lanes, Number, Truth, as_lanes, negated
from magnusgen.runtime.transitions.balance import (
    ROUNDING,
    balanced_step_noise,
    has_cancelled,
    restore_digits,
)
from magnusgen.runtime.transitions.exponential import TAYLOR_TOLERANCE
from magnusgen.runtime.transitions.magnus.algebra import (
    LONGEST_SCALED_STEP,
    composed,
    flushed,
    plus_identity,
    taylor_in_lanes,
)
from magnusgen.runtime.transitions.magnus.coefficients import StepFacts
from magnusgen.runtime.transitions.magnus.exponent import exponent_by_quadrature, exponent_of_module
from magnusgen.runtime.transitions.magnus.state import (
    FINISHED,
    GIVEN_UP,
    PAUSED,
    RUNNING,
    TOTAL,
    Frame,
    NonzeroEntries,
)


def integrated_entries(facts: StepFacts) -> NonzeroEntries:
    """Return the entries that Taylor's series must give. Σ is none of them if C gives it."""
    pattern = PackedTransition(np.array(facts.nonzero))
    if facts.noise == "C":
        pattern.Sigma[:] = False
    return NonzeroEntries(pattern)


def _noise_from_c(
    frame: Frame, start: Number, end: Number, h: Number, excess: Array, sound: Truth
) -> tuple[Array, Array, Truth]:
    """Return Σ by the balance from E = S − I, the size of its terms, and where it is sound.

    Where the balance cancels, the series for D = Q Qᵀ gives the digits that it lost.
    """
    model = frame.model
    n = len(excess)
    sigma = np.zeros((n, n), object)
    sizes = np.zeros(n, object)
    before = model.noise(start)
    balanced_step_noise(sigma, sizes, excess, before, model.noise(end), model.has("noise_rate"))
    cancelled = sound & has_cancelled(sigma, sizes)
    kept = Variables(sigma.ravel())
    trusted = Variables([1.0])
    with if_any(cancelled, likely=False):
        omega, is_resolved = exponent_by_quadrature(model, start, h)
        integrated = taylor_in_lanes(omega, frame.entries, cancelled, TAYLOR_TOLERANCE).Sigma
        restored = sigma.copy()
        restore_digits(restored, sizes, integrated, cancelled)
        kept.set(restored.ravel())
        trusted.set([where(is_resolved | negated(cancelled), 1.0, 0.0)])
    values = np.reshape(kept.get(), (n, n))
    result = symmetric(n, lambda i, j: values[i, j] if isinstance(sigma[i, j], Lanes) else 0)
    return result, sizes, sound & (trusted.get()[0] > 0.0)


def take_fixed_step(frame: Frame) -> None:
    """Take one step backward from each lane's time t."""
    state = frame.state
    model = frame.model
    running = frame.is_running()
    taken = frame.resumed("tries", 0.0) + 1.0
    end = frame.resumed("t", state.t1)
    h = (state.t1 - state.t0) / state.count
    start = as_lanes(state.t0 + (state.count - taken) * h)

    if model.has("omega1") and model.has("basis"):
        omega, sound = exponent_of_module(model, start, h, running)
    else:
        omega, sound = exponent_by_quadrature(model, start, h)
    sound &= running & (fastest_rate_in_lanes(omega.L) <= LONGEST_SCALED_STEP)

    excess = taylor_in_lanes(omega, integrated_entries(model.facts), sound, TAYLOR_TOLERANCE)
    sizes = abs(excess.Sigma.diagonal())
    if model.facts.noise == "C":
        excess.Sigma, sizes, sound = _noise_from_c(frame, start, end, h, excess.S, sound)
    sound &= is_semidefinite_in_lanes(excess.Sigma, sizes * (ROUNDING * excess.n))
    total = composed(frame.resumed_total(), plus_identity(excess))
    total.S = flushed(total.S)
    frame.slot(TOTAL).write(total.values)
    sound &= are_finite(frame.entries.pack(total.values))

    state.t = start
    state.h = h
    state.tries = taken
    state.condition = taken
    phase = where(taken >= state.most_tries, PAUSED, RUNNING)
    phase = where(taken >= state.count, FINISHED, phase)
    state.phase = where(running, where(sound, phase, GIVEN_UP), state.phase)
