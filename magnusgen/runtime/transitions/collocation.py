"""Nodes and integration matrices, which Radau's step and the quadratures share."""

import numpy as np
from numpy.polynomial import legendre

from magnusgen.runtime.native.arrays import Array


def integration_matrix(nodes: Array) -> Array:
    """Return the matrix whose row i integrates the polynomial through `nodes`, from 0 to node i."""
    x = 2 * nodes - 1
    lagrange = np.linalg.inv(legendre.legvander(x, len(x) - 1))
    return np.ascontiguousarray(legendre.legval(x, legendre.legint(lagrange, lbnd=-1)).T / 2)


def radau_nodes(count: int) -> Array:
    """Return the nodes of Radau IIA in [0, 1]: the roots of P_count − P_(count−1)."""
    series = [0] * (count - 1) + [-1, 1]
    roots = np.sort(legendre.legroots(series).real)[:-1]
    roots -= legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
    return np.append((roots + 1) / 2, 1.0)
