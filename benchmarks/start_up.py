"""The time to a first result, in whole processes from the interpreter's start."""

import statistics
import tempfile
from functools import partial

from timing import in_new_process, seconds, table

RUN = """
import magnusgen as mg, {} as example
mg.build(example.model).simulate(example.z0, example.times, paths=1000, dt={})
"""
DENSE = """
import magnusgen as mg, sympy as sp
kinds = [sp.sin, sp.exp, sp.tanh, sp.erf, sp.Abs, sp.cos, sp.atan, lambda x: sp.besselj(0, x)]
def entry(i, j):
    return kinds[(6 * i + j) % 8]((i - j + 0.5) * mg.t / 7) * kinds[(i + 3 * j) % 8](mg.t / (1 + j))
mg.build(mg.System(sp.Matrix(6, 6, entry), Q=sp.eye(6)))
"""
CHAIN = """
import problems
chain = problems.chain(200)
chain.module.simulate(chain.z0, [0, 0.01])
"""
STAGES = [
    ("for scale: importing sympy, numba and scipy", "import sympy, numba, scipy.linalg"),
    ("with an empty cache", RUN.format("oscillator", None)),
    ("a further model", RUN.format("rotating_langevin", None)),
    ("a cached model", RUN.format("oscillator", None)),
    ("a chain of 200 states", CHAIN),
    ("the first fixed `dt`", RUN.format("oscillator", 0.01)),
    ("the first field", RUN.format("sheared_field", None)),
    ("generating a dense 6×6 of mixed functions", DENSE),
]


def one_round():
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(partial(in_new_process, x, MAGNUSGEN_CACHE=cache)) for _, x in STAGES]


def measure():
    in_new_process("import magnusgen.emit.writing, oscillator")  # Installing writes bytecode too.
    rows = [
        [
            label,
            f"{statistics.median(times):.1f} s",
            f"{min(times):.1f} to {max(times):.1f} s",
        ]
        for (label, _), *times in zip(STAGES, *(one_round() for _ in range(3)), strict=True)
    ]
    return table(["first result", "median", "range"], rows)
