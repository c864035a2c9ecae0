"""The cost of one path and step, with every step an output."""

from concurrent.futures import ThreadPoolExecutor

import diffrax
import numba
import numpy as np

import peers
from magnusgen.runtime.native.arrays import aligned_zeros
from magnusgen.runtime.paths import random
from magnusgen.runtime.paths.layout import BLOCK, ROW_STRIDE
from magnusgen.runtime.paths.systems import normals
from problems import PROBLEMS, is_sample_of
from timing import CORES, comparison, race, require


@numba.njit(nogil=True)
def draw_only(address, generators, out, blocks, steps):
    for block in range(blocks):
        random.seed_generators(generators, np.uint64(0), block * BLOCK, BLOCK)
        for _ in range(steps):
            normals.draw_normals(address, generators, out, len(out), BLOCK)


def generator_alone(paths, steps, n):
    def work(_):
        out = aligned_zeros(n * ROW_STRIDE).reshape(n, -1)
        draw_only(
            normals.normals_kernel(False),
            aligned_zeros(4 * BLOCK),
            out,
            paths // BLOCK // CORES,
            steps,
        )

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(work, range(CORES)))


def rows(problem):
    steps, n = problem.steps, problem.model.n
    paths, times = 2**29 // (n * steps) // 1024 * 1024, np.linspace(0, problem.end, steps + 1)
    counts = {
        "ours": paths,
        "one thread": paths,
        "alone": paths,
        "diffrax": paths // 32,
        "numba": paths // 4,
    }
    others = {
        "diffrax": peers.with_diffrax(problem, diffrax.Euler()),
        "numba": peers.by_hand(problem),
    }

    def ours(threads):
        return problem.module.statistics(problem.z0, times, paths=paths, seed=0, threads=threads)

    calls = {name: lambda name=name: others[name](counts[name], steps) for name in others}
    for name, call in calls.items():
        require(is_sample_of(call(), problem.euler_moments(steps)), name)
    found, (mean, cov) = ours(CORES), problem.truth
    require((np.abs(found.mean[-1] - mean) < 5 * found.stderr[-1]).all(), "magnusgen")
    require(np.allclose(found.std[-1] ** 2, np.diag(cov), 5 * np.sqrt(2 / paths), 0), "magnusgen")
    calls |= {"ours": lambda: ours(CORES), "one thread": lambda: ours(1)}
    times_taken = race(calls | {"alone": lambda: generator_alone(paths, steps, n)}, 3)
    cost = {name: time / counts[name] / steps for name, time in times_taken.items()}
    names = {
        "diffrax": "diffrax",
        "numba": "numba by hand",
        "one thread": "ours on one thread",
        "alone": "ours, drawing its normals alone",
    }
    return [
        (f"a path and step: {problem.name}", cost["ours"], peer, cost[key])
        for key, peer in names.items()
    ]


def measure():
    return comparison(row for problem in PROBLEMS for row in rows(problem))
