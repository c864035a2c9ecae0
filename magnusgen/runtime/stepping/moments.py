"""Means and covariances, carried through a run's transitions."""

import numpy as np

from magnusgen.runtime.abi import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.stepping import linalg as la


@entry
def _propagate(triples: Array, index: Array, mean: Array, cov: Array, scratch: Array) -> int:
    n = len(scratch)
    for row in range(len(mean)):
        for k in range(len(index)):
            triple = triples[row if len(triples) > 1 else 0, index[k]]
            for i in range(n):
                mean[row, k + 1, i] = triple[2 * n, i]
            la.add_applied(mean[row, k + 1], 1.0, triple[:n], mean[row, k])
            la.assign(cov[row, k + 1], 1.0, triple[n : 2 * n])
            la.add_congruence(cov[row, k + 1], 1.0, triple[:n], cov[row, k], scratch)
            if not (la.all_finite(cov[row, k + 1]) and la.all_finite(mean[row, k + 1 : k + 2])):
                return k + 1
    return 0


def propagate(
    triples: Array, index: Array, rows: int, z0: Array, cov0: Array | None
) -> tuple[Array, Array, int]:
    """The moments at every edge of the gaps, and the first edge at which they overflow, or 0."""
    n, edges = z0.shape[-1], len(index) + 1
    mean, cov = np.empty((rows, edges, n)), np.empty((rows, edges, n, n))
    mean[:, 0], cov[:, 0] = z0, 0.0 if cov0 is None else cov0
    return mean, cov, _propagate(triples, index, mean, cov, np.empty((n, n)))


@entry
def _amplification(triples: Array, index: Array, z0: Array, scratch: Array) -> float:
    n, worst = z0.shape[1], 0.0
    mean, error, next_mean, next_error = scratch[0], scratch[1], scratch[2], scratch[3]
    for row in range(max(len(triples), len(z0))):
        size = la.TINY
        for i in range(n):
            mean[i], error[i] = z0[min(row, len(z0) - 1), i], 0.0
            size = max(size, abs(mean[i]))
        for k in range(len(index)):
            triple, largest = triples[min(row, len(triples) - 1), index[k]], 0.0
            for i in range(n):
                total, carried = triple[2 * n, i], 0.0
                for j in range(n):
                    term = triple[i, j] * mean[j]
                    weight = (((k + 1) * (i * n + j + 7)) ** 2 * 0.618034) % 2.0 - 1.0
                    total, carried = total + term, carried + triple[i, j] * error[j] + weight * term
                next_mean[i], next_error[i] = total, carried
                size, largest = max(size, abs(total)), max(largest, abs(carried))
            la.assign(scratch[:2], 1.0, scratch[2:])
            worst = max(worst, largest / size / (k + 1.0) ** 0.5)
    return worst


def amplification(triples: Array, index: Array, z0: Array) -> float:
    """By about how much errors in the entries of S grow, against the largest mean so far."""
    return _amplification(triples, index, z0, np.empty((4, z0.shape[1])))
