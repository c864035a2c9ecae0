"""Forces, first passage and single paths, against the loops that a user would write in numba."""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import sympy as sp

import magnusgen as mg
from timing import CORES, comparison, race, require

x, v, k = sp.symbols("x v k", real=True)
H, STEPS, PATHS = 0.01, 500, 20_000
fast = numba.njit(fastmath=True, nogil=True)


def generator(seed):
    return np.random.Generator(np.random.SFC64(seed))


def on_all_cores(loop, values):
    """loop(rng, part of the values), which gives one number for each."""
    with ThreadPoolExecutor(CORES) as pool:
        parts = pool.map(loop, map(generator, range(CORES)), np.array_split(values, CORES))
        return np.concatenate(list(parts))


def double_well(drive):
    @fast
    def loop(rng, outputs, every):
        out, y, push = np.empty(outputs), 1.0, drive
        for i in range(outputs):
            for j in range(every):
                kick, slope = 0.5 * math.sqrt(H) * rng.standard_normal(), y - y * y * y + push
                if drive:
                    push = drive * math.cos((i * every + j + 1) * H)
                guess = y + kick + H * slope
                y += kick + 0.5 * H * (slope + push + guess - guess * guess * guess)
            out[i] = y
        return out

    module = mg.build(mg.System(0, drive * sp.cos(mg.t), Q=0.5, force=[x - x**3], states=[x]))
    times = np.arange(3001.0)
    return (
        lambda: module.simulate([1], times, seed=0, dt=H).z[0, 1:, 0] ** 2,
        lambda: loop(generator(0), 3000, 100) ** 2,
    )


@fast
def _pendulums(rng, starts):
    out = np.empty(len(starts))
    for i, angle in enumerate(starts):
        speed = 0.0
        for _ in range(STEPS):
            kick, pull = math.sqrt(H) * rng.standard_normal(), -math.sin(angle) - 0.5 * speed
            ahead, faster = angle + H * speed, speed + H * pull + kick
            angle += 0.5 * H * (speed + faster)
            speed += kick + 0.5 * H * (pull - math.sin(ahead) - 0.5 * faster)
        out[i] = angle
    return out


def pendulums():
    model = mg.System([[0, 1], [0, -0.5]], Q=[0, 1], force=[0, -sp.sin(x)], states=[x, v])
    module = mg.build(model)
    return (
        lambda: module.simulate([1, 0], [0, STEPS * H], paths=PATHS, seed=0, dt=H).z[:, -1, 0],
        lambda: on_all_cores(_pendulums, np.ones(PATHS)),
    )


@fast
def _springs(rng, values):
    out = np.empty(len(values))
    for i, rate in enumerate(values):
        y = 1.0
        for _ in range(STEPS):
            kick, slope = math.sqrt(H) * rng.standard_normal(), -rate * y - y * y * y
            guess = y + kick + H * slope
            y += kick + 0.5 * H * (slope - rate * guess - guess * guess * guess)
        out[i] = y
    return out


def springs():
    module = mg.build(mg.System(-k, Q=1, force=[-(x**3)], states=[x], params={k: 1}))
    values = np.linspace(0.5, 2, 4000)
    return (
        lambda: (
            module.simulate([1], [0, STEPS * H], params={k: values}, seed=0, dt=H).z[:, -1] ** 2
        ),
        lambda: on_all_cores(_springs, values) ** 2,
    )


@fast
def _passages(rng, starts):
    out, decay, spread = (
        np.full(len(starts), 20.0),
        math.exp(-H),
        math.sqrt(-math.expm1(-2 * H) / 2),
    )
    for i, y in enumerate(starts):
        for j in range(2000):
            new = decay * y + spread * rng.standard_normal()
            odds, y = (1.0 - y) * (1.0 - new) * (2.0 / H), new
            if odds < 20.0 and (odds <= 0.0 or rng.random() < math.exp(-odds)):
                out[i] = (j + 0.5) * H
                break
    return out


def passages():
    module = mg.build(mg.System(-1, Q=1, states=[x], until=x >= 1))
    return (
        lambda: module.simulate([0], [0, 20], paths=PATHS, seed=0, dt=H).hit_time.clip(0, 20),
        lambda: on_all_cores(_passages, np.zeros(PATHS)),
    )


def measure():
    work = {
        "one path of dx = (x − x³) dt + 0.5 dW, 3e5 steps": double_well(0.0),
        "one such path, driven by 0.3 cos t": double_well(0.3),
        "20,000 damped pendulums, 500 steps": pendulums(),
        "4,000 values of k in dx = (−kx − x³) dt + dW, 500 steps": springs(),
        "first passage of dx = −x dt + dW to 1, 20,000 paths": passages(),
    }
    rows = []
    for name, (ours, peer) in work.items():
        found, expected = ours(), peer()
        error = expected.std() * np.sqrt(2 / expected.size)
        require(abs(found.mean() - expected.mean()) < 6 * error, "one of the two")
        own, other = race({"ours": ours, "peer": peer}, 25).values()
        rows.append((name, own, "numba by hand", other))
    return comparison(rows)
