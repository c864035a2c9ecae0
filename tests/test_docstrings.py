"""What `help()` and an editor tell a user."""

import doctest
import inspect
import re
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp

import magnusgen as mg
from generated import oscillator
from magnusgen.derive.derivation import Derivation
from magnusgen.runtime.results import fits, long_runs, runs
from reference import ROOT

SCREEN = 6 * 80  # characters of a signature
RESULTS = [
    Derivation,
    *(runs.Paths, runs.Moments, runs.Statistics, runs.Estimate),
    *(runs.Transition, runs.FieldTransition),
    *(long_runs.Floquet, long_runs.Steady, long_runs.Correlation, long_runs.Spectrum),
    *(fits.Filtered, fits.Smoothed, fits.Fit),
]


def public():
    """Every function, class and method that a user meets, by name."""
    found = {f"mg.{name}": getattr(mg, name) for name in mg.__all__}
    found |= {f"module.{name}": getattr(oscillator, name) for name in oscillator.__all__}
    found |= {cls.__name__: cls for cls in RESULTS}
    for cls in [mg.System, mg.Field, *RESULTS]:
        for name, method in inspect.getmembers(cls, inspect.isfunction):
            if not name.startswith("_"):
                found[method.__qualname__] = method
    return {name: x for name, x in found.items() if callable(x) and not isinstance(x, sp.Basic)}


PUBLIC = public()
CALLS = [
    name
    for name, x in PUBLIC.items()
    if x not in RESULTS and not (inspect.isclass(x) and issubclass(x, Exception))
]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    assert "\nExamples\n--------\n" in text
    example = doctest.DocTestParser().get_doctest(text, dict(mg=mg, np=np, sp=sp), name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", CALLS)
def test_its_signature_is_short_and_each_argument_is_described(name):
    signature = inspect.signature(PUBLIC[name])
    assert len(str(signature)) < SCREEN
    headings = re.findall(r"(?m)^([\w*, ]+?)(?: : .*)?\n    ", inspect.getdoc(PUBLIC[name]))
    described = set(re.findall(r"\w+", " ".join(headings)))
    assert set(signature.parameters) - {"self"} <= described


def test_a_type_checker_knows_a_built_module(tmp_path):
    program = tmp_path / "user.py"
    program.write_text(
        "import magnusgen as mg\n"
        "module = mg.build(mg.System(-1))\n"
        "reveal_type(module.simulate([1], [0, 1], paths=3))\n"
        "module.moments([1], [0, 1], pahts=3)\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", program]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert "runs.Paths" in report
    assert 'Unexpected keyword argument "pahts"' in report
