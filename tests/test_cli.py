"""The command line."""

import csv
import json
import os
import re
import sys

import numpy as np
import pytest

import magnusgen as mg
import oscillator
from magnusgen.cli.main import main
from reference import ROOT, run_python, start_python

OSCILLATOR = ROOT / "examples" / "oscillator.py"
DECAY = (
    "import magnusgen as mg\nsystem = mg.System(-1, name='décroissance')\nz0, times = [1], [0, 1]\n"
)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def command(*words, fails=False):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, errors = capsys.readouterr()
        assert bool(status) == fails and errors.count("\n") == fails, errors
        return errors if fails else out

    return command


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_every_example_works_with_every_command(command, tmp_path, path):
    assert "Noise covariance" in command("show", path)
    assert r"\Omega_1" in command("show", path, "--latex")
    command("generate", path, "-o", "out.py")
    assert "20 paths" in command("run", path, "--paths", 20, "--out", "r.npz", "--plot", "r.png")
    assert len(np.load("r.npz")["z"]) == 20 and (tmp_path / "r.png").read_bytes().startswith(
        b"\x89PNG"
    )
    if path.stem in ("kramers", "spinodal", "heston", "noisy_frequency"):
        assert "force" in command("converge", path, fails=True)
    else:
        assert "slope" in command("converge", path, "--steps", 64)


def test_converge_fits_the_orders(command, tmp_path):
    slopes = re.search(r"slope(.*)", command("converge", OSCILLATOR, "--plot", "c.png"))[1].split()
    assert list(map(float, slopes)) == pytest.approx([1, 2, 4, 6], abs=0.15)
    assert (tmp_path / "c.png").stat().st_size


def test_check_tells_fresh_from_stale(command, tmp_path):
    generate = ["generate", OSCILLATOR, "-o", "out.py", "--exponential", "2,2"]
    assert "missing" in command(*generate, "--check", fails=True) and not list(tmp_path.iterdir())
    command(*generate)
    assert "up to date" in command(*generate, "--check")
    assert "out of date" in command(*generate, "--order", 2, "--check", fails=True)


def test_run_records_what_it_did(command):
    flags = [
        "--z0",
        "-1e-1,2",
        "--times",
        "0:1:3",
        "--seed",
        5,
        "--dt",
        0.1,
        "-p",
        "gamma=3",
        "--paths",
        "1e1",
    ]
    command("run", OSCILLATOR, *flags, "--out", "deep/r.npz")
    command("run", OSCILLATOR, *flags, "--out", "r.csv")
    direct = mg.build(oscillator.model).simulate(
        [-0.1, 2], [0, 0.5, 1], paths=10, seed=5, dt=0.1, params={"gamma": 3}
    )
    saved = np.load("deep/r.npz")
    assert (
        np.array_equal(saved["z"], direct.z)
        and saved["seed"] == 5
        and saved["version"] == mg.__version__
    )
    assert json.loads(saved["params"].item()) == {"gamma": 3, "omega": 1}
    assert np.array_equal(
        np.loadtxt("r.csv", delimiter=",", skiprows=1)[:, 2:], direct.z.reshape(-1, 2)
    )


def test_names_stay_text_in_a_csv_and_a_picture(command, tmp_path):
    states = ["=1+1", 'a,"b\n$\\bad$', "t "]
    (tmp_path / "m.py").write_text(
        f"import magnusgen as mg, sympy as sp\nmodel = mg.System(-sp.eye(3), states={states})"
    )
    command("run", "m.py", "--z0", 1, "--times", 0, 1, "--out", "r.csv", "--plot", "r.svg")
    with open("r.csv", newline="") as file:
        assert next(csv.reader(file)) == ["path", "t", "'=1+1", *states[1:]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_from_any_editor(command, tmp_path, encoding):
    (tmp_path / "my model.py").write_text(DECAY, encoding, newline="\r\n")
    assert re.search(r"(?s)décroissance.*0\.367879", command("run", "my model.py"))


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        (None, [], "m.py is not a file"),
        ("x = 1", [], "defines no model"),
        ("x = 1\ny = (", [], "m.py:2: SyntaxError"),
        ("def f():\n    return 1 / 0\nf()", [], "m.py:2: ZeroDivisionError"),
        ("import magnusgen as mg\nmg.System([1, 2])", [], "m.py:2: ModelError: L has shape"),
        (DECAY + "other = mg.System(-2)", [], "several models"),
        (DECAY, ["--model", "sistem"], "did you mean 'system'"),
        (DECAY + "del z0", [], "--z0"),
        (DECAY, ["-p", "k=1"], "unknown parameter 'k'"),
        (DECAY, ["-p", "k"], "NAME=NUMBER"),
        (DECAY, ["--times", "0:1"], "START:STOP:COUNT"),
        (DECAY, ["--out", "r.txt"], ".npz"),
        (DECAY, ["--out", "m.py/r.npz"], "cannot write"),
        (DECAY, ["--plot", "r.doc"], ".png"),
        (DECAY, ["--order", "3"], "order must be"),
        (DECAY, ["--bogus"], "--bogus"),
    ],
)
def test_mistakes_give_one_line(command, tmp_path, source, flags, message):
    if source:
        (tmp_path / "m.py").write_text(source, "utf-8")
    assert message in command("run", "m.py", *flags, fails=True)


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_nothing_heavy(flag):
    code = f"""
        import atexit, runpy, sys
        atexit.register(lambda: print({{"numpy", "sympy", "numba"}} & set(sys.modules)))
        sys.argv[1:] = [{flag!r}]
        runpy.run_module("magnusgen")
    """
    output = run_python(code)
    assert "magnusgen" in output and output.endswith("set()\n")


def test_stability_and_spectra_are_saved_as_tables(command, tmp_path):
    trap = ROOT / "examples" / "paul_trap.py"
    assert "largest growth rate -0.005" in command("stability", trap)
    command("stability", trap, "-p", "q=0.9,1", "a=0,0.01", "--out", "s.csv", "--plot", "s.png")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [(row["q"], row["stable"]) for row in rows[::2]] == [("0.9", "True"), ("1.0", "False")]
    command("spectrum", trap, "-p", "q=0", "a=1", "--out", "f.npz", "--plot", "f.png")
    saved = np.load(tmp_path / "f.npz")
    (f, x, _), names = saved["table"].T, list(saved["columns"])
    response = np.abs(np.pi**2 - (2 * np.pi * f) ** 2 + 0.02j * np.pi * f) ** -2
    assert names == ["f", "x", "x_dot"] and np.allclose(x, 2e-4 * response, 1e-6, 0)
    assert abs(f[x.argmax()] - 0.5) < 1e-4
    assert "unstable at q = 1" in command("spectrum", trap, "-p", "q=0.3,1", fails=True)


def test_a_result_is_kept_if_its_file_cannot_be_replaced(command, tmp_path, monkeypatch):
    replace = os.replace

    def refuse(source, target):
        if str(target).endswith("open.csv"):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse)
    said = command("run", OSCILLATOR, "--paths", 2, "--out", "open.csv", fails=True)
    assert "open-2.csv" in said and len((tmp_path / "open-2.csv").read_text().splitlines()) == 403


def test_a_run_starts_at_t0(command, tmp_path):
    (tmp_path / "decay.py").write_text(DECAY + "t0 = -2\n", "utf-8")
    for flags, start in (([], -2), (["--t0", -1], -1)):
        command("run", "decay.py", "--paths", 1, "-o", "r.npz", *flags)
        assert np.allclose(np.load("r.npz")["z"].ravel(), np.exp([start, start - 1]))


def test_help_prints_in_a_code_page_without_accents():
    code = "from magnusgen.cli.main import main; main(['run', '--help'])"
    assert "degrees" in run_python(code, PYTHONIOENCODING="cp1251")


def test_numba_switched_off_is_named():
    code = f"from magnusgen.cli.main import main; main(['run', {str(OSCILLATOR)!r}])"
    _, said = start_python(code, NUMBA_DISABLE_JIT=1).communicate()
    assert "unset NUMBA_DISABLE_JIT" in said and said.count("\n") == 1
