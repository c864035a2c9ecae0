"""Many periods against few, and a stability chart against a loop over scipy."""

import math

import numpy as np
from scipy.integrate import solve_ivp

import magnusgen as mg
import paul_trap
from timing import CORES, comparison, race, require


def monodromy(a, q, rtol):
    def slope(t, y):
        spring = math.pi**2 * (2 * q * math.cos(2 * math.pi * t) - a)
        return y[2], y[3], spring * y[0], spring * y[1]

    return solve_ivp(slope, (0, 1), [1, 0, 0, 1], "DOP853", rtol=rtol, atol=rtol).y[:, -1]


def chart(trap):
    a, q = (x.ravel() for x in np.meshgrid(np.linspace(-2, 10, 300), np.linspace(0, 5, 300)))
    sample = np.random.default_rng(0).choice(len(a), 100, replace=False)

    def ours():
        return trap.floquet(params={"a": a, "q": q, "gamma": 0})

    def loop(rtol):
        return np.array([monodromy(a[i], q[i], rtol) for i in sample])

    truth = loop(1e-13)

    def error(found):
        return (np.abs(found.reshape(-1, 4) - truth).max(1) / np.abs(truth).max(1)).max()

    reached = error(ours().monodromy[sample])
    require(reached < 1e-7, "magnusgen")
    rtol = next(x for x in 10.0 ** -np.arange(6, 14) if error(loop(x)) <= max(reached, 1e-8))
    times = race({"ours": ours, "peer": lambda: loop(rtol)})
    return times["ours"], times["peer"] * len(a) / len(sample) / CORES


def measure():
    trap = mg.build(paul_trap.model)
    late, settled = trap.moments([1, 0], [0, 1e7]).cov[-1], trap.steady([0]).cov[0]
    require(np.allclose(late, settled, 1e-6, 1e-9), "magnusgen")
    times = race({end: lambda end=end: trap.moments([1, 0], [0, end]) for end in (10, 1e7)})
    ours, peer = chart(trap)
    return comparison(
        [
            ("a stability chart of 300 × 300", ours, "a loop over `solve_ivp`", peer),
            ("`moments` after 1e7 periods", times[1e7], "ours after 10", times[10]),
        ]
    )
