"""One fixed step of order 2 or 4 in lanes.

A lane gives up any step that needs more care, which the scalar kernel then gives it.
"""

import numpy as np

from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import is_semidefinite_in_lanes
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.spectral import fastest_rate_in_lanes
from magnusgen.runtime.native.tracing.matrices import are_finite, every
from magnusgen.runtime.native.tracing.values import Number, negated
from magnusgen.runtime.transitions.balance import (
    ROUNDING,
    balanced_step_noise,
    has_cancelled,
    restore_digits,
)
from magnusgen.runtime.transitions.exponential import TAYLOR_TOLERANCE
from magnusgen.runtime.transitions.magnus.algebra import (
    LONGEST_SCALED_STEP,
    bracket,
    composed,
    flushed,
    plus_identity,
    taylor_in_lanes,
)
from magnusgen.runtime.transitions.magnus.sampling import legendre_series, scan_features
from magnusgen.runtime.transitions.magnus.state import (
    FINISHED,
    GIVEN_UP,
    PAUSED,
    RUNNING,
    TOTAL,
    Frame,
)

_RESOLVED = 2e-6  # the last Legendre terms beside the first, for integrals near round-off


def _omega2(terms: list[Array]) -> Array:
    """Return Ω₂ = −Σ [c_k, c_k₊₁] / (2 (2k + 1)(2k + 3)), for Legendre terms c_k."""
    weight = [1 / (2 * (2 * k + 1) * (2 * k + 3)) for k in range(len(terms))]
    brackets = [
        bracket(terms[k + 1] * weight[k] - terms[k - 1] * weight[k - 1], terms[k])
        for k in range(1, len(terms), 2)
    ]
    return sum(brackets[1:], brackets[0])


def _noise_from_c(
    frame: Frame, start: Number, end: Number, excess: PackedTransition
) -> tuple[Array, Array]:
    """Return Σ by the balance, and the size of its terms. The series for D gives lost digits."""
    model = frame.model
    sigma = np.zeros_like(excess.Sigma)
    sizes = np.zeros(excess.n, object)
    balanced_step_noise(
        sigma, sizes, excess.S, model.noise(start), model.noise(end), model.has("noise_rate")
    )
    restore_digits(sigma, sizes, excess.Sigma, has_cancelled(sigma, sizes))
    return sigma, sizes


def take_fixed_step(frame: Frame) -> None:
    """Take one step backward from each lane's time t."""
    state = frame.state
    entries = frame.entries
    facts = frame.model.facts
    running = frame.is_running()
    taken = frame.resumed("tries", 0.0) + 1.0
    end = frame.resumed("t", state.t1)
    h = (state.t1 - state.t0) / state.count
    start = state.t0 + (state.count - taken) * h

    scan = scan_features(frame.model, start, end)
    series = legendre_series(frame.model, start, h)
    terms = series.terms
    omega = Generator(terms[0] + _omega2(terms) if facts.terms > 1 else terms[0])
    tail = Generator(series.tail)
    if facts.noise == "C":  # Σ does not come from D, whose zeros may be all rounding.
        tail.D[:] = 0
    leading = entries.pack(abs(terms[0]) + abs(terms[1]) + abs(terms[2]))
    pairs = zip(entries.pack(tail.values), leading, strict=True)
    sound = running & every(x <= size * _RESOLVED + TINY for x, size in pairs) & series.valid
    sound &= (scan.variation <= 1.0) & negated(scan.near_jump)
    sound &= fastest_rate_in_lanes(omega.L) <= LONGEST_SCALED_STEP

    excess = taylor_in_lanes(omega, entries, sound, TAYLOR_TOLERANCE)
    sizes = abs(excess.Sigma.diagonal())
    if facts.noise == "C":
        excess.Sigma, sizes = _noise_from_c(frame, start, end, excess)
    sound &= is_semidefinite_in_lanes(excess.Sigma, sizes * (ROUNDING * excess.n))
    total = composed(frame.resumed_total(), plus_identity(excess))
    total.S = flushed(total.S)
    frame.slot(TOTAL).write(total.values)
    sound &= are_finite(entries.pack(total.values))

    state.t = start
    state.h = h
    state.tries = taken
    state.condition = taken
    phase = where(taken >= state.most_tries, PAUSED, RUNNING)
    phase = where(taken >= state.count, FINISHED, phase)
    state.phase = where(running, where(sound, phase, GIVEN_UP), state.phase)
