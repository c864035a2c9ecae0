"""Arguments as users bring them: labelled, repeated, narrow, or of the wrong kind."""

import numba
import numpy as np
import pandas as pd
import pytest
import sympy as sp
import xarray

import magnusgen as mg
from reference import SIGMAS, assert_sampled, run_python

x, y, k = sp.symbols("x y k", real=True)
NAMES = ["y", "x"]  # the model's, in the other order


@pytest.fixture(scope="module")
def module():
    return mg.build(mg.System(sp.diag(-k, 0), states=[x, y], params={k: 0}))


@pytest.mark.parametrize(
    "z0",
    [
        {"y": 2, x: 1},
        pd.Series([2.0, 1.0], NAMES),
        pd.Series([1.0, 2.0]),
        pd.DataFrame([[2, 1]], columns=NAMES),
        xarray.DataArray([2, 1], {"state": NAMES}),
    ],
    ids=lambda z0: type(z0).__name__,
)
def test_a_start_is_read_by_name(module, z0):
    assert module.moments(z0, [0, 1]).mean.ravel().tolist() == [1, 2, 1, 2]


def test_other_labelled_arguments_are_read_by_name(module):
    cov0 = pd.DataFrame(np.diag([2.0, 1.0]), NAMES, NAMES)
    found = module.moments(0, [0, 1], cov0=cov0, params=pd.DataFrame({"k": [0, 1]}))
    np.testing.assert_allclose(found.cov[:, -1].diagonal(0, 1, 2), [[1, 2], [np.exp(-2), 2]])
    model = mg.System(-cov0, f={"y": 3}, Q=pd.Series([5, 4], NAMES), states=[x, y])
    assert (model.L, list(model.f), list(model.Q)) == (sp.diag(-1.0, -2.0), [0, 3], [4, 5])
    assert list(module.step(pd.Series([2, 1], NAMES), 0, 1, [0, 0], {"k": 0})) == [1, 2]
    u = sp.Function("u")(x, y)
    still = mg.build(mg.Field(u, 0, C=0, grid={x: (1, 2), y: (1, 2)}))
    start = xarray.DataArray([[0, 1], [2, 3]], dims=NAMES)
    np.testing.assert_allclose(still.moments(start, [0, 1]).mean[-1], [[0, 2], [1, 3]], atol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z0": {"x": 1}}, "'y' 0 times"),
        ({"z0": pd.Series({"x": 1, "yy": 2})}, "did you mean 'y'"),
        ({"times": [2, 1, 0]}, "backward"),
        ({"times": pd.date_range("2020", periods=3)}, "seconds or days"),
        ({"times": pd.to_timedelta([0, 1], "s")}, "seconds or days"),
    ],
)
def test_the_cause_of_a_refusal_is_named(module, arguments, message):
    with pytest.raises(ValueError, match=message):
        module.moments(**{"z0": 0, "times": [0, 1], **arguments})


def test_noise_of_another_kind_is_named():
    with pytest.raises(mg.ModelError, match="multiplicative"):
        mg.System(0, Q=x, states=[x])
    with pytest.raises(TypeError, match="C, the variance"):
        mg.Field(sp.Function("w")(x), 0, Q=1, grid={x: (1, 8)})


def test_a_repeated_time_repeats_its_output():
    model = mg.System(-1, C=1, states=[x], observables={"square": x**2}, until=x > 1)
    module, call = mg.build(model), {"paths": 30, "seed": 0, "dt": 0.1}
    (once, summed), (twice, again) = (
        (module.simulate([0], times, **call), module.statistics([0], times, **call))
        for times in ([0, 1, 2], [0, 0, 1, 1, 2])
    )
    places = [0, 0, 1, 1, 2]
    assert np.array_equal(twice.z, once.z[:, places]) and list(twice.t) == places
    assert np.array_equal(twice.observables["square"], once.observables["square"][:, places])
    assert np.array_equal(again.cov, summed.cov[places])
    assert np.array_equal(again.survival, summed.survival[places])


def test_narrow_and_big_endian_floats():
    euler = mg.build(mg.System(np.array([[-1]], ">f4"), name=np.str_("trap")), method="euler")
    for times, dt in [([0, 1], np.float32(0.02)), (np.linspace(0, 1, 11, dtype=">f4"), 0.02)]:
        assert euler.moments([1], times, dt=dt).mean[-1, 0] == pytest.approx(0.98**50, rel=1e-12)
    kick = np.array([[0.1**2 / 2], [0.1], [1]], np.float32)
    module = mg.build(mg.System(sp.zeros(3), QQT=kick @ kick.T))
    z = module.simulate(0, [0, 1], paths=100_000, seed=0, cov0=kick @ kick.T).z[:, -1]
    assert_sampled(z, np.zeros(3), 2.0 * kick @ kick.T)


def test_a_generator_continues_a_run():
    module, rng, z = mg.build(mg.System(0, Q=1)), np.random.default_rng(0), np.zeros((10**5, 1))
    for start in range(10):
        z = module.simulate(z, [start, start + 1], seed=rng).z[:, -1]
    assert z.var() == pytest.approx(10, rel=SIGMAS * np.sqrt(2 / len(z)))


def test_step_checks_what_it_is_given():
    module = mg.build(mg.System(-k * mg.table([0, 9], [1, 1]), params={k: 1}))
    step, p, one = module.step, module.parameters(k=2), np.ones(1)
    p[1:] = 1e9  # where the table's length is
    for call in (step, numba.njit(lambda *given: step(*given))):
        assert call(one, 0, 1, one, p.astype(int)[::-1].copy()[::-1]) == pytest.approx(np.exp(-2))
    for wrong in [
        (one, 0, 1, one, p[:, None]),
        (one[None], 0, 1, one, p),
        (1j * one, 0, 1, one, p),
    ]:
        with pytest.raises(ValueError, match="step takes|real number"):
            step(*wrong)


def test_a_cached_loop_keeps_its_own_field(tmp_path):
    (tmp_path / "loop.py").write_text(
        "import os, numba, numpy as np, sympy as sp, magnusgen as mg\n"
        "x = sp.Symbol('x'); w = sp.Function('w')(x)\n"
        "for rate in os.environ['RATES']:\n"
        "    field = mg.build(mg.Field(w, -int(rate) * w, C=1, grid={x: (1, 4)}))\n"
        "step = field.step\n"
        "@numba.njit(cache=True)\n"
        "def loop(z, p): return step(z, 0.0, 1.0, np.zeros(4), p)\n"
        "print(loop(np.ones(4), field.parameters())[0])\n"
    )
    for rates in ("1", "51"):
        assert float(run_python("import loop", tmp_path, RATES=rates)) == pytest.approx(np.exp(-1))
