"""Kicks in every kind of call, against closed forms and scipy."""

import numba
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import magnusgen as mg
from test_multiplicative import assert_mean

t = mg.t
x, when = sp.symbols("x when", real=True)
q = sp.Function("q")(t)


def test_a_kick_to_an_acceleration_changes_the_velocity():
    module = mg.build(mg.equations(sp.Eq(2 * q.diff(t, 2) + 8 * q, 6 * sp.DiracDelta(t - 1))))
    for dt in None, 0.3:
        assert_allclose(
            module.simulate(0, [0, 1, 2], dt=dt).z[0, 1:],
            [[0, 0], [1.5 * np.sin(2), 3 * np.cos(2)]],
            atol=1e-8,
        )


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: mg.equations(q.diff(t) - q * sp.DiracDelta(t - 1)), "DiracDelta.*ambiguous"),
        (
            lambda: mg.equations(q.diff(t) - q**2 * mg.table([1], [1], "impulse", name="hit")),
            "hit.*ambiguous",
        ),
        (lambda: mg.System(0, Q=sp.DiracDelta(t)), "ambiguous"),
        (lambda: mg.System(0, sp.DiracDelta(t) ** 2), "no meaning"),
        (lambda: mg.System(0, sp.DiracDelta(sp.sin(t))), "times cannot be read"),
        (lambda: mg.System(0, sp.DiracDelta(t, 1)), "derivative of a kick"),
        (lambda: mg.equations(q.diff(t) - sp.DiracDelta(t), outputs={"y": q.diff(t)}), "no value"),
    ],
)
def test_a_kick_that_has_no_meaning_is_refused(make, words):
    with pytest.raises(mg.ModelError, match=words):
        make()


@pytest.mark.parametrize(
    "f, times, sizes",
    [
        (sp.DiracDelta(3 - 2 * t), [1.5], [0.5]),
        (t * sp.DiracDelta(sp.Mod(t - 0.25, 1)), [0.25, 1.25, 2.25], [0.25, 1.25, 2.25]),
        (sp.DiracDelta(sp.Mod(2 * t, 4) - 1), [0.5, 2.5], [0.5, 0.5]),
        (sp.Piecewise((sp.DiracDelta(sp.Mod(t, 1)), t < 1.5), (0, True)), [0, 1], [1, 1]),
        (mg.table([2, 0, 2], [1, 5, 3], "impulse").subs(t, t - 0.5), [0.5, 2.5], [5, 4]),
        (mg.table(1, 4, "impulse") + mg.table([], [], "impulse", name="placebo"), [1], [4]),
    ],
)
def test_ways_to_write_kicks(f, times, sizes):
    found = mg.build(mg.System(-t, f)).moments([0], [0, 3]).mean[-1, 0]
    assert_allclose(found, sizes @ np.exp((np.square(times) - 9) / 2), rtol=1e-7)


def test_a_billion_kicks_of_a_periodic_system_in_si_units():
    period = 1e-9
    L = -(0.3 + sp.sin(sp.pi * t / period)) / period
    module = mg.build(mg.System(L, 1e-20 * sp.DiracDelta(sp.Mod(t, period))))
    first, second = np.exp(-0.3 - 2 / np.pi), np.exp(-0.3 + 2 / np.pi)
    trough = 1e-20 * (first + 1) * second / (1 - first * second)
    assert_allclose(module.moments([0], [0, 1e-5, 1]).mean[1:, 0], trough, rtol=1e-5)
    assert_allclose(module.steady([0, 6e-9, 1e-3]).mean[:, 0], trough, rtol=1e-7)
    assert_allclose(module.floquet().exponents.real, -0.3e9)


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_kicks_beside_a_force_keep_the_second_order(origin):
    f = sp.DiracDelta(t - origin) + 2 * sp.DiracDelta(t - when)
    model = mg.System(
        0, f, force=[-(x**2)], states=[x], params={when: 0}, observables={"area": sp.Integral(x, t)}
    )
    kicks = np.array([0.25, 0.5, 0.7109375])
    peak = 1 / (1 + kicks) + 2
    want = np.c_[1 / (1 / peak + 1 - kicks), np.log((1 + kicks) * (1 + peak * (1 - kicks)))]
    errors = []
    for dt in 0.02, 0.01:
        run = mg.build(model).simulate(
            [0], origin + np.array([0, 0.5, 1]), dt=dt, params={when: origin + kicks}
        )
        errors.append(abs(np.c_[run.z[:, -1], run.observables["area"][:, -1]] - want).max())
        assert_allclose(run.z[1, 1], 1 / 1.5, rtol=1e-3)
    assert errors[1] < 3e-4 and errors[0] > 3 * errors[1]


def test_a_long_nonlinear_run_misses_no_kick():
    model = mg.System(
        0, sp.DiracDelta(sp.Mod(t, 7)) + sp.cos(t) / 9, force=[-(x**3) / 50], states=[x]
    )
    want = 0
    for start in 0, 7, 14:
        want = solve_ivp(
            lambda s, z: np.cos(s) / 9 - z**3 / 50,
            (start, min(start + 7, 20)),
            [want + 1],
            rtol=1e-10,
        ).y[0, -1]
    assert_allclose(mg.build(model).simulate([0], [0, 20], dt=0.001).z[0, -1], want, rtol=1e-5)


def test_a_kick_over_a_barrier_stops_a_path_at_once():
    model = mg.System(-1, 5 * sp.DiracDelta(t - 0.33), Q=0.1, states=[x], until=x > 2)
    assert_allclose(mg.build(model).simulate([0], [0, 1], paths=9, dt=0.1, seed=0).hit_time, 0.33)


def test_kicks_beside_multiplicative_noise():
    module = mg.build(mg.System(0, 2 * sp.DiracDelta(t - 1), Q=x / 2, states=[x], sense="ito"))
    square = (np.exp(0.25) + 8) * np.exp(0.25)
    found = module.moments([1], [0, 1, 2])
    assert_allclose(found.mean[:, 0], [1, 1, 3])
    assert_allclose(found.cov[1:, 0, 0], [np.expm1(0.25), square - 9])
    assert_mean(
        module.simulate([1], [0, 2], paths=100_000, seed=0, dt=0.3).z[:, -1, 0] ** 2, square
    )


def test_step_takes_kicks_in_python_and_in_numba():
    module = mg.build(mg.System(-1, 3 * sp.DiracDelta(sp.Mod(t, 1))))
    step, z, p = module.step, np.ones(1), module.parameters()
    assert_allclose(step(z, 0, 1, z, p), 4 / np.e)
    compiled = numba.njit(lambda z, p: step(z, 0.5, 1.0, z, p))
    assert_allclose(compiled(z, p), np.exp(-1) + 3 * np.exp(-0.5))


def test_a_dose_before_the_start_of_a_record_gets_a_warning():
    model = mg.System(-1, mg.table(name="dose", kind="impulse"), states=[x], outputs={"y": x}, R=1)
    doses = {"dose": {"a": ([1], [1]), "b": ([0], [1])}}
    with pytest.warns(mg.AccuracyWarning, match="record 'b'.*t0"):
        mg.build(model).loglike([0], [1, 2, 1, 2], np.zeros(4), record=list("aabb"), signals=doses)
