"""Work that is all transitions: many gaps, sweeps and long runs."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import sympy as sp

import langevin
import magnusgen as mg
import rotating_langevin
from baseline import COMMIT, in_baseline
from timing import CORES, duration, in_new_process, race, ratio, require, table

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
    return [label, duration(own), "RK4 in numba", duration(other), ratio(other / own)]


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


def report_own():
    """Print the time and a sample of the result for each piece of work. Any release can run it."""
    trap, times, gammas = mg.build(TRAP), uneven(10**6), np.linspace(1, 3, 4000)

    def sweep(example, times, values=gammas, **options):
        module = mg.build(example.model)
        return lambda: module.moments(example.z0, times, params={"gamma": values}, **options).cov[
            ::97, -1
        ]

    work = {
        "one path of the trap, 1e6 uneven outputs": lambda: trap.simulate([1, 0], times, seed=0).z[
            0, ::9973
        ],
        "rotating Langevin at t = 4, 4,000 values": sweep(rotating_langevin, [0, 4]),
        "rotating Langevin at 201 times, 500 values": sweep(
            rotating_langevin, langevin.times, gammas[::8]
        ),
        "the same with `dt=0.005`": sweep(rotating_langevin, langevin.times, gammas[::8], dt=0.005),
        "constant Langevin at t = 4, 4,000 values": sweep(langevin, [0, 4]),
    }
    print(json.dumps({name: [race({name: f})[name], f().tolist()] for name, f in work.items()}))


def baseline_rows():
    code = "import transitions; transitions.report_own()"
    now, before = json.loads(in_new_process(code)), json.loads(in_baseline(code))
    for name, (own, found) in now.items():
        other, expected = before[name]
        require(np.allclose(found, expected, 0, 1e-6 * np.abs(expected).max()), "one of the two")
        yield [name, duration(own), f"magnusgen at {COMMIT}", duration(other), ratio(other / own)]


def measure():
    module = mg.build(CHIRP)
    short, long = race(
        {end: lambda end=end: module.moments([1, 0], [0, end]) for end in (1e4, 1e5)}
    ).values()
    rows = table(
        ["work", "magnusgen", "peer", "its time", "ratio"], [*trap_rows(), *baseline_rows()]
    )
    chirp = f"takes {duration(short)} to t = 1e4, and {ratio(long / short)} that to 1e5"
    return f"{rows}\n\nThe chirped Paul trap {chirp}."
