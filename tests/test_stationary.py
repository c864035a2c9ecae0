"""The steady law, correlations, spectra, and runs of many periods."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal
from scipy.integrate import simpson

import magnusgen as mg
from reference import SIGMAS, assert_moments, assert_sampled, solved

t = mg.t
a, depth, drive = sp.symbols("a depth drive", real=True)
TRAP = mg.System([[0, 1], [-4 * (1 + sp.cos(5 * t) / 2), -1]], f=[0, sp.sin(5 * t)], Q=[0, 1])


@pytest.fixture(scope="module")
def flickering():
    wave, values = sp.cos(drive * t), {a: 0.7, depth: 0.5, drive: 3}
    return mg.build(mg.System(-a, f=wave, QQT=1 + depth * wave, params=values))


def law(times, drive=3.0):
    c, s = np.cos(drive * times), np.sin(drive * times)
    mean = (0.7 * c + drive * s) / (0.49 + drive**2)
    return mean, 1 / 1.4 + 0.5 * (1.4 * c + drive * s) / (1.96 + drive**2)


def test_the_periodic_law_for_each_drive(flickering):
    times, drives = np.array([0, 0.4, -1, 1000.3]), np.array([3, 0.2, 50])
    found = flickering.steady(times, params={drive: drives})
    mean, variance = law(times, drives[:, None])
    assert_allclose(found.mean[..., 0], mean, atol=1e-7)
    assert_allclose(found.cov[..., 0, 0], variance, rtol=1e-7)
    assert_allclose(flickering.steady().t[[0, -1]], [0, 2 * np.pi / 3])


def test_a_run_can_start_in_it(flickering):
    times = np.array([0.4, 0.5])
    mean, variance = law(times)
    assert_allclose(flickering.moments("steady", times).cov[:, 0, 0], variance, rtol=1e-7)
    z = flickering.simulate("steady", times, paths=200_000, seed=0).z
    assert_sampled(z[:, 0], mean[:1], variance[:1, None])
    sampled = flickering.statistics("steady", times, paths=200_000, seed=0)
    assert_allclose(sampled.cov[:, 0, 0], variance, rtol=SIGMAS * np.sqrt(2 / len(z)))


def test_a_hundred_million_periods(flickering):
    found = flickering.moments([5], [0, end := 2e8 + 0.25])
    assert_allclose([found.mean[-1, 0], found.cov[-1, 0, 0]], law(end), rtol=1e-6)
    assert "squaring" in found.kernels
    z = flickering.simulate([5], [0, end], paths=50_000, seed=1).z[:, -1]
    assert_sampled(z, np.array(law(end)[:1]), np.array([law(end)[1:]]))


def test_many_periods_with_no_decay():
    turn = sp.rot_axis3(t)[:2, :2]
    system = mg.System([[0, 0.3], [-0.3, 0]], QQT=sp.eye(2)).transform(turn)
    found = mg.build(system).moments([1, 0], [0, end := 1e7])
    assert_moments(found, np.array([np.cos(1.3 * end), -np.sin(1.3 * end)]), end * np.eye(2))


def test_a_switch_ends_the_period_there():
    module = mg.build(mg.System(0, f=sp.cos(t) ** 2 * sp.Heaviside(1e6 - t)))
    assert_allclose(module.moments([0], [0, 3e6]).mean[-1], 5e5 + np.sin(2e6) / 4, rtol=1e-10)


def test_tones_that_are_nearly_equal_still_beat():
    module = mg.build(mg.System(0, f=sp.cos(t) - sp.cos(1.0000001 * t)))
    expected = np.sin(3e4) - np.sin(1.0000001 * 3e4) / 1.0000001
    assert_allclose(module.moments([0], [0, 3e4]).mean[-1], expected, atol=1e-7)


@pytest.mark.parametrize(
    "system",
    [
        TRAP,
        mg.System([[0, 1], [-2 - sp.sign(sp.sin(2 * t)), -1.5]], f=[0, sp.cos(3 * t)], Q=[0, 1]),
    ],
)
def test_the_law_is_where_a_long_run_ends(system):
    edges = np.append(np.arange(49) * np.pi / 2, 24 * np.pi + 0.3)
    assert_moments(mg.build(system).steady([0.3]), *solved(system, [0, 0], edges))


def test_a_constant_system():
    module = mg.build(mg.System([[0, 1], [-4, -0.5]], f=[0, 2], Q=[0, 1]))
    assert_allclose(module.steady().mean, [[0.5, 0]], atol=1e-12)
    assert_allclose(module.steady().cov[0], np.diag([0.25, 1]), atol=1e-12)
    later = linalg.expm(0.7 * np.array([[0, 1], [-4, -0.5]])) @ np.diag([0.25, 1])
    assert_allclose(module.correlation([0.7, -0.7]).cov, [later, later.T], atol=1e-9)


def test_a_constant_system_of_many_states():
    drift = np.eye(12, k=1) * 3 - np.diag(np.geomspace(1, 1e4, 12))
    found = mg.build(mg.System(drift, QQT=np.eye(12))).steady().cov[0]
    assert_allclose(drift @ found + found @ drift.T, -np.eye(12), atol=1e-12)


@pytest.mark.parametrize("pump", [0, 0.5])
def test_a_resonator_of_high_quality_in_si_units(pump):
    """A pump at twice the resonance squeezes one quadrature and swells the other."""
    w, mass, heat = 2 * np.pi * 1e6, 1e-15, 4e-21
    rate = w / 1e9
    spring = w**2 * (1 + (2e-9 * pump * sp.cos(2 * w * t) if pump else 0))
    system = mg.System([[0, 1], [-spring, -rate]], Q=[0, np.sqrt(2 * rate * heat / mass)])
    module = mg.build(system)
    variance = module.steady().cov[:, 0, 0] * mass * w**2 / heat
    assert_allclose([variance.min(), variance.max()], [1 / (1 + pump), 1 / (1 - pump)], rtol=1e-5)
    peak = 2 * heat / (mass * w**2 * rate) * (1 / (1 + pump) ** 2 + 1 / (1 - pump) ** 2)
    assert_allclose(module.psd([1e6]).density[0, 0, 0], peak, rtol=1e-4)


@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (sp.Rational(1, 10) + sp.cos(t), "unstable: a mode grows at the rate 0.1"),
        (sp.cos(t), "does not decay"),
        (0, "does not decay"),
        (-1 - t**2, "no period"),
        (-3 + sp.cos(t) + sp.cos(sp.sqrt(2) * t), "no period"),
    ],
)
def test_what_settles_into_no_law_is_refused(drift, cause):
    module = mg.build(mg.System(drift, Q=1))
    for call in (module.steady, lambda: module.psd([1]), lambda: module.moments("steady", [0, 1])):
        with pytest.raises((mg.IntegrationError, mg.ModelError), match=cause):
            call()


def test_correlation_at_a_time_and_over_a_period(flickering):
    lags = np.array([0, 0.5, 3])
    decay = np.exp(-0.7 * lags)
    assert_allclose(flickering.correlation(lags, 0.4).cov[:, 0, 0], law(0.4)[1] * decay, rtol=1e-6)
    earlier = flickering.correlation(-lags, 0.4).cov[:, 0, 0]
    assert_allclose(earlier, law(0.4 - lags)[1] * decay, rtol=1e-6)
    assert_allclose(flickering.correlation(lags).cov[:, 0, 0], decay / 1.4, rtol=1e-6)


def test_the_mean_correlation_of_a_trap_is_that_of_its_paths():
    module, phases = mg.build(TRAP), np.arange(8) * np.pi / 20
    z = module.simulate("steady", np.arange(20) * np.pi / 20, paths=100_000, seed=2).z
    z = z - z.mean(0)
    products = np.einsum("pti,ptj->pij", z[:, 11:19], z[:, :8]) / len(phases)
    error = products.mean(0) - module.correlation([11 * np.pi / 20]).cov[0]
    assert (np.abs(error) < SIGMAS * products.std(0) / np.sqrt(len(z))).all()


def test_the_spectrum_is_one_sided_and_in_cycles(flickering):
    f = np.array([0, 0.01, 0.3, 40, 1e6])
    expected = 2 / (0.49 + (2 * np.pi * f) ** 2)
    assert_allclose(flickering.psd(f).density[:, 0, 0], expected, rtol=1e-6)


def test_a_rotating_frame_splits_the_line():
    module = mg.build(
        mg.System(sp.diag(-1, -3), QQT=sp.eye(2)).transform(sp.rot_axis3(9 * t)[:2, :2])
    )
    f = np.linspace(0, 4, 9)
    lines = [0.5 / (r**2 + (2 * np.pi * f + shift) ** 2) for r in (1, 3) for shift in (-9, 9)]
    assert_allclose(module.psd(f).density[:, 0, 0], sum(lines), rtol=1e-6)


def test_cross_spectra_are_what_welch_s_method_estimates():
    module = mg.build(TRAP)
    z = module.simulate("steady", np.arange(4096) / 32, paths=400, seed=0).z
    z = z - module.steady(np.arange(4096) / 32).mean
    for i, j in ((0, 0), (0, 1)):
        f, sampled = signal.csd(z[..., i], z[..., j], fs=32, nperseg=4096, detrend=False)
        exact = module.psd(f[20:160]).density[:, i, j]
        bands = (sampled[:, 20:160] - exact).reshape(400, 7, 20).mean(2)
        assert (np.abs(bands.mean(0)) < SIGMAS * bands.std(0) / np.sqrt(400)).all()


@pytest.mark.parametrize("wave", [sp.cos(5 * t), sp.sign(sp.cos(5 * t))])
def test_the_spectrum_s_integral_is_the_mean_variance(wave):
    system = mg.System([[0, 1], [-4 - 2 * wave, -1]], Q=[0, 1])
    module, f = mg.build(system), np.sinh(np.linspace(0, 7, 1401))
    variance = module.steady(np.arange(200) * np.pi / 500).cov[:, 0, 0].mean()
    assert_allclose(integrate.simpson(module.psd(f).density[:, 0, 0].real, x=f), variance, 1e-6)


def test_results_are_labelled_and_drawn(flickering, tmp_path):
    sweep = {a: [0.5, 2.0]}
    spectrum = flickering.psd([0.1, 1, 10], params=sweep)
    for found in (spectrum, flickering.steady(params=sweep), flickering.correlation([0, 1])):
        found.to_xarray().to_netcdf(tmp_path / "found.nc")
        assert found.plot().lines and "system" in repr(found) and found.params["drive"] == 3
    assert spectrum.plot().get_yscale() == "log"
    assert spectrum.to_xarray().density_real.dims == ("sweep", "f", "state", "other_state")


@pytest.mark.parametrize("period", [1, 0.1, 3e-7, 49])
@pytest.mark.parametrize("phase", [0, 0.3])
def test_the_bursts_of_a_covariance_that_jumps_each_period(period, phase):
    """The correlation is exp(−|lag|) times the mean of C, in units of the period."""
    variance = 2 - sp.frac(t / a + depth) / 2
    module = mg.build(mg.System(-1 / a, C=variance, params={a: 1, depth: 0}))
    params, f = {a: period, depth: phase}, np.array([0, 0.3, 5])
    density = module.psd(f / period, params=params).density[:, 0, 0].real
    assert_allclose(density / period, 7 / (1 + (2 * np.pi * f) ** 2), 1e-6)
    found = module.correlation([0, 0.4 * period], params=params).cov[:, 0, 0]
    assert_allclose(found, 1.75 * np.exp([0, -0.4]), 1e-6)
    expected = 2 - (0.2 + phase) / 2
    assert_allclose(module.steady([0.2 * period], params=params).cov, expected, 1e-6)
    assert_allclose(module.moments(0, [0, 100.2 * period], params=params).cov[-1], expected, 1e-6)


def test_a_slow_drive_does_not_keep_a_constant_trap_from_its_spectrum():
    mass, drag, k, kT = 1.1e-15, 9.4e-9, 1e-5, 4.1e-21  # a bead in water, on a stage at 16 Hz
    drift = [[0, 1], [-k / mass, -drag / mass]]
    push = drag / mass * 1e-6 * sp.cos(32 * sp.pi * t)
    bead = mg.build(mg.System(drift, [0, push], Q=[0, np.sqrt(2 * drag * kT) / mass]))
    f = np.array([10, 100, 1e3])
    w = 2 * np.pi * f
    expected = 4 * drag * kT / ((k - mass * w**2) ** 2 + (drag * w) ** 2)
    assert_allclose(bead.psd(f).density[:, 0, 0].real, expected, 1e-6)
    assert_allclose(bead.correlation([0]).cov[0, 0, 0], kT / k, 1e-6)


def test_a_swept_frequency_may_start_at_zero_in_si_units():
    module = mg.build(mg.System(-1e6 * (1 + sp.cos(drive * t) / 2), Q=1, params={drive: 1e6}))
    f, params = np.array([0, 1e5]), {drive: [0, 1e6]}
    found = module.psd(f, params=params).density[0, :, 0, 0].real
    assert_allclose(found, 2 / (1.5e6**2 + (2 * np.pi * f) ** 2), 1e-6)
    assert_allclose(module.floquet(params=params).exponents[:, 0], [-1.5e6, -1e6], 1e-6)


@pytest.mark.parametrize("wave", [(-1) ** sp.floor(t), -((-1.0) ** sp.ceiling(t))], ids=str)
def test_a_square_wave_written_as_a_power_has_a_period(wave):
    assert_allclose(mg.build(mg.System(-1, wave)).steady([0]).mean[0, 0], -np.tanh(0.5), 1e-7)


def test_a_start_in_params_is_refused_beside_a_named_one():
    u = sp.Symbol("u", real=True)
    module = mg.build(mg.System(-1, Q=1, states=[u], outputs={"y": u}, R=1))
    with pytest.raises(ValueError, match="start of 'u', and z0='steady'"):
        module.moments("steady", [0, 1], params={"u": 3})
    with pytest.raises(ValueError, match="start of 'u', and z0='diffuse'"):
        module.loglike("diffuse", [0], [1], params={u: 3})


def test_a_tone_too_fast_for_floats_is_blamed_on_its_phase():
    tone = sp.sin(2e6 * np.pi * t) * sp.Heaviside(t - 1e-3)
    with pytest.raises(mg.IntegrationError, match="cycles.*phase"):
        mg.build(mg.System(-1e-3, tone)).moments([0], [0, 10])


@pytest.mark.parametrize("depth", [0, 0.5])
@pytest.mark.parametrize(
    "push",
    [sp.log(mg.t), 1 / (mg.t - 1), sp.sin(1e9 * sp.sqrt(2) * mg.t), mg.table([5, 6], [1, 2])],
)
def test_fluctuations_do_not_look_at_the_forcing(depth, push):
    module = mg.build(mg.System(-1 + depth * sp.cos(mg.t), push, C=1))
    # The correlation is exp(−τ) I₀(2·depth·sin(τ/2)), once it is averaged over the period.
    lags = np.linspace(0, 40, 4001)
    correlation = np.exp(-lags) * np.i0(2 * depth * np.sin(lags / 2))
    assert_allclose(module.correlation([1.0]).cov[0], correlation[100], rtol=1e-7)
    assert_allclose(module.psd([0]).density[0], 4 * simpson(correlation, x=lags), rtol=1e-7)
    assert_allclose(module.floquet().exponents, -1, rtol=1e-7)
