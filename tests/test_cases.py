"""Systems with known answers, many of them modelled on faults of other solvers."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import magnusgen as mg
from reference import assert_moments, assert_sampled

CASES = json.loads((Path(__file__).parent / "data" / "cases.json").read_text())


def run(case):
    params = case.get("params", {})
    names = {name: sp.Symbol(name, real=True) for name in params} | {"t": mg.t}
    parts = {key: sp.Matrix(sp.sympify(case[key], locals=names)) for key in "LfCQ" if key in case}
    module = mg.build(mg.System(**parts, params=params))
    call = {
        "z0": case["z0"],
        "times": case["times"],
        "params": case.get("override"),
        "dt": case.get("dt"),
    }
    return module.simulate(**call, paths=20_000, seed=1), module.moments(**call)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case):
    if "raises" in case:
        with pytest.raises(tuple(getattr(mg, name) for name in case["raises"])):
            run(case)
        return
    paths, moments = run(case)
    mean, cov = np.array(case["mean"]), np.array(case["cov"])
    assert_moments(moments, mean, cov)
    assert_sampled(paths.z[:, -1], mean, cov)
    assert paths.t.tolist() == case["times"]
