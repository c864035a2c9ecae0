"""The time to a first result, in whole processes from the interpreter's start."""

import re
import tempfile
from functools import partial
from pathlib import Path

from timing import in_new_process, seconds, table

UNIT = """
import numba, numpy as np, sympy
numba.njit(lambda a: (np.sin(a) * a).sum() + np.sort(a)[0])(np.ones(3))
"""
RUN = """
import magnusgen as mg, {} as example
mg.build(example.model).simulate(example.z0, example.times, paths=1000, dt={})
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
README = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
README_CODE = "".join(re.findall(r"(?s)```python\n(.*?)```", README))

# Each list starts from an empty cache.
ROUNDS = [
    [
        ("for scale: importing sympy and numba, and compiling one small kernel", UNIT),
        ("generating a small model, and `simulate`", RUN.format("oscillator", None)),
        ("then `step`", STEP),
        ("then a field", RUN.format("sheared_field", None)),
        ("then a chain of 200 states", CHAIN),
        ("then a fixed `dt`", RUN.format("oscillator", 0.01)),
        ("then a further model", RUN.format("rotating_langevin", None)),
        ("a cached model", RUN.format("oscillator", None)),
    ],
    [("the README's code, from an empty cache", README_CODE)],
    [
        ("`magnusgen warm`", "from magnusgen.cli.main import main; main(['warm'])"),
        ("then the README's code", README_CODE),
    ],
]


def timed(stages):
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(partial(in_new_process, code, MAGNUSGEN_CACHE=cache)) for _, code in stages]


def measure():
    in_new_process("import magnusgen.emit.writing, oscillator")  # Installing writes bytecode too.
    times = [x for stages in ROUNDS for x in timed(stages)]
    labels = [label for stages in ROUNDS for label, _ in stages]
    return table(
        ["first result", "time"],
        [[label, f"{x:.1f} s"] for label, x in zip(labels, times, strict=True)],
    )
