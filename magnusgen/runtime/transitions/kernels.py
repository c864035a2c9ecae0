"""Which kernel finds which transitions. The table in docs/method.md is tested against this one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from magnusgen.runtime.module.model import Model
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.transitions.magnus.adaptive import try_adaptive_step
from magnusgen.runtime.transitions.magnus.constant import exponentiate_in_lanes
from magnusgen.runtime.transitions.magnus.fixed import take_fixed_step
from magnusgen.runtime.transitions.magnus.intervals import run_in_lanes
from magnusgen.runtime.transitions.request import Answer, Request
from magnusgen.runtime.transitions.scalar import run_adaptive, run_explicit, run_fixed, run_series
from magnusgen.runtime.transitions.step_control import LARGEST_ENTRYWISE

# Past these, traced code takes longer to compile than it saves.
_MOST_STATES_IN_LANES = 6
_MOST_STATES_IN_MAGNUS_LANES = 8  # Its rival, the series, is slower up to here.
_MOST_FEATURES_IN_LANES = 24


@dataclass(frozen=True)
class TransitionKernel:
    """One way to find transitions."""

    name: str  # as a result's `.kernels` gives it
    takes: str  # for the manual
    fixed_steps: bool  # whether it serves `dt=h`, or else `dt=None`
    suits: Callable[[Model], bool]
    run: Callable[[Request, Array, Answer], Array]  # fills in some items, and returns the others


def fits_lanes(model: Model, most_states: int = _MOST_STATES_IN_LANES) -> bool:
    """Return whether the model's step can be traced."""
    return (
        model.branchless
        and model.size <= most_states
        and sum(model.features.values()) <= _MOST_FEATURES_IN_LANES
        and not model.c_may_jump
    )


def _fixed_step_fits_lanes(model: Model) -> bool:
    return fits_lanes(model) and not model.fixed_step_option and model.terms <= 2


def _suits_magnus_lanes(model: Model) -> bool:
    return not model.constant and fits_lanes(model, _MOST_STATES_IN_MAGNUS_LANES)


def _suits_series(model: Model) -> bool:
    is_midsize = _MOST_STATES_IN_MAGNUS_LANES < model.size <= LARGEST_ENTRYWISE
    return is_midsize and not model.constant and not model.c_may_jump


def _suits_explicit_steps(model: Model) -> bool:
    return not model.constant and model.size > LARGEST_ENTRYWISE and not model.c_may_jump


KERNELS = (
    TransitionKernel(
        "exponential lanes",
        "a model in which nothing depends on time, up to 6 states",
        fixed_steps=False,
        suits=lambda model: model.constant and fits_lanes(model),
        run=partial(run_in_lanes, exponentiate_in_lanes),
    ),
    TransitionKernel(
        "exponential",
        "any other such model, and intervals of over 8,192 times its fastest time scale",
        fixed_steps=False,
        suits=lambda model: model.constant,
        run=run_adaptive,
    ),
    TransitionKernel(
        "magnus lanes",
        "`dt=None`, up to 8 states",
        fixed_steps=False,
        suits=_suits_magnus_lanes,
        run=partial(run_in_lanes, try_adaptive_step),
    ),
    TransitionKernel(
        "series",
        "`dt=None`, from 9 to 16 states",
        fixed_steps=False,
        suits=_suits_series,
        run=run_series,
    ),
    TransitionKernel(
        "explicit",
        "`dt=None`, past 16 states, if at most mildly stiff",
        fixed_steps=False,
        suits=_suits_explicit_steps,
        run=run_explicit,
    ),
    TransitionKernel(
        "radau",
        "the rest of `dt=None`: stiffness, a nearly singular Σ, jumps of C",
        fixed_steps=False,
        suits=lambda model: not model.constant,
        run=run_adaptive,
    ),
    TransitionKernel(
        "fixed lanes",
        "`dt=h` at order 2 or 4, up to 6 states, where the step is short beside the fastest rate",
        fixed_steps=True,
        suits=_fixed_step_fits_lanes,
        run=partial(run_in_lanes, take_fixed_step),
    ),
    TransitionKernel(
        "fixed",
        "all other fixed steps",
        fixed_steps=True,
        suits=lambda model: True,
        run=run_fixed,
    ),
)


def kernels_for(model: Model, fixed_steps: bool) -> Iterator[TransitionKernel]:
    """Yield the kernels to try, in order. The last takes whatever the others decline."""
    return (each for each in KERNELS if each.fixed_steps == fixed_steps and each.suits(model))


def starts_in_lanes(model: Model, fixed_steps: bool) -> bool:
    """Return whether the first kernel to be tried runs in lanes, and so is cheap in a sweep."""
    if fixed_steps:
        return _fixed_step_fits_lanes(model)
    return fits_lanes(model) or _suits_magnus_lanes(model)
