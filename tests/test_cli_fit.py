"""`magnusgen fit`, on tables as people save them. The model is a regression through the origin."""

import csv
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from magnusgen.cli.data import sheets
from magnusgen.cli.main import main

MODEL = """
import sympy as sp, magnusgen as mg
x, gain = sp.symbols("x gain", real=True)
model = mg.System(
    0, gain * mg.table(name="P_in"), states=[x], outputs={"Température": x}, R=1, params={gain: 1}
)
z0 = [0]
"""
TIMES, Y = np.arange(0, 20, 2.5), np.array([0, 5.25, 9.5, 15.125, 21, 24.5, 30.25, 35.5])
ROWS = [
    ["t", "note", "Température", "P_in"],
    *([f"{a}", "ok", f"{b}", "2"] for a, b in zip(TIMES, Y, strict=True)),
]
GAIN, STDERR = TIMES @ Y / (2 * TIMES @ TIMES), 0.5 / np.linalg.norm(TIMES)


def text(rows=ROWS, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def dated(form):
    dates = (datetime(2024, 2, 3) + timedelta(days=a) for a in TIMES)
    return text(
        [ROWS[0], *([f"{x:{form}}", *row[1:]] for x, row in zip(dates, ROWS[1:], strict=True))]
    )


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL, "utf-8")

    def run(content, *flags):
        (tmp_path / "data.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return main(["fit", "model.py", "data.csv", *flags]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        *[(text().encode(name), []) for name in ("utf-8-sig", "utf-16", "cp1252", "mac-roman")],
        (text(delimiter=";", end="\r\n").replace(".", ","), []),
        (text(delimiter="\t", end="\r"), []),
        (text(delimiter="   "), []),
        (text([[" TIME ", "t2", " température", "p in"], *ROWS[1:]]), []),
        ('The "lab, t, 2024\n\n' + text() + ",,,\n\n", []),
        (text([ROWS[0], *ROWS[:0:-1], ["3", "", "", "NA"], ["4", "", "n/a", "2"]]), []),
        (text().replace("t,note", "days,note"), ["--time", "days"]),
        (dated("%Y-%m-%dT%H:%M:%S+01:00"), ["--time-unit", "d"]),
        (dated("%d.%m.%Y %H:%M"), ["--time-unit", "days"]),
        (dated("%m/%d/%y %I:%M %p"), ["--time-unit", "day", "--dates", "mdy"]),
        (dated("%d %b %Y %H:%M"), ["--time-unit", "d"]),
    ],
    ids=lambda value: "",
)
def test_every_form_gives_the_same_fit(fit, content, flags):
    status, out, errors = fit(content, *flags)
    assert (status, errors) == (0, "")
    line = next(line for line in out.splitlines() if line.startswith("gain"))
    assert np.allclose(np.array(line.split()[1:3], float), [GAIN, STDERR], [1e-5, 1e-3], 0)


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (
            text().replace("9.5", "9.5 K"),
            [],
            "row 4, column 'Température': '9.5 K' is not a number",
        ),
        (text().replace("9.5", "9,5"), [], "row 4 has 5 cells"),
        (text().replace("9.5", '"9,5"'), [], "row 4, column 'Température': '9,5' does not have"),
        (text().replace("9.5", '"9,500"'), [], "'9,500' may have a decimal mark or thousands"),
        (text().replace("\n5.0", "\n"), [], "row 4, column 't': '' gives no time"),
        (text().replace("note", "P_in"), [], "one column of its own named 'P_in'"),
        (text().replace("t,note", "x,note"), [], "choose it with --time"),
        (text(ROWS[:1]), [], "no data below the header"),
        ("", [], "expected one column"),
        (dated("%Y-%m-%d %H:%M"), [], "--time-unit"),
        (dated("%m/%d/%y %H:%M"), ["--time-unit", "d"], "row 2, column 't'.*--dates"),
        (text(), ["--out", "data.csv"], "would be lost"),
    ],
    ids=lambda value: "",
)
def test_what_is_unclear_is_named(fit, content, flags, words):
    status, _, errors = fit(content, *flags)
    assert status == 1 and re.search(words, errors) and errors.count("\n") == 1


def test_a_huge_file_is_refused(fit, monkeypatch):
    monkeypatch.setattr(sheets, "LARGEST", 100)
    assert "thin it out" in fit(text())[2]


def test_estimates_and_states_are_saved(fit, tmp_path):
    assert (
        fit(text(), "--out", "fit.npz", "--plot", "fit.png")[0]
        == fit(text(), "-o", "fit.csv")[0]
        == 0
    )
    with np.load("fit.npz") as saved, open("fit.csv", encoding="utf-8") as file:
        assert np.allclose([saved["estimates"], saved["stderr"]], [[GAIN], [STDERR]], 1e-4)
        assert np.allclose(saved["mean"][:, 0], 2 * GAIN * TIMES)
        last = list(csv.DictReader(file))[-1]
    assert np.allclose([float(last["gain"]), float(last["x"])], [GAIN, 35 * GAIN])
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("line", "flags"), [("t0 = 0", []), ("t0 = 1", ["--t0", "0"])])
def test_a_known_start_may_come_before_the_first_reading(fit, tmp_path, line, flags):
    (tmp_path / "model.py").write_text(MODEL.replace('mg.table(name="P_in")', "2") + line, "utf-8")
    assert fit(text([ROWS[0], *ROWS[2:]]), "-o", "fit.npz", *flags)[0] == 0
    assert np.allclose(np.load("fit.npz")["estimates"], GAIN)
