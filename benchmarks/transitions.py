"""Work that is all transitions: many gaps, sweeps and long runs."""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import sympy as sp

import magnusgen as mg
from timing import CORES, comparison, race, require

t, k = mg.t, sp.Symbol("k", positive=True)
TRAP = mg.System(
    [[0, 1], [-k * (1 + sp.sin(t) / 2), -0.5]], [0, sp.cos(t)], Q=[0, 1], params={k: 4}
)
CHIRP = mg.System(
    [[0, 1], [0.6 * sp.pi**2 * sp.cos(2 * sp.pi * (t + t**2 / 10**7)), -1e-4]], Q=[0, 1]
)
STEP = 0.01


def uneven(count):
    return np.cumsum(np.random.default_rng(0).exponential(0.1, count))


@numba.njit(fastmath=True, inline="always")
def slope(y, spring, push):
    x, v, xx, xv, vv = y
    return (
        v,
        push - spring * x - 0.5 * v,
        2 * xv,
        vv - spring * xx - 0.5 * xv,
        1 - 2 * spring * xv - vv,
    )


@numba.njit(fastmath=True, inline="always")
def moved(y, h, d):
    return y[0] + h * d[0], y[1] + h * d[1], y[2] + h * d[2], y[3] + h * d[3], y[4] + h * d[4]


@numba.njit(fastmath=True, nogil=True)
def runge_kutta(times, k, out):
    """The trap's five moments. Each sine and cosine serves two stages."""
    y = (1.0, 0.0, 0.0, 0.0, 0.0)
    spring, push = k * (1 + math.sin(times[0]) / 2), math.cos(times[0])
    out[0] = y
    for i in range(1, len(times)):
        count = math.ceil((times[i] - times[i - 1]) / STEP)
        h = (times[i] - times[i - 1]) / count
        for j in range(count):
            middle, end = times[i - 1] + (j + 0.5) * h, times[i - 1] + (j + 1) * h
            a = slope(y, spring, push)
            spring, push = k * (1 + math.sin(middle) / 2), math.cos(middle)
            b = slope(moved(y, h / 2, a), spring, push)
            c = slope(moved(y, h / 2, b), spring, push)
            spring, push = k * (1 + math.sin(end) / 2), math.cos(end)
            d = slope(moved(y, h, c), spring, push)
            y = moved(moved(moved(moved(y, h / 6, a), h / 3, b), h / 3, c), h / 6, d)
        out[i] = y
    return out


@numba.njit(nogil=True)
def swept(times, values, out):
    for i in range(len(values)):
        runge_kutta(times, values[i], out[i])


def against_runge_kutta(label, ours, peer):
    found, expected = ours(), peer()
    require(np.allclose(found.mean, expected[..., :2], 0, 1e-6), "one of the two")
    require(
        np.allclose(found.cov[..., [0, 0, 1], [0, 1, 1]], expected[..., 2:], 0, 1e-6),
        "one of the two",
    )
    own, other = race({"ours": ours, "peer": peer}, 15).values()
    return label, own, "RK4 in numba", other


def trap_rows():
    module = mg.build(TRAP)
    times = uneven(10**5)
    values = np.linspace(2, 6, 4000)
    span = np.array([0.0, 10.0])

    def sweep():
        out = np.empty((len(values), 2, 5))
        with ThreadPoolExecutor(CORES) as pool:
            list(
                pool.map(
                    swept, [span] * CORES, np.array_split(values, CORES), np.array_split(out, CORES)
                )
            )
        return out

    yield against_runge_kutta(
        "the trap's moments at 1e5 uneven times",
        lambda: module.moments([1, 0], times),
        lambda: runge_kutta(times, 4.0, np.empty((len(times), 5))),
    )
    yield against_runge_kutta(
        "the trap's moments at t = 10 for 4,000 values",
        lambda: module.moments([1, 0], span, params={"k": values}),
        sweep,
    )


def measure():
    module = mg.build(CHIRP)
    short, long = race(
        {end: lambda end=end: module.moments([1, 0], [0, end]) for end in (1e4, 1e5)}
    ).values()
    chirp = "a chirped Paul trap to t = 1e5", long, "ours to t = 1e4, times ten", 10 * short
    return comparison([*trap_rows(), chirp])
