"""From transitions to steps: each Σ is replaced by a factor F."""

import math

import numpy as np

from magnusgen.runtime.module.model import LARGEST_UNROLLED
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.cholesky import factor_in_lanes, factor_in_place, variance_floor
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.native.linalg import EPS
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import loop
from magnusgen.runtime.native.tracing.matrices import each, symmetric
from magnusgen.runtime.native.tracing.memory import Gather, Memory
from magnusgen.runtime.native.tracing.trace import WIDTH
from magnusgen.runtime.native.workspace import scratch
from magnusgen.runtime.paths.systems.steps import FactoredStep
from magnusgen.runtime.transitions.step_control import LARGEST_ENTRYWISE

_BELOW_ROUNDING = EPS / 16


@entry
def factor_each(stack: Array, floors: Array) -> float:
    """Factor each Σ of a stack with its own floor. Returns how indefinite the worst one was."""
    steps = view(FactoredStep, stack)
    worst = 0.0
    for k in range(len(floors)):
        worst = max(worst, factor_in_place(steps[k].F, floors[k]))
    return worst


def _factor_each_in_lanes(n: int, stack: Memory, conditions: Memory) -> None:
    """Trace the same for a small system, with a step in each lane."""
    shape = FactoredStep.shape(n)
    offsets = FactoredStep(np.arange(math.prod(shape)).reshape(shape)).F
    for first in loop(conditions.shape[0], WIDTH):
        items = [(first + lane).at_most(conditions.shape[0] - 1) for lane in range(WIDTH)]
        steps = Gather([stack + item * math.prod(shape) for item in items])
        condition = Gather([conditions + item for item in items])[0]
        sigma = symmetric(n, lambda i, j, steps=steps: steps[offsets[i, j]])
        factor = factor_in_lanes(sigma, variance_floor(condition))
        for offset, x in zip(offsets.flat, factor.flat, strict=True):
            steps[offset] = x


@entry
def _drop_rounding(stack: Array, count: int) -> None:
    """Zero the entries of large steps that are below rounding, so that products can skip them.

    One of S must be so beside its row and in units of the noise, where `rtol` promises no more.
    """
    steps = view(FactoredStep, stack)
    std = scratch(steps.n)
    for k in range(count):
        step = steps[k]
        for i in range(step.n):
            std[i] = 0.0
            for j in range(step.n):
                std[i] = max(std[i], abs(step.F[i, j]))
        for i in range(step.n):
            largest = 0.0
            for j in range(step.n):
                largest = max(largest, abs(step.S[i, j]))
            for j in range(step.n):
                size = abs(step.S[i, j]) / _BELOW_ROUNDING
                if step.n > LARGEST_ENTRYWISE and size < largest and 0.0 < size * std[j] < std[i]:
                    step.S[i, j] = 0.0
                if abs(step.F[i, j]) < _BELOW_ROUNDING * std[i]:
                    step.F[i, j] = 0.0


def factor_steps(steps: FactoredStep, conditions: Array) -> None:
    """Factor each Σ, with no noise where its variance is round-off for that step's condition."""
    if steps.n > LARGEST_UNROLLED:
        factor_each(steps.values, each(variance_floor, conditions.ravel()).astype(float))
        _drop_rounding(steps.values, conditions.size)
    else:
        run_traced(_factor_each_in_lanes, steps.n, WIDTH, steps.values, conditions.flatten())
