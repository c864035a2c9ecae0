"""Large systems, large ensembles and long paths."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import magnusgen as mg
from problems import OSCILLATOR, chain
from timing import CORES, comparison, in_new_process, race, require

FAR_MEAN = """
import magnusgen as mg
print(mg.build(mg.System(0, Q=1)).statistics([1e8], [0, 1], paths={}, seed=0).cov[1, 0, 0])
print(next(int(x.split()[1]) for x in open("/proc/self/status") if "VmHWM" in x) / 1024)
"""


def chain_row(n):
    problem, steps, paths = chain(n), 4, 2**23 // n
    times = np.linspace(0, problem.end, steps + 1)
    step, random = problem.module.transition(0, times[1]), np.random.Generator(np.random.SFC64(0))
    factor, z = np.linalg.cholesky(step.cov), np.ones((paths, n))

    def in_numpy(part):
        return part @ step.S.T + random.standard_normal(part.shape) @ factor.T

    def ours():
        """The time includes the transitions, of one fixed step each."""
        call = {"paths": paths, "seed": 0, "threads": CORES, "dt": 1e-3}
        return problem.module.simulate(problem.z0, 1e-3 * np.arange(steps + 1), **call)

    taken = race(
        {
            "all": ours,
            "whole": lambda: in_numpy(z),
            "blocks": lambda: [in_numpy(z[i : i + 512]) for i in range(0, paths, 512)],
        },
        3,
    )
    its = min(taken["whole"], taken["blocks"])
    return (
        f"a path and step: chain of {n}",
        taken["all"] / steps / paths,
        "numpy's products and draws",
        its / paths,
    )


def measure():
    module, z0, shape = OSCILLATOR.module, OSCILLATOR.z0, (250_000, 201, 2)

    def fill():
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(lambda part: part.fill(1.0), np.array_split(np.empty(shape), CORES)))

    kept = race(
        {
            "ours": lambda: module.simulate(
                z0, np.linspace(0, 5, 201), paths=shape[0], threads=CORES
            ),
            "fill": fill,
        }
    )
    rows = [chain_row(n) for n in (50, 100, 200, 400)]
    rows.append(
        ("`simulate`, keeping 0.8 GB", kept["ours"], "filling as much fresh memory", kept["fill"])
    )
    times, steady = np.linspace(0, 1e4, 10**6), mg.build(mg.System([[0, 1], [-1, -1]], C=np.eye(2)))
    for name, each in [("the oscillator", module), ("a constant system", steady)]:
        taken = race(
            {
                count: lambda each=each, count=count: each.simulate(
                    z0, times, paths=count, threads=CORES
                )
                for count in (1, 128)
            },
            3,
        )
        rows.append(
            (f"one path of 1e6 outputs, {name}", taken[1], "ours for 128 paths", taken[128])
        )
    _, (_, small), (variance, large) = (
        map(float, in_new_process(FAR_MEAN.format(10**k)).split()) for k in (1, 6, 9)
    )
    require(abs(variance - 1) < 5 * np.sqrt(2e-9), "magnusgen")
    return (
        f"{comparison(rows)}\n\n`statistics` takes {small:.0f} MB for 1e6 paths, "
        f"and {large:.0f} MB for 1e9. "
        f"With a mean of 1e8 standard deviations, their variance is off by {abs(variance - 1):.0e}."
    )
