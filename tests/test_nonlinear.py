"""Forces and observables."""

import re
import tracemalloc

import numpy as np
import pytest
import sympy as sp
from scipy import stats
from scipy.integrate import quad, solve_ivp

import magnusgen as mg
import optical_trap
from reference import SIGMAS, fitted_order

t = mg.t
x, v, a = sp.symbols("x v a", real=True)


def test_the_force_is_of_second_order_without_noise():
    module = mg.build(mg.System([[0, 1], [-1 - t, -1]], force=[0, sp.cos(t) - x**3], states=[x, v]))

    def slope(s, z):
        return [z[1], -(1 + s) * z[0] - z[1] + np.cos(s) - z[0] ** 3]

    exact, counts = solve_ivp(slope, (0, 2), [1, 0], rtol=1e-12, atol=1e-14).y[:, -1], [40, 80, 160]
    errors = [
        np.abs(module.simulate([1, 0], [0, 2], dt=2 / n).z[0, -1] - exact).max() for n in counts
    ]
    assert fitted_order(counts, errors) == pytest.approx(2, abs=0.15)


def test_the_force_is_of_weak_second_order():
    """A step is linear here, so unit kicks give its stationary variance with no sampling."""
    module = mg.build(mg.System(-1, Q=1, force=[-2 * x], states=[x]))
    counts = [40, 80, 160]
    errors = []
    for count in counts:
        s, kick = (
            module.step(z, 0.0, 1 / count, 1 - z, module.parameters())[0]
            for z in (np.ones(1), np.zeros(1))
        )
        errors.append(abs(kick**2 / (1 - s**2) - 1 / 6))
    assert fitted_order(counts, errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("inertial", [False, True])
def test_a_double_well_reaches_boltzmanns_law(inertial):
    if inertial:
        model = mg.System([[0, 1], [0, -1]], Q=[0, 1], force=[0, x - x**3], states=[x, v])
    else:
        model = mg.System(0, Q=1, force=[x - x**3], states=[x])
    moments = [quad(lambda s, p: s**p * np.exp(s**2 - s**4 / 2), -6, 6, (p,))[0] for p in (0, 2)]
    run = mg.build(model).statistics(
        np.zeros(model.n), [0, *range(15, 41, 5)], paths=300_000, seed=0, dt=0.05
    )
    assert run.cov[1:, 0, 0].mean() == pytest.approx(moments[1] / moments[0], rel=0.005)


@pytest.mark.parametrize(("force", "mean"), [(300, 0.15), (300 - 500 * x, 0.12)])
def test_a_stiff_linear_part_keeps_the_stationary_mean(force, mean):
    module = mg.build(mg.System(-2000, C=1e-4, force=[force], states=[x]))
    run = module.statistics([0], [0, 3], paths=100_000, seed=0, dt=0.1)  # Euler's limit is 0.001.
    assert abs(run.mean[-1, 0] - mean) < SIGMAS * run.stderr[-1, 0]


def test_a_force_that_jumps_in_time_ends_a_step():
    module = mg.build(
        mg.System(
            0,
            force=[x * sp.Heaviside(t - a) * sp.Heaviside(a + 0.001 - t)],
            states=[x],
            params={a: 0.33},
        )
    )
    run = module.simulate([1], [0, 1], dt=0.1, params={a: [0.33, 0.5, 2]})
    assert run.z[:, -1, 0] == pytest.approx(np.exp([0.001, 0.001, 0]), rel=1e-9)


def test_a_path_that_blows_up_raises():
    module = mg.build(mg.System(0, Q=0.01, force=[x**2], states=[x]))
    for call in (module.simulate, module.statistics):
        with pytest.raises(mg.IntegrationError, match=r"blew up.*t = 1\.\d.*shorten dt"):
            call([1], [0, 2], paths=10, dt=0.01)


@pytest.mark.parametrize(
    "extra", [{"force": [-(x**3)]}, {"until": x > 1}, {"observables": {"area": sp.Integral(x, t)}}]
)
def test_a_step_is_required(extra):
    module = mg.build(mg.System(-1, Q=1, states=[x], **extra))
    with pytest.raises(ValueError, match="needs a dt"):
        module.simulate([0], [0, 1])
    if "observables" not in extra:
        for call in (lambda: module.moments([0], [0, 1], dt=0.1), lambda: module.transition(0, 1)):
            with pytest.raises(mg.ModelError, match="not Gaussian"):
                call()


def test_observables_at_outputs_need_no_step():
    module = mg.build(
        mg.System(-1, Q=1, states=[x], observables={"energy": a * x**2 + t}, params={a: 2})
    )
    call = {"z0": [1], "times": [0, 1, 2], "paths": 1000, "seed": 0}
    run, summed = module.simulate(**call), module.statistics(**call).observables["energy"]
    expected = 2 * run.z[..., 0] ** 2 + run.t
    np.testing.assert_allclose(run.observables["energy"], expected)
    np.testing.assert_allclose(summed.mean, expected.mean(0))
    np.testing.assert_allclose(summed.stderr, stats.sem(expected))


def test_an_observable_outside_its_domain_raises():
    module = mg.build(mg.System(-1, Q=1, states=[x], observables={"level": sp.log(x)}))
    with pytest.raises(mg.IntegrationError, match="level.*t = 5"):
        module.statistics([1], [0, 5], paths=100, seed=0)


def test_path_integrals_are_of_second_order():
    module = mg.build(mg.System(-1, states=[x], observables={"area": sp.Integral(t * x, t)}))
    areas = [module.simulate([1], [0, 1], dt=1 / n).observables["area"][0, -1] for n in (10, 40)]
    assert fitted_order([10, 40], np.abs(np.array(areas) - 1 + 2 / np.e)) == pytest.approx(
        2, abs=0.15
    )


def test_jarzynskis_equality():
    trap = optical_trap
    run = mg.build(trap.model).statistics(
        trap.z0, trap.times, paths=400_000, seed=0, cov0=trap.cov0, dt=trap.dt
    )
    average = run.observables["exp(-work)"]
    assert abs(average.mean[-1] - np.sqrt(trap.K0 / trap.K1)) < SIGMAS * average.stderr[-1] < 0.003


def test_seeds_and_sweeps_hold_past_linear():
    model = mg.System(
        -1,
        Q=1,
        force=[a * sp.sin(x)],
        states=[x],
        params={a: 1},
        until=x > a,
        observables={"area": sp.Integral(x, t)},
    )
    module, call = mg.build(model), {"z0": [0], "times": [0, 1, 2], "seed": 4, "dt": 0.02}
    whole, values = module.simulate(**call, paths=30_000), np.tile([1, 1, 0.5], 100)
    swept = module.simulate(**call, params={a: values})
    few = module.simulate(**call, paths=300, threads=1)
    for run, rows in [(few, np.arange(300)), (swept, np.flatnonzero(values == 1))]:
        assert np.array_equal(run.z[rows], whole.z[rows])
        assert np.array_equal(run.hit_time[rows], whole.hit_time[rows])
        assert np.array_equal(run.observables["area"][rows], whole.observables["area"][rows])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"L": 0, "force": [-1000 * sp.tanh(x)]}, "unstable"),
        ({"L": -1000, "until": x > 1}, "until"),
    ],
)
def test_a_step_too_long_for_the_force_or_the_barrier_is_doubted(parts, message):
    module = mg.build(mg.System(**parts, Q=1, states=[x]))
    with pytest.warns(mg.AccuracyWarning, match=message):
        module.statistics([0], [0, 1], paths=1000, seed=0, dt=0.1)
    module.statistics([0], [0, 1], paths=1000, seed=0, dt=5e-4)  # A warning would fail the test.


@pytest.mark.parametrize(
    ("parts", "end", "variance"),
    [
        ({"L": 0, "Q": 0.1, "force": [-100 * sp.sin(x)], "states": [x]}, 20, 5e-5),
        ({"L": sp.diag(0, -1000), "Q": [0, 1000], "force": [v, 0], "states": [x, v]}, 1, 1),
    ],
    ids=["stiff", "fast noisy input"],
)
def test_the_warning_names_a_step_that_will_do(parts, end, variance):
    module = mg.build(mg.System(**parts))
    call = {"z0": 0, "times": [0, end], "paths": 2000, "seed": 0}
    with pytest.warns(mg.AccuracyWarning, match="'x'") as warned:
        module.statistics(**call, dt=0.1)
    dt = float(re.search(r"dt=([\d.e-]+)", str(warned[0].message))[1])
    found = module.statistics(**call, dt=dt).cov[-1, 0, 0]
    assert found == pytest.approx(variance, rel=SIGMAS * np.sqrt(2 / 2000))


def test_one_bad_value_in_a_sweep_and_a_fast_integrand_are_doubted():
    module = mg.build(mg.System(0, Q=1, force=[-a * sp.sin(x)], states=[x], params={a: 1}))
    with pytest.warns(mg.AccuracyWarning, match="force"):
        module.simulate([0], [0, 20], params={a: [*np.linspace(0, 1, 500), 30]}, seed=0, dt=0.1)
    module = mg.build(mg.System(-1000, C=1, states=[x], observables={"sum": sp.Integral(x, t)}))
    with pytest.warns(mg.AccuracyWarning, match="integrand"):
        module.simulate([0], [0, 1], paths=100, seed=0, dt=0.1)


@pytest.mark.parametrize("origin", [0, 1.7e9])
@pytest.mark.parametrize("shape", ["table", "bell", "arch"])
def test_a_short_pulse_in_a_force_or_an_integrand_cuts_the_steps(shape, origin):
    u = (t - (origin + 0.512)) / 1e-3
    pulse = {
        "table": mg.table(origin + np.array([0, 0.5003, 0.5013, 1]), [0, 1000, 0, 0], "step"),
        "bell": sp.exp(-(u**2)) * 1e3 / np.sqrt(np.pi),
        "arch": sp.Max(0, 1 - u**2) * 750,
    }[shape]
    model = mg.System(
        0, states=[x], force=[pulse * sp.cos(x) ** 2], observables={"area": sp.Integral(pulse, t)}
    )
    run = mg.build(model).simulate([0], origin + np.array([0, 0.5, 1]), dt=0.01)
    assert run.z[0, -1, 0] == pytest.approx(np.pi / 4, rel=0.03)
    assert run.observables["area"][0, -1] == pytest.approx(
        1, rel=1e-3 if shape == "table" else 0.02
    )


@pytest.mark.parametrize("drive", [0, sp.cos(t)], ids=["constant", "driven"])
def test_a_path_is_the_same_alone_in_a_block_and_in_a_sweep(drive):
    model = mg.System(
        -a,
        f=drive,
        Q=1,
        force=[-sp.sin(x)],
        states=[x],
        params={a: 1},
        until=x**2 > (7 if drive else 5),
        observables={"area": sp.Integral(x, t), "wave": sp.cos(a * x)},
    )
    module = mg.build(model)
    call = {"z0": [0], "times": [0, 3, 70, 700], "seed": 1, "dt": 0.01, "cov0": 0.1}
    block = module.simulate(**call, paths=40)
    assert 0 < np.isfinite(block.hit_time).sum() < 40
    for run, rows in [
        (module.simulate(**call, paths=3), slice(3)),
        (module.simulate(**call, params={a: np.tile([1, 2], 20)}), slice(0, 40, 2)),
    ]:
        assert np.array_equal(run.z[rows], block.z[rows])
        assert np.array_equal(run.hit_time[rows], block.hit_time[rows])
        for name, values in run.observables.items():
            assert np.array_equal(values[rows], block.observables[name][rows])


def test_a_long_driven_walk_is_right_and_takes_flat_memory():
    push = sp.cos(t) + sp.Heaviside(t - 2000.123)
    module = mg.build(mg.System(-1, f=push, force=[1], states=[x]))
    times, peaks = np.array([0, 100, 1500, 2001, 3000]), []
    for dt in (1, 0.004, 0.001):
        tracemalloc.start()
        z = module.simulate([1.5], times, dt=dt).z[0, :, 0]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        exact = 1 + (np.cos(times) + np.sin(times)) / 2 - np.expm1(np.minimum(2000.123 - times, 0))
        np.testing.assert_allclose(z, exact, rtol=0, atol=1e-7)
    assert peaks[2] < 1.5 * peaks[1]
