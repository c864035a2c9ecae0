"""Scans for cliffs: neighbours whose cost differs more than threefold beyond the work's growth."""

import itertools

import numpy as np
import sympy as sp

import magnusgen as mg
from timing import duration, race, table

CLIFF = 3
t, rate = mg.t, sp.Symbol("rate", positive=True)
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 100_000))


def chain(n):
    """A tridiagonal chain whose rates vary mildly, and out of step."""
    coupling = sp.Matrix(n, n, lambda i, j: {0: -2, 1: 1}.get(abs(i - j), 0))
    varying = sp.diag(*[1 + sp.sin(t) * (i % 3) / 4 for i in range(n)])
    return mg.build(mg.System(rate * (coupling - varying), Q=sp.eye(n), params={rate: 1}))


def scans():
    """Each has a name, its points, the call at a point, and the power by which the work grows."""
    pair = chain(2)

    def by_states(n):
        module = chain(n)
        return lambda: module.moments(0, TIMES[:400])

    def by_stiffness(size):
        return lambda: pair.moments(0, TIMES[:400], params={rate: size})

    def by_paths(paths):
        return lambda: pair.simulate(0, np.arange(10_000) / 8, paths=paths, seed=0)

    def by_outputs(count):
        return lambda: pair.moments(0, TIMES[:count])

    def by_values(count):
        return lambda: pair.moments(0, TIMES[:20], params={rate: np.linspace(1, 2, count)})

    return [
        ("states", [2, 4, 6, 7, 8, 9, 12, 16, 17, 32, 64], by_states, 3),
        ("fastest rate", [1, 10, 100, 1000, 10**4, 3 * 10**4, 10**5, 10**6], by_stiffness, 1),
        ("paths", [1, 2, 7, 8, 32, 100, 256, 257, 1000], by_paths, 1),
        ("outputs", [2, 10, 100, 1000, 10**4, 10**5], by_outputs, 1),
        ("swept values", [1, 2, 10, 100, 1000, 10**4], by_values, 1),
    ]


def measure():
    rows = []
    for name, points, call, power in scans():
        times = race({point: call(point) for point in points})
        cliffs = []
        for a, b in itertools.pairwise(points):
            rise = times[b] / times[a]
            if rise > CLIFF * (b / a) ** power or rise < 1 / CLIFF:
                cliffs.append(f"from {a:,} to {b:,}")
        costs = "; ".join(f"{point:,}: {duration(times[point])}" for point in points)
        rows.append([name, costs, "; ".join(cliffs) or "none"])
    return table(["scan", "a call's time", "cliffs"], rows)
