"""The cost of one path and step, with every step an output."""

import os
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
from timing import CORES, duration, in_new_process, race, ratio, require, seconds, table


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


def row(problem):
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
    first = {name: seconds(call) for name, call in calls.items()}
    for name, call in calls.items():
        require(is_sample_of(call(), problem.euler_moments(steps)), name)
    found, (mean, cov) = ours(CORES), problem.truth
    require((np.abs(found.mean[-1] - mean) < 5 * found.stderr[-1]).all(), "magnusgen")
    require(np.allclose(found.std[-1] ** 2, np.diag(cov), 5 * np.sqrt(2 / paths), 0), "magnusgen")
    calls |= {"ours": lambda: ours(CORES), "one thread": lambda: ours(1)}
    times_taken = race(calls | {"alone": lambda: generator_alone(paths, steps, n)})
    cost = {name: time / counts[name] / steps for name, time in times_taken.items()}
    ratios = [
        ratio(cost[name] / cost["ours"]) for name in ("diffrax", "numba", "alone", "one thread")
    ]
    compiling = ", ".join(f"{max(first[name] - times_taken[name], 0):.1f} s" for name in others)
    return [problem.name, duration(cost["ours"]), *ratios, compiling]


def native():
    head = [
        "system",
        "a path and step",
        "diffrax Euler",
        "numba by hand",
        "our Gaussians alone",
        "one thread",
        "compiling diffrax, numba",
    ]
    return table(head, map(row, PROBLEMS))


def avx2():
    """The same in a process whose compilers are held to AVX2."""
    return in_new_process(
        "import throughput; print(throughput.native())",
        NUMBA_CPU_NAME="haswell",
        NUMBA_CPU_FEATURES="+avx,+avx2,+fma,+bmi,+bmi2",
        XLA_FLAGS=f"{os.environ['XLA_FLAGS']} --xla_cpu_max_isa=AVX2",
    ).strip()
