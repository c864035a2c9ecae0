"""The time to a first result, in whole processes from the interpreter's start."""

import tempfile
from functools import partial

import numpy as np

from baseline import COMMIT, in_baseline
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
STEP = """
import numpy as np, magnusgen as mg, oscillator
module = mg.build(oscillator.model)
module.step(np.ones(2), 0.0, 0.1, np.zeros(2), module.parameters())
"""
STAGES = [
    ("for scale: importing sympy, numba and scipy", "import sympy, numba, scipy.linalg"),
    ("with an empty cache", RUN.format("oscillator", None)),
    ("then the first fixed `dt`", RUN.format("oscillator", 0.01)),
    ("then the first field", RUN.format("sheared_field", None)),
    ("then the first `step`", STEP),
    ("`step` in a later process", STEP),
    ("a cached model", RUN.format("oscillator", None)),
    ("a further model", RUN.format("rotating_langevin", None)),
    ("a chain of 200 states", CHAIN),
    ("generating a dense 6×6 of mixed functions", DENSE),
]


def one_round(run):
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(partial(run, code, MAGNUSGEN_CACHE=cache)) for _, code in STAGES]


def measure():
    releases = in_new_process, in_baseline
    for run in releases:
        run("import magnusgen.emit.writing, oscillator")  # Installing writes bytecode too.
    now, before = np.median([[one_round(run) for run in releases] for _ in range(3)], 0)
    rows = [
        [label, f"{own:.1f} s", f"{other:.1f} s", f"{own / other:.2f}"]
        for (label, _), own, other in zip(STAGES, now, before, strict=True)
    ]
    return table(["first result", "magnusgen", f"at {COMMIT}", "share"], rows)
