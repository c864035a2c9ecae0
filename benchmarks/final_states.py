"""A million final states whose mean is biased by less than 1e-4."""

from functools import partial
from pathlib import Path

import diffrax
import matplotlib.pyplot as plt
import numpy as np

import peers
from problems import PROBLEMS, is_sample_of
from timing import CORES, comparison, race, require, seconds

PATHS, BIAS = 10**6, 1e-4
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "work_error.png"


def fewest_steps(bias):
    """Within 3 %, by doubling and then bisection."""
    low, high = 1, 2
    while not bias(high) < BIAS:
        low, high = high, 2 * high
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if bias(middle) < BIAS else (middle, high)
    return high


def contenders(problem):
    """Each peer, and its mean: that of a linear system is its run without noise."""
    euler, shark = (
        peers.with_diffrax(problem, solver) for solver in (diffrax.Euler(), diffrax.ShARK())
    )
    found = {
        "diffrax ShARK": (shark, lambda steps: shark(CORES, steps, 0.0)[0]),
        "diffrax Euler": (euler, lambda steps: euler(CORES, steps, 0.0)[0]),
        "pyito": (peers.with_pyito(problem), lambda steps: euler(CORES, steps, 0.0)[0]),
    }
    if (problem.noise * problem.noise.T).is_diagonal():  # It has no correlated noise.
        silent = peers.with_jitcsde(problem, 0)
        found["JiTCSDE"] = peers.with_jitcsde(problem), lambda steps: silent(1, steps)[0]
    return found


def row(problem, ax):
    def ours(rtol=BIAS):
        call = {"paths": PATHS, "seed": 0, "threads": CORES, "rtol": rtol}
        return problem.module.simulate(problem.z0, [problem.end], t0=0, **call).z[:, 0]

    def off(mean):
        return np.abs(mean - problem.truth[0]).max()

    def our_bias(rtol):
        return off(problem.module.moments(problem.z0, [0, problem.end], rtol=rtol).mean[-1])

    require(our_bias(BIAS) < BIAS and is_sample_of(ours(), problem.truth), "magnusgen")
    calls, scales = {"magnusgen": ours}, {"magnusgen": 1}
    for name, (run, mean) in contenders(problem).items():
        run(CORES, 2)  # which compiles it
        steps = fewest_steps(lambda steps, mean=mean: off(mean(steps)))
        paths = max(2**24 // (steps * problem.model.n) // 256, 1) * 256
        if name == "JiTCSDE":
            paths = 8 + int(4 / seconds(partial(run, 8, steps)))
        require(is_sample_of(run(paths, steps), problem.truth, BIAS), name)
        calls[name] = lambda run=run, paths=paths, steps=steps: run(paths, steps)
        scales[name] = PATHS / paths / (CORES if name == "JiTCSDE" else 1)
        ladder = [max(steps // 2, 1), steps, 2 * steps]
        work = [
            seconds(lambda n=n, run=run, paths=paths: run(paths, n)) * scales[name] for n in ladder
        ]
        ax.loglog([min(off(mean(n)), 1) for n in ladder], work, "o-", label=name)
    ladder = [1e-2, 1e-4, 1e-6]
    ax.loglog(
        [max(our_bias(x), 1e-13) for x in ladder],
        [race({0: lambda x=x: ours(x)}, 3)[0] for x in ladder],
        "ko-",
        label="magnusgen",
    )
    ax.axvline(BIAS, color="grey", linestyle=":")
    ax.set(title=problem.name, xlabel="bias of the mean")
    times = {name: time * scales[name] for name, time in race(calls, 3).items()}
    own = times.pop("magnusgen")
    best = min(times, key=times.get)
    return f"a million final states: {problem.name}", own, best, times[best]


def measure():
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.6), sharey=True, layout="constrained")
    rows = list(map(row, PROBLEMS, axes))
    axes[0].set_ylabel("seconds for 1e6 final states")
    axes[1].legend()
    figure.savefig(PICTURE, dpi=100)
    return comparison(rows)
