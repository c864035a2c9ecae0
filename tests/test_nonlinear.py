"""Forces, observables and first passage."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.special import erfcx

import magnusgen as mg
import optical_trap
from reference import SIGMAS, fitted_order

t = mg.t
x, v, a = sp.symbols("x v a", real=True)


def assert_fraction(found, expected, paths):
    assert abs(found - expected) < SIGMAS * np.sqrt(expected * (1 - expected) / paths)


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


@pytest.mark.parametrize(
    "parts", [{"f": 1, "until": x >= 1}, {"until": x > 1 - t}], ids=["drift", "moving barrier"]
)
def test_first_passage_follows_the_inverse_gaussian_law(parts):
    module = mg.build(mg.System(0, Q=1, states=[x], **parts))
    call = {"paths": 10**6, "seed": 0, "dt": 0.05}
    run = module.simulate([0], [0, 0.5, 1], **call)
    summed = module.statistics([0], [0, 0.5, 1], **call)
    stopped = np.isfinite(run.hit_time)
    assert stopped.mean() == pytest.approx(0.6681, rel=0.005)
    for time in (0.12, 0.33, 1):  # not only at the ends of steps
        assert_fraction((run.hit_time <= time).mean(), stats.invgauss.cdf(time, 1), len(stopped))
    np.testing.assert_allclose(summed.survival, (run.hit_time[:, None] > run.t).mean(0))
    barrier = 1 if "f" in parts else 1 - run.hit_time[stopped]
    np.testing.assert_allclose(run.z[stopped, -1, 0], barrier, atol=1e-12)


def test_the_mean_first_passage_time_of_an_ornstein_uhlenbeck_process():
    module = mg.build(mg.System(-1, C=1, states=[x], until=x >= 1))
    times = module.simulate([0], [0, 100], paths=200_000, seed=0, dt=0.01).hit_time
    exact = quad(lambda s: np.sqrt(np.pi / 2) * erfcx(-s / np.sqrt(2)), 0, 1)[0]
    assert abs(times.mean() - exact) < SIGMAS * stats.sem(times)


def test_two_barriers_and_an_integral_that_stops_with_the_path():
    model = mg.System(
        0, Q=1, states=[x], until=sp.Abs(x) >= 1, observables={"clock": sp.Integral(1, t)}
    )
    run = mg.build(model).simulate([0.5], [0, 30], paths=200_000, seed=0, dt=0.05)
    assert_fraction((run.z[:, -1, 0] > 0).mean(), 0.75, run.paths)
    assert abs(run.hit_time.mean() - 0.75) < SIGMAS * stats.sem(run.hit_time)
    np.testing.assert_allclose(run.observables["clock"][:, -1], run.hit_time)


def test_a_barrier_that_noise_does_not_drive():
    module = mg.build(mg.System([[0, 1], [0, 0]], states=[x, v], until=x >= 1))
    run = module.simulate([[0, 3], [2, 0], [0, -1]], [0, 1], dt=0.1)
    assert run.hit_time == pytest.approx([1 / 3, 0, np.inf])
    assert run.z[:, -1, 0] == pytest.approx([1, 2, -1])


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


def test_a_barrier_may_be_written_through_any_function():
    module = mg.build(mg.System(0, 1, Q=1, states=[x], until=sp.exp(x) >= sp.E))
    run = module.statistics([0], [0, 1], paths=10**6, seed=0, dt=0.05)
    assert 1 - run.survival[-1] == pytest.approx(0.6681, rel=0.005)
    module = mg.build(mg.System(0, Q=1, states=[x], until=x**2 >= 1))
    times = module.simulate([0], [0, 30], paths=400_000, seed=0, dt=0.05).hit_time
    assert abs(times.mean() - 1) < SIGMAS * stats.sem(times)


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
