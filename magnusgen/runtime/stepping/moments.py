"""Means and covariances, carried through a run's transitions."""

import numpy as np

from magnusgen.runtime.abi import Array
from magnusgen.runtime.native.jit import entry
from magnusgen.runtime.stepping import linalg as la
from magnusgen.runtime.stepping.transitions import Transitions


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
    found: Transitions, rows: int, z0: Array, cov0: Array | None
) -> tuple[Array, Array, int]:
    """The moments at every edge of the gaps, and the first edge at which they overflow, or 0."""
    n, edges = z0.shape[-1], len(found.index) + 1
    mean, cov = np.empty((rows, edges, n)), np.empty((rows, edges, n, n))
    mean[:, 0], cov[:, 0] = z0, 0.0 if cov0 is None else cov0
    return mean, cov, _propagate(found.triples, found.index, mean, cov, np.empty((n, n)))
