"""Generated modules as files."""

import importlib
import inspect
import os
import runpy
import subprocess
import sys

import pytest
import sympy as sp

import magnusgen as mg
import oscillator
from reference import ROOT, run_python

COMMITTED = sorted(path.stem for path in (ROOT / "generated").glob("*.py"))
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("name", COMMITTED)
def test_committed_modules_are_fresh(name, tmp_path):
    written = mg.generate(importlib.import_module(name).model, tmp_path / "fresh.py")
    assert written.read_bytes() == (ROOT / "generated" / f"{name}.py").read_bytes(), (
        "run `make refresh`"
    )


def test_output_does_not_depend_on_the_hash_seed(tmp_path):
    code = f"""
        import magnusgen as mg
        for name in {EXAMPLES}:
            print(ascii(mg.generate(__import__(name).model, "out.py").read_bytes()))
    """
    assert run_python(code, tmp_path, PYTHONHASHSEED=1) == run_python(
        code, tmp_path, PYTHONHASHSEED=2
    )


def test_output_passes_ruff(tmp_path):
    for name in EXAMPLES:
        for i, options in enumerate(
            [{}, {"order": 6}, {"method": "euler"}, {"integrals": "quadrature"}]
        ):
            model = importlib.import_module(name).model
            has_eulers_step = isinstance(model, mg.Field) or getattr(model, "sense", "") is None
            if has_eulers_step or "method" not in options:
                mg.generate(model, tmp_path / f"{name}{i}.py", **options)
    for rules in ([], ["--select", "E,F,W,I,B"]):
        assert not subprocess.run(
            [sys.executable, "-m", "ruff", "check", "--isolated", *rules, tmp_path]
        ).returncode


def test_a_foreign_file_is_not_overwritten_unasked(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("precious = 1\n")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        mg.generate(oscillator.model, path)
    assert path.read_text() == "precious = 1\n"
    assert "format 4" in mg.generate(oscillator.model, path, overwrite=True).read_text()


def test_a_failed_write_leaves_the_old_module(tmp_path, monkeypatch):
    path = mg.generate(oscillator.model, tmp_path / "model.py")
    before = path.read_bytes()

    def fail(*paths):
        raise OSError("disk full")

    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(OSError, match="disk full"):
        mg.generate(oscillator.model, path, order=2)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_newer_format_is_refused(tmp_path):
    path = mg.generate(oscillator.model, tmp_path / "model.py")
    with pytest.raises(ImportError, match="format 99.*upgrade"):
        exec(path.read_text().replace("require_format(4)", "require_format(99)"), {})


def test_importing_a_generated_module_loads_neither_sympy_nor_jinja2():
    code = """
        import sys
        from generated import oscillator, sheared_field
        oscillator.simulate([1, 1], [0, 1])
        print({"sympy", "jinja2", "matplotlib"} & set(sys.modules))
    """
    assert run_python(code).strip() == "set()"


def test_generated_functions_have_signatures_and_docstrings():
    module = mg.build(oscillator.model)
    assert all(getattr(module, name).__doc__ for name in module.__all__)
    assert inspect.signature(module.simulate).parameters["rtol"].default == 1e-8


def test_text_with_spaces_stays_whole_in_a_long_fact(tmp_path):
    names = [f"a  state whose name is long, number {i}" for i in range(3)]
    states = [sp.Symbol(name, nonnegative=True) for name in names]
    model = mg.System(-sp.eye(3), states=states, force=[sp.sqrt(x) for x in states])
    facts = runpy.run_path(mg.generate(model, tmp_path / "long.py"))["_MODEL"]
    assert list(facts.assumptions) == list(facts.states) == names
