"""A constant generator's exponential in lanes, by scaling and squaring as in `exponential.py`."""

import numpy as np

from magnusgen.runtime.module.matrices import Generator, PackedTransition
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.operations import where
from magnusgen.runtime.native.spectral import fastest_rate_in_lanes
from magnusgen.runtime.native.tracing.control import DoWhile, Variables, if_any
from magnusgen.runtime.native.tracing.matrices import are_finite, each
from magnusgen.runtime.native.tracing.values import Number, Truth, as_lanes
from magnusgen.runtime.transitions.exponential import (
    NEAR_ONE,
    SCALED_RATE,
    TAYLOR_TOLERANCE,
    excess_of_square,
)
from magnusgen.runtime.transitions.magnus.algebra import (
    composed,
    flushed,
    perturbed,
    plus_identity,
    taylor_in_lanes,
)
from magnusgen.runtime.transitions.magnus.state import (
    FINISHED,
    GIVEN_UP,
    STARTING,
    TOTAL,
    Frame,
    NonzeroEntries,
)

_MOST_SQUARINGS = 14  # With more, round-off needs the care that the scalar kernel takes.


def _squared(step: PackedTransition, excess: Array) -> tuple[PackedTransition, Array]:
    """Return the transition taken twice, and its diag(S) − 1 from the old one."""
    twice = composed(step, step)
    twice.S = flushed(twice.S)
    doubled = np.array([excess_of_square(step.S, excess[i], i) for i in range(step.n)])
    near_one = each(lambda x: abs(x) < NEAR_ONE, doubled)
    excess = each(where, near_one, doubled, twice.S.diagonal() - 1.0)
    np.fill_diagonal(twice.S, each(where, near_one, doubled + 1.0, twice.S.diagonal()))
    return twice, excess


def halvings(drift: Array) -> tuple[Number, Truth]:
    """Return the power of 2 that an exponent must be divided by, and where that is few enough."""
    scaled_step = fastest_rate_in_lanes(drift)
    copies = as_lanes(1.0)
    for _ in range(_MOST_SQUARINGS):
        copies = where(scaled_step > copies * SCALED_RATE, copies * 2.0, copies)
    return copies, scaled_step <= copies * SCALED_RATE


def repeated_exponential(
    scaled: Generator, copies: Number, entries: NonzeroEntries, wanted: Truth
) -> tuple[PackedTransition, Array]:
    """Return the transition of copies·scaled, and its diag(S) − 1."""
    first = taylor_in_lanes(scaled, entries, wanted, TAYLOR_TOLERANCE)
    step = Variables(entries.pack(plus_identity(first).values))
    excess = Variables(first.S.diagonal())
    copies_left = Variables([where(wanted, copies, 1.0)])
    with if_any(copies_left.get()[0] > 1.0):
        squarings = DoWhile()
        (count,) = copies_left.get()
        old = step.get()
        twice, new_excess = _squared(entries.unpack(old), np.array(excess.get()))
        step.set(each(where, count > 1.0, entries.pack(twice.values), old))
        excess.set(each(where, count > 1.0, new_excess, excess.get()))
        copies_left.set([count * 0.5])
        squarings.while_any(count > 2.0)
    return entries.unpack(step.get()), np.array(excess.get())


def exponentiate_in_lanes(frame: Frame) -> None:
    """Find each lane's whole transition at once."""
    state = frame.state
    model = frame.model
    starting = state.phase == STARTING
    h = state.t1 - state.t0
    generator = model.generator(state.t0)
    valid = model.is_valid(state.t0, generator, model.diffusion_sizes(state.t0, generator))
    copies, is_short = halvings(generator.L * h)
    sound = starting & is_short & valid

    scaled = Generator(generator.values * (h / copies))
    scaled.L = perturbed(scaled.L, state.perturbation)
    step, _ = repeated_exponential(scaled, copies, frame.entries, sound)

    frame.slot(TOTAL).write(step.values)
    state.condition = copies
    outcome = where(sound & are_finite(frame.entries.pack(step.values)), FINISHED, GIVEN_UP)
    state.phase = where(starting, outcome, state.phase)
