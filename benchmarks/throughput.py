"""The cost of one path and step, with every step an output."""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import diffrax
import numba
import numpy as np
from magnusgen.runtime.sampling import lanes, random

import peers
from magnusgen.runtime import abi
from problems import OSCILLATOR, PROBLEMS, is_sample_of
from timing import CORES, duration, in_new_process, judged, race, require, seconds, table

LANES = abi.LANES


@numba.njit(nogil=True)
def draw_only(streams, out, blocks, steps, pairs):
    for block in range(blocks):
        random.start_streams(streams, np.uint64(0), block * LANES, LANES)
        for _ in range(steps):
            random.draw(streams, out, pairs, LANES)


def generator_alone(paths, steps, n):
    def work(_):
        draw_only(lanes.aligned(4), lanes.aligned(n), paths // LANES // CORES, steps, n // 2)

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
        judged(cost[name] / cost["ours"], least)
        for name, least in [("diffrax", 20), ("numba", 3), ("alone", 0.75), ("one thread", 1.8)]
    ]
    compiling = ", ".join(f"{max(first[name] - times_taken[name], 0):.1f} s" for name in others)
    return [problem.name, duration(cost["ours"]), *ratios, compiling]


def vector_share():
    """Of the arithmetic in each hot loop's assembly, how much is on the widest registers."""
    model, found = OSCILLATOR.module._MODEL, []
    kernels = {"Gaussians": (draw_only, draw_only.signatures[0])}
    kernels |= {
        name: (model.routine[name].dispatcher, abi.ROUTINES[name])
        for name in ("advance", "accumulate")
    }
    for name, (dispatcher, signature) in kernels.items():
        fresh = numba.njit(
            signature, **{k: v for k, v in dispatcher.targetoptions.items() if k != "nopython"}
        )(dispatcher.py_func)
        packed = re.findall(r"vf\w+pd\s.*%([yz])mm|fmla\s+(v)\d+\.2d", fresh.inspect_asm(signature))
        require(packed, f"the vectoriser, on {name},")
        bits = 512 if ("z", "") in packed else 256 if ("y", "") in packed else 128
        found.append(f"{name} {len(packed)} ({bits}-bit)")
    return f"Packed fused multiply-adds in the oscillator's assembly: {', '.join(found)}."


def native():
    head = [
        "system",
        "a path and step",
        "diffrax Euler (20×)",
        "numba by hand (3×)",
        "our Gaussians alone (0.75×)",
        "one thread (1.8×)",
        "compiling diffrax, numba",
    ]
    return f"{table(head, map(row, PROBLEMS))}\n\n{vector_share()}"


def avx2():
    """The same in a process whose compilers are held to AVX2."""
    return in_new_process(
        "import throughput; print(throughput.native())",
        NUMBA_CPU_NAME="haswell",
        NUMBA_CPU_FEATURES="+avx,+avx2,+fma,+bmi,+bmi2",
        XLA_FLAGS=f"{os.environ['XLA_FLAGS']} --xla_cpu_max_isa=AVX2",
    ).strip()
