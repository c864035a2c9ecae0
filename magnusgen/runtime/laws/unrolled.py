"""The recurrences of `laws.systems` for a small system, with every sum in registers."""

import numpy as np

from magnusgen.runtime.model.abi import Transition
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.elementary import sqrt
from magnusgen.runtime.native.tracing.memory import Index, Memory
from magnusgen.runtime.native.tracing.values import maximum
from magnusgen.runtime.transitions.magnus.algebra import congruence, scrambled, symmetric


def _row(stack: Memory, row: Index) -> Index:
    """A stack of one row serves for all."""
    return row.capped(stack.shape[0] + -1)


def _step(nonzero: tuple, steps: Memory, row: Index, place: Index) -> Transition:
    return Transition(
        (steps + (_row(steps, row) * steps.shape[1] + place) * np.size(nonzero)).array(nonzero)
    )


def propagate(nonzero: tuple, steps: Memory, index: Memory, means: Memory, covs: Memory) -> None:
    n = len(nonzero[0])
    lower = np.tril_indices(n)
    for row in loop(means.shape[0]):
        first = row * means.shape[1]
        mean = Variables((means + first * n).array([True] * n))
        cov = Variables((covs + first * n**2).array(np.ones((n, n)))[lower])
        for k in loop(index.shape[0]):
            step = _step(nonzero, steps, row, index.index(k))
            old = dict(zip(zip(*lower, strict=True), cov.get(), strict=True))
            new_mean = step.S @ np.array(mean.get()) + step.b
            new_cov = congruence(step.S, symmetric(n, lambda i, j, old=old: old[i, j]), step.Sigma)
            (means + (first + k + 1) * n).write(new_mean)
            (covs + (first + k + 1) * n**2).write(new_cov)
            mean.set(new_mean)
            cov.set(new_cov[lower])


def amplification(nonzero: tuple, steps: Memory, index: Memory, z0: Memory, worst: Memory) -> None:
    n = len(nonzero[0])
    for row in loop(worst.shape[0]):
        start = (z0 + _row(z0, row) * n).array([True] * n)
        mean = Variables(start)
        error = Variables([0] * n)
        sizes = Variables([maximum(TINY, *abs(start)), 0])
        for k in loop(index.shape[0]):
            step, (size, found) = _step(nonzero, steps, row, index.index(k)), sizes.get()
            terms = step.S * np.array(mean.get())
            new_mean = terms.sum(1) + step.b
            new_error = (scrambled(n, (k + 1).lanes()) * terms).sum(1) + step.S @ np.array(
                error.get()
            )
            size = maximum(size, *abs(new_mean))
            sizes.set(
                [size, maximum(found, maximum(*abs(new_error)) / (size * sqrt((k + 1).lanes())))]
            )
            mean.set(new_mean)
            error.set(new_error)
        (worst + row).store(0, sizes.get()[1])
