"""Measured signals."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import hull_white
import magnusgen as mg
from reference import SIGMAS

KNOTS, VALUES = [0, 0.3, 0.3001, 0.3002, 1, 2], [1, 0, 500, 0, 2, 1]
AREAS = {
    "linear": np.trapezoid(VALUES, KNOTS),
    "step": np.diff(KNOTS) @ VALUES[:-1],
    "cubic": CubicSpline(KNOTS, VALUES).integrate(0, 2),
}


@pytest.mark.parametrize("kind", AREAS)
@pytest.mark.parametrize("dt", [None, 0.7])
def test_knots_are_break_points(kind, dt):
    module = mg.build(mg.System(0, mg.table(KNOTS, VALUES, kind)))
    assert module.transition(0, 2, dt=dt).b[0] == pytest.approx(AREAS[kind], rel=1e-8)


def test_tables_in_the_drift_and_in_c():
    rate, heat = mg.table([0, 1, 2], [1, 3, 2]), mg.table([0, 0.5, 2], [1, 2, 1.5])
    found = mg.build(mg.System(-rate, C=heat)).moments([1], [0, 2])
    assert found.mean[-1, 0] == pytest.approx(np.exp(-4.5), rel=1e-8)
    assert found.cov[-1, 0, 0] == pytest.approx(1.5 - np.exp(-9), rel=1e-8)


def test_a_bond_price_under_tabulated_volatility():
    run = mg.build(hull_white.model).statistics(
        hull_white.z0, [0, 10], paths=400_000, seed=0, dt=0.05
    )
    price = run.observables["discount"]
    assert abs(price.mean[-1] - hull_white.bond_price(10)) < SIGMAS * price.stderr[-1]


def test_a_million_points_stay_out_of_the_source(tmp_path):
    times = np.linspace(0, 1, 10**6)
    values = np.random.default_rng(0).uniform(size=times.size)
    path = mg.generate(mg.System(-mg.table(times, values), C=1), tmp_path / "measured.py")
    assert path.stat().st_size < 10_000
    found = runpy.run_path(str(path))["transition"](0, 1).S[0, 0]
    assert found == pytest.approx(np.exp(-np.trapezoid(values, times)), rel=1e-8)
    next(tmp_path.glob("*.npy")).write_bytes(b"")
    with pytest.raises(ImportError, match="missing or damaged"):
        runpy.run_path(str(path))


def test_tables_that_differ_only_in_values_are_different_models():
    areas = [
        mg.build(mg.System(0, mg.table([0, 1], [0, top]))).transition(0, 1).b[0] for top in (2, 4)
    ]
    assert areas == pytest.approx([1, 2])


def test_a_run_outside_the_table_is_refused_by_its_name():
    frame = pd.DataFrame({"time": [0.0, 1.0], "voltage": [1.0, 2.0]}, index=[7, 3])
    module = mg.build(mg.System(-1, mg.table(frame["time"], frame["voltage"])))
    with pytest.raises(ValueError, match=r"'voltage' covers only \[0, 1\]"):
        module.simulate([0], [0, 1.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), r"times\[2\] = 1.0 follows"),
        (([0, 1], [1, np.nan]), r"values\[1\] is nan"),
        (([0, 1, 2], [1, 2]), "one length"),
        (([0, 1], [1, 2], "quintic"), "kind"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(mg.ModelError, match=f"'probe'.*{message}"):
        mg.table(*arguments, name="probe")
