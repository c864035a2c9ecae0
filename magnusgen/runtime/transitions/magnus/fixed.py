"""One step with no error control: the scheme of order 2 or 4, or a constant model's exponential.

A lane refuses any step that needs more care, which the scalar kernels then give it.
"""

import numpy as np

from magnusgen.runtime.model.abi import Generator, Transition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.linalg import EPS, TINY
from magnusgen.runtime.native.tracing.control import Repeat, Variables, if_any
from magnusgen.runtime.native.tracing.elementary import sqrt
from magnusgen.runtime.native.tracing.values import Number, lanes, negated, where
from magnusgen.runtime.transitions.magnus import algebra, sampling
from magnusgen.runtime.transitions.magnus.algebra import bracket, each, every
from magnusgen.runtime.transitions.magnus.state import DONE, FRESH, GOING, PAUSED, REFUSED, Frame

_REACH = 1.5  # of Taylor's series
_DOUBLINGS = 7


def _omega2(terms: list[Array]) -> Array:
    """Ω₂ = −Σ [c_k, c_k₊₁] / (2 (2k + 1)(2k + 3)) for Legendre terms c_k, with brackets shared."""
    weight = [1 / (2 * (2 * k + 1) * (2 * k + 3)) for k in range(len(terms))]
    parts = [
        bracket(terms[k + 1] * weight[k] - terms[k - 1] * weight[k - 1], terms[k])
        for k in range(1, len(terms), 2)
    ]
    return sum(parts[1:], parts[0])


def _balance(frame: Frame, start: Number, end: Number, excess: Transition) -> tuple[Array, Array]:
    """Σ = C(end) − S C(start) Sᵀ, formed from E = S − I, and the size of its diagonal's terms."""
    before, after = (frame.routines.matrix("noise", t) for t in (start, end))
    n, change, varies = excess.n, excess.S, frame.routines.has("noise_rate")
    product, moved = change @ before, abs(change) @ each(sqrt, abs(before.diagonal()))
    linear = algebra.symmetric(
        n,
        lambda i, j: (
            (after[i, j] - before[i, j] if varies else 0) - (product[i, j] + product[j, i])
        ),
    )
    sigma = algebra.congruence(change, -before, linear)
    sizes = (
        moved * moved
        + (abs(change) * abs(before.T)).sum(1) * 2.0
        + abs(after.diagonal()) * int(varies)
    )
    # Where that has cancelled, the series for D gives the digits that it lost.
    cancelled = negated(every(abs(sigma[i, i]) >= sizes[i] * 1e-7 for i in range(n)))
    root = each(sqrt, sizes * (32 * EPS))
    mended = algebra.symmetric(
        n,
        lambda i, j: where(
            cancelled & (abs(excess.Sigma[i, j] - sigma[i, j]) <= root[i] * root[j]),
            excess.Sigma[i, j],
            sigma[i, j],
        ),
    )
    return mended, sizes


def take_step(frame: Frame) -> None:
    state, entries, model = frame.state, frame.entries, frame.routines.model
    going = (state.status == FRESH) | (state.status == GOING)
    taken, end = frame.resumed("tries", 0.0) + 1.0, frame.resumed("t", state.t1)
    h = (state.t1 - state.t0) / state.count
    start = state.t0 + (state.count - taken) * h
    scan = sampling.scan(frame.routines, start, end)
    series = sampling.series(frame.routines, start, h)
    terms = series.terms
    omega = Generator(terms[0] + _omega2(terms) if model.terms > 1 else terms[0])
    sizes = abs(terms[0]) + abs(terms[1]) + abs(terms[2])
    tail = Generator(series.tail)
    if model.noise == "C":  # Σ does not come from D, whose zeros may be all rounding.
        tail.D[:] = 0
    pairs = zip(entries.pack(tail.values), entries.pack(sizes), strict=True)
    sound = going & every(x <= size * 2e-6 + TINY for x, size in pairs) & series.valid
    sound = (
        sound
        & (scan.variation <= 1.0)
        & negated(scan.near_jump)
        & (algebra.reach(omega.L) <= _REACH)
    )

    excess = algebra.excess_exponential(omega, entries, sound, 0.1 * EPS)
    sizes = abs(excess.Sigma.diagonal())
    if model.noise == "C":
        excess.Sigma, sizes = _balance(frame, start, end, excess)
    sound = sound & algebra.is_semidefinite(excess.Sigma, sizes * (32 * EPS * excess.n))
    total = algebra.composed(frame.resumed_total(), algebra.with_identity(excess))
    total.S = each(lambda x: where(abs(x) < TINY, 0, x), total.S)
    frame.total.write(total.values)
    sound = sound & algebra.are_finite(entries.pack(total.values))
    state.t, state.h, state.tries, state.exposure = start, h, taken, taken
    status = where(taken >= state.count, DONE, where(taken >= state.patience, PAUSED, GOING))
    state.status = where(going, where(sound, status, REFUSED), state.status)


def _doubled(step: Transition, excess: Array) -> tuple[Transition, Array]:
    """Near 1, S's diagonal is carried as its excess: a slow rate beside a fast one lives there."""
    twice, n = algebra.composed(step, step), step.n
    returning = [sum(step.S[i, k] * step.S[k, i] for k in range(n) if k != i) for i in range(n)]
    doubled = excess * (excess + 2.0) + np.array(returning, object)
    near = each(lambda x: abs(x) < 0.5, doubled)
    excess = each(where, near, doubled, twice.S.diagonal() - 1.0)
    np.fill_diagonal(twice.S, each(where, near, doubled + 1.0, twice.S.diagonal()))
    return twice, excess


def exponentiate(frame: Frame) -> None:
    state, entries = frame.state, frame.entries
    generator = sampling.generator(frame.routines, state.t0)
    valid = sampling.can_exist(
        frame.routines, generator.D, sampling.rounding(frame.routines, state.t0, generator)
    )
    h, going = state.t1 - state.t0, state.status == FRESH
    reach, copies = algebra.reach(generator.L * h), lanes(1.0)
    for _ in range(_DOUBLINGS):
        copies = where(reach > copies * 0.5, copies * 2.0, copies)
    sound = (
        going & (reach <= copies * 0.5) & valid & sampling.is_covariance(frame.routines, state.t0)
    )
    short = Generator(generator.values * (h / copies))
    short.L = algebra.jittered(short.L, state.jitter)
    first = algebra.excess_exponential(short, entries, sound, 0.1 * EPS)
    step = Variables(entries.pack(algebra.with_identity(first).values))
    excess = Variables(first.S.diagonal())
    left = Variables([where(sound, copies, 1.0)])
    with if_any(left.get()[0] > 1.0):
        doublings, (count,) = Repeat(), left.get()
        old, old_excess = step.get(), excess.get()
        twice, new_excess = _doubled(entries.unpack(old), np.array(old_excess))
        step.set(each(where, count > 1.0, entries.pack(twice.values), old))
        excess.set(new_excess)
        left.set([count * 0.5])
        doublings.while_any(count > 2.0)
    frame.total.write(entries.unpack(step.get()).values)
    state.exposure = copies
    state.status = where(
        going, where(sound & algebra.are_finite(step.get()), DONE, REFUSED), state.status
    )
