"""A system's means and covariances, carried through a run's transitions."""

import numpy as np

from magnusgen.runtime.module.failures import first_overflow, overflow_error
from magnusgen.runtime.module.matrices import PackedTransition
from magnusgen.runtime.module.model import LARGEST_UNROLLED, Model
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.native.jit import entry, kernel
from magnusgen.runtime.native.packed import view
from magnusgen.runtime.native.tracing.compiling import run_traced
from magnusgen.runtime.native.tracing.control import Variables, loop
from magnusgen.runtime.native.tracing.matrices import congruence
from magnusgen.runtime.native.tracing.memory import Index, Memory


@kernel
def predict_moments(
    mean: Array, cov: Array, step: PackedTransition, old_mean: Array, old_cov: Array
) -> None:
    """mean = S old_mean + b, and cov = S old_cov Sᵀ + Σ."""
    la.assign(mean, 1.0, step.b)
    la.add_matvec(mean, 1.0, step.S, old_mean)
    la.assign(cov, 1.0, step.Sigma)
    la.add_congruence(cov, 1.0, step.S, old_cov)


@entry
def _propagate(transitions: Array, index: Array, means: Array, covs: Array) -> None:
    """Fill `means`, of shape (rows, edges, n), and `covs` from their first edge on."""
    steps = view(PackedTransition, transitions)
    for row in range(len(means)):
        for k in range(len(index)):
            step = steps[min(row, len(transitions) - 1), index[k]]
            predict_moments(means[row, k + 1], covs[row, k + 1], step, means[row, k], covs[row, k])
            if not la.all_finite(covs[row, k + 1]):  # Products skip zeros, which could hide it.
                means[row, k + 1, 0] = np.nan


def load_transition(nonzero: tuple, stack: Memory, row: Index, which: Index) -> PackedTransition:
    """Trace the reading of one transition from a stack, in which one row may serve for all."""
    position = row.at_most(stack.shape[0] - 1) * stack.shape[1] + which
    return PackedTransition((stack + position * np.size(nonzero)).array(nonzero))


def _propagate_unrolled(
    nonzero: tuple, transitions: Memory, index: Memory, means: Memory, covs: Memory
) -> None:
    """Trace `_propagate` for a small system, with every sum in registers."""
    n = len(nonzero[0])
    lower = np.tril_indices(n)
    for row in loop(means.shape[0]):
        first = row * means.shape[1]
        mean = Variables((means + first * n).array(np.ones(n)))
        cov = Variables((covs + first * n**2).array(np.ones((n, n)))[lower])
        for k in loop(index.shape[0]):
            step = load_transition(nonzero, transitions, row, index.index(k))
            old_cov = np.zeros((n, n), object)
            old_cov[lower] = old_cov.T[lower] = cov.get()
            new_mean = step.S @ np.array(mean.get()) + step.b
            new_cov = congruence(step.S, old_cov, step.Sigma)
            (means + (first + k + 1) * n).write(new_mean)
            (covs + (first + k + 1) * n**2).write(new_cov)
            mean.set(new_mean)
            cov.set(new_cov[lower])


def propagate(
    model: Model | None, transitions: PackedTransition, index: Array, z0: Array, cov0: Array | float
) -> tuple[Array, Array]:
    """Return the mean and covariance at every edge. Once they overflow, they stay so.

    `index` picks each interval's transition. The model, if they are its own, tells their zeros.
    """
    shape = max(len(transitions), len(z0)), len(index) + 1, transitions.n
    mean = np.empty(shape)
    cov = np.empty((*shape, transitions.n))
    mean[:, 0] = z0
    cov[:, 0] = cov0
    if model is None or model.n > LARGEST_UNROLLED:
        _propagate(transitions.values, index, mean, cov)
    else:
        run_traced(_propagate_unrolled, model.pattern_key, 1, transitions.values, index, mean, cov)
    return mean, cov


def require_finite_moments(edges: Array, mean: Array, cov: Array) -> None:
    """Refuse the results of `propagate` if they have overflowed."""
    if not (np.isfinite(mean[:, -1]).all() and np.isfinite(cov[:, -1]).all()):
        raise overflow_error(min(first_overflow(edges, x.swapaxes(0, 1)) for x in (mean, cov)))
