"""Fields, against closed forms, scipy and their own System."""

from functools import cache

import numba
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import magnusgen as mg
import sheared_field as sheared
from reference import SIGMAS, fitted_order

t = mg.t
x, y, z, a = sp.symbols("x y z a", real=True)
u, w, v = sp.Function("u")(x), sp.Function("w")(x, y), sp.Function("v")(x, y, z)
RING = {x: (2 * np.pi, 8)}
quiet = pytest.mark.filterwarnings("ignore::magnusgen.AccuracyWarning")

FIELDS = {
    "1d": {
        "w": u,
        "L": (1 + t) * u.diff(x, 2) - 3 * u.diff(x) + u.diff(x, 3) / 9 - u.diff(x, 4) / 20,
        "f": sp.cos(4 * x) + t * sp.exp(sp.sin(x)),
        "C": 1 / (1 + mg.k(x) ** 2),
        "grid": RING,
    },
    "2d": {
        "w": w,
        "L": w.diff(x, 2) + sp.sin(t) * w.diff(x, y) + w.diff(y, 2) + sp.sign(t - 0.2) * w.diff(y),
        "f": x * sp.Heaviside(t - 0.1),
        "C": (1 + t) / (3 + mg.k(x) * mg.k(y) / 9 + mg.k(x) ** 2),
        "grid": {x: (5, 4), y: (7, 6)},
    },
    "3d": {
        "w": v,
        "L": v.diff(x, 2) + v.diff(y, 2) + sp.exp(-t) * v.diff(z, 2) - v + v.diff(x, y, z),
        "C": 0.3,
        "grid": {x: (3, 2), y: (4, 4), z: (5, 3)},
    },
}
each_field = pytest.mark.parametrize("name", FIELDS)


def start(field):
    return np.random.default_rng(0).normal(size=field.shape)


def spectra(fields, dimensions):
    return np.fft.fftn(fields, axes=range(-dimensions, 0), norm="forward")


@each_field
@pytest.mark.parametrize("space", ["fd2", "spectral"])
def test_the_fourier_route_agrees_with_the_system(name, space):
    field = mg.Field(**FIELDS[name], space=space)
    z0, n = start(field), np.prod(field.shape)
    found = mg.build(field).moments(z0, [0, 0.5])
    dense = mg.build(field.to_system()).moments(z0.ravel(), [0, 0.5], rtol=1e-10)
    np.testing.assert_allclose(found.mean[-1].ravel(), dense.mean[-1], atol=1e-8)
    np.testing.assert_allclose(found.std[-1].ravel(), dense.std[-1], rtol=1e-8)
    modes = spectra(np.eye(n).reshape(n, *field.shape), z0.ndim).reshape(n, n)
    variances = np.diag(modes @ dense.cov[-1] @ modes.conj().T).real
    np.testing.assert_allclose(found.spectrum[-1].ravel(), variances, atol=1e-8)


@each_field
def test_every_mode_is_sampled_with_its_variance(name):
    field = mg.Field(**FIELDS[name])
    module, z0, count = mg.build(field), start(field), 40_000
    call = {"z0": z0, "times": [0.1, 0.2, 0.5], "t0": 0, "cov0": "C"}
    run, exact = module.simulate(**call, paths=count, seed=0), module.moments(**call)
    assert (
        run.z.dtype == float
        and (np.abs(run.z.mean(0) - exact.mean) < SIGMAS * exact.std / count**0.5).all()
    )
    sampled = spectra(run.z, z0.ndim).var(0, ddof=1)
    np.testing.assert_allclose(sampled, exact.spectrum, rtol=SIGMAS * np.sqrt(2 / count))
    np.testing.assert_allclose(run.z.var(0), exact.std**2, rtol=SIGMAS * np.sqrt(2 / count))
    summed = module.statistics(**call, paths=count, seed=0)
    np.testing.assert_allclose(summed.spectrum, sampled, rtol=1e-9)
    np.testing.assert_allclose(summed.mean, run.z.mean(0), atol=1e-11)
    assert np.array_equal(module.simulate(**call, paths=11, seed=0, threads=1).z, run.z[:11])


def sheared_rate(time, integrated=False):
    """The three-point and centred stencils' symbol, or its integral from 0."""
    angle = 2 * np.pi * np.fft.fftfreq(15)
    p, q = np.meshgrid(angle, angle, indexing="ij")
    weights = [1 + np.sin(time) ** 2, 2 * np.sin(time), 1]
    if integrated:
        weights = [1.5 * time - np.sin(2 * time) / 4, 2 - 2 * np.cos(time), time]
    parts = [2 * np.cos(p) - 2, -np.sin(p) * np.sin(q), 2 * np.cos(q) - 2]
    return 100 * 0.15**2 * sum(weight * part for weight, part in zip(weights, parts, strict=True))


@cache
def sheared_mean():
    wave = spectra(np.sin(2 * np.pi * np.add.outer(np.arange(15), np.arange(15)) / 15), 2)

    def slope(time, modes):
        return sheared_rate(time).ravel() * modes + np.cos(2 * time) * wave.ravel()

    modes = solve_ivp(slope, (0, 4), np.ones(225, complex), "DOP853", rtol=1e-13, atol=1e-15).y[
        :, -1
    ]
    return np.fft.ifft2(modes.reshape(15, 15), norm="forward").real


def test_the_sheared_field_against_its_closed_form():
    found = mg.build(sheared.model).moments(sheared.z0, [0, 0.3, 4])
    expected = [-0.02 * np.expm1(2 * sheared_rate(time, True)) for time in found.t]
    np.testing.assert_allclose(found.spectrum, expected, rtol=1e-12)
    np.testing.assert_allclose(found.mean[-1], sheared_mean(), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "order", "counts"),
    [
        ({"method": "euler"}, 1, [512, 1024]),
        ({"method": "euler-balanced"}, 1, [512, 1024]),
        ({"forcing": "midpoint", "order": 2}, 2, [64, 128]),
        ({"forcing": "midpoint", "order": 4}, 2, [64, 128]),
        ({"order": 2}, 2, [64, 128]),
        ({"order": 4}, 4, [64, 128]),
        ({"order": 6, "integrals": "quadrature"}, 6, [32, 64]),
        ({"exponential": (1, 1)}, 2, [256, 512]),
    ],
)
def test_fitted_order_in_time(options, order, counts):
    module = mg.build(sheared.model, **options)
    errors = [
        np.abs(module.moments(sheared.z0, [0, 4], dt=4 / n).mean[-1] - sheared_mean()).max()
        for n in counts
    ]
    assert fitted_order(counts, errors) == pytest.approx(order, abs=0.15)


@quiet
def test_eulers_stability_limit():
    module = mg.build(sheared.model, method="euler")

    def growth(h):
        return (
            max(
                np.abs(module.transition(s, s + h, dt=h).S.flat[1:]).max()
                for s in np.linspace(0, 4, 52)
            )
            - 1
        )

    assert brentq(growth, 0.02, 0.1, xtol=1e-6) == pytest.approx(0.0744, abs=1e-4)


def test_an_unstable_euler_step_is_doubted_and_cannot_be_balanced():
    with pytest.warns(mg.AccuracyWarning, match="outside its scheme's range"):
        mg.build(sheared.model, method="euler").moments(sheared.z0, [0, 4], dt=0.1)
    with pytest.raises(mg.IntegrationError, match="indefinite"):
        mg.build(sheared.model, method="euler-balanced").simulate(sheared.z0, [0, 4], dt=0.1)


@pytest.mark.parametrize("forcing", [None, 1, sp.cos(t) * sp.sin(x)], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 6},
        {"method": "euler"},
        {"method": "euler-balanced"},
        {"exponential": (1, 2)},
        {"forcing": "midpoint"},
    ],
    ids=str,
)
def test_every_fixed_step_is_that_of_the_system(options, forcing):
    field = mg.Field(u, (1 + t) * u.diff(x, 2) + u.diff(x), forcing, C=2 + t, grid=RING)
    call = {"z0": start(field), "times": [0, 0.2, 0.5], "dt": 0.1}
    found, dense = (
        mg.build(model, **options).moments(**call) for model in (field, field.to_system())
    )
    np.testing.assert_allclose(found.mean, dense.mean, atol=1e-11)
    np.testing.assert_allclose(found.std, dense.std, rtol=1e-11)


def test_second_order_in_space():
    errors = []
    for n in (16, 32, 64):
        field = mg.Field(
            w,
            w.diff(x, 2) + w.diff(x, y) + w.diff(y, 2),
            C=0,
            grid={x: (2 * np.pi, n), y: (2 * np.pi, n)},
        )
        errors.append(abs(mg.build(field).transition(0, 0.1).S[1, 2] - np.exp(-0.7)))
    assert fitted_order([16, 32, 64], errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("rate", [1e-9, 1, 1e4, 1e10])
def test_forcing_is_right_in_stiff_modes(rate):
    field = mg.Field(
        u,
        a * u.diff(x, 2),
        sp.sin(3 * t) * sp.cos(2 * x),
        C=1,
        grid=RING,
        space="spectral",
        params={a: 1},
    )
    for end in (1, np.pi):  # At the second, the forcing itself has just vanished.
        found = mg.build(field).transition(0, end, params={a: rate}).b[2]
        exact = (
            (4 * rate * np.sin(3 * end) - 3 * np.cos(3 * end) + 3 * np.exp(-4 * rate * end))
            / (16 * rate**2 + 9)
            / 2
        )
        assert found == pytest.approx(exact, rel=1e-7, abs=1e-15 / rate)


def test_a_narrow_pulse_of_forcing_is_found():
    field = mg.Field(u, u.diff(x, 2), sp.exp(-(((t - 3.3) / 1e-4) ** 2)), C=1, grid=RING)
    assert mg.build(field).moments(0, [0, 10]).mean[-1] == pytest.approx(
        1e-4 * np.sqrt(np.pi), rel=1e-7
    )


@pytest.mark.parametrize(
    ("forcing", "area"),
    [
        (sp.Heaviside(0.01 - sp.Abs(x - t)), 0.02),
        (sp.exp(-((100 * (x - t)) ** 2)), np.sqrt(np.pi) / 100),
        (1 - sp.tanh(100 * (t - 4)) ** 2, 0.02),
    ],
    ids=str,
)
def test_forcing_that_reaches_each_point_at_its_own_time(forcing, area):
    field = mg.Field(u, 0, forcing, C=0, grid={x: (6, 128 if forcing.has(sp.Abs) else 16)})
    np.testing.assert_allclose(mg.build(field).moments(0, [-1, 10]).mean[-1], area, rtol=1e-7)


def test_a_conserved_mean_is_kept_on_every_path():
    run = mg.build(sheared.model).simulate(sheared.z0, [0, 1, 4], paths=100, seed=0)
    np.testing.assert_allclose(run.z.mean((2, 3)), 1, rtol=1e-13)


@pytest.mark.parametrize("case", sheared.CASES.values(), ids=sheared.CASES)
def test_the_lees_edwards_condition_holds_in_the_laboratory(case):
    field = mg.build(sheared.model).simulate(sheared.z0, [0, 4], seed=0, params=case).z[0, -1]
    shear, (p, q) = sheared.strain_at(4, case), np.random.default_rng(0).uniform(0, 100, (2, 9))
    here = sheared.in_laboratory(field, shear, p, q)
    np.testing.assert_allclose(sheared.in_laboratory(field, shear, p - 100 * shear, q + 100), here)
    assert np.abs(sheared.in_laboratory(field, shear, p, q + 100) - here).max() > 0.1


def test_the_sheared_operator_is_the_laboratorys_laplacian():
    """A plane wave of the laboratory decays at D k², whatever the strain."""
    field = mg.Field(
        w,
        sheared.model.L,
        C=0,
        grid=sheared.model.grid,
        space="spectral",
        params=sheared.model.params,
    )
    k, shear, (p, q) = 2 * np.pi / 100, np.sin(1), np.array([[3.0], [8.0]])
    wave = np.sin(k * np.add.outer(np.arange(15), np.arange(15)) * 100 / 15)
    assert sheared.in_laboratory(wave, shear, p, q) == pytest.approx(
        np.sin(k * (p + (1 + shear) * q))
    )
    rate = np.log(mg.build(field).transition(1 - 1e-5, 1 + 1e-5).S[1, 1].real) / 2e-5
    assert rate == pytest.approx(-100 * k**2 * (1 + (1 + shear) ** 2))


def test_coefficients_that_vary_in_space_go_through_the_system():
    field = mg.Field(
        w, w.diff(x, 2) + w.diff(y, 2) - y * sp.cos(t) * w.diff(x), C=1, grid={x: (5, 5), y: (4, 4)}
    )
    with pytest.raises(mg.ModelError, match=r"to_system\(\)"):
        mg.build(field)

    def slope(time, flat):
        f = flat.reshape(5, 4)
        east, west, north, south = (np.roll(f, shift, axis) for axis in (0, 1) for shift in (-1, 1))
        return (
            east + west + north + south - 4 * f - np.arange(4) * np.cos(time) * (east - west) / 2
        ).ravel()

    z0 = start(field).ravel()
    expected = solve_ivp(slope, (0, 1), z0, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(
        mg.build(field.to_system()).moments(z0, [0, 1]).mean[-1], expected, atol=1e-8
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"L": u * u.diff(x)}, "not linear"),
        ({"L": u + u.diff(x, 2)}, "growth rate 1"),
        ({"L": sp.sin(t) * u}, r"no noise can keep C at t = 0\.0"),
        ({"L": u.diff(x, 2) + 1}, "move it to f"),
        ({"C": 1 + sp.sin(x)}, "wavenumber"),
        ({"C": sp.exp(mg.k(x))}, "even"),
        ({"C": 1 / mg.k(x) ** 2}, r"C is inf.*k = \[0.0\]"),
        ({"C": 2 - sp.Heaviside(t - 0.5), "L": -100 * u}, r"t = 0\.5"),
        ({"grid": {x: (1, 2.5)}}, "length, points"),
    ],
)
def test_bad_fields(arguments, message):
    with pytest.raises(mg.ModelError, match=message):
        mg.build(
            mg.Field(**{"w": u, "L": u.diff(x, 2), "C": 1, "grid": RING, **arguments})
        ).moments(0, [0, 1])


@pytest.mark.parametrize(
    "arguments", [{"L": -u / (t - 0.4) ** 2}, {"f": 1 / (t - 0.4)}, {"L": 1e4 * u, "C": 0}], ids=str
)
def test_poles_and_overflows_raise(arguments):
    module = mg.build(mg.Field(**{"w": u, "L": -u, "C": 1, "grid": RING, **arguments}))
    with pytest.raises(mg.IntegrationError, match=r"t = (0\.4|0\.399|1)"):
        module.simulate(np.ones(8), [0, 1])


def test_sweeps_and_a_start_for_each_path():
    module = mg.build(mg.Field(u, a * u.diff(x, 2), a, C=a, grid=RING, params={a: 1}))
    values, z0 = np.linspace(1, 2, 9), np.random.default_rng(0).normal(size=(9, 8))
    call = {"z0": z0, "times": [0, 0.5], "params": {a: values}}
    swept, summed = module.simulate(**call, seed=1), module.statistics(**call, seed=1)
    assert np.array_equal(
        swept.z[5], module.simulate(z0[5], [0, 0.5], paths=6, seed=1, params={a: values[5]}).z[5]
    )
    np.testing.assert_allclose(summed.std, swept.z.std(0, ddof=1))
    np.testing.assert_allclose(
        module.moments(**call).mean[:, -1].mean(-1), z0.mean(-1) + values / 2
    )


def test_step_runs_in_a_users_jitted_loop():
    module = mg.build(mg.Field(u, u.diff(x, 2) - u, C=0.5, grid=RING, space="spectral"))
    step = module.step

    @numba.njit
    def one_step(z0, xi, p):
        return step(z0, 0.0, 0.1, xi, p)

    decay = np.exp(-0.1 * (1 + np.fft.fftfreq(8, 1 / 8) ** 2))
    impulse = np.eye(8)[0]
    p = module.parameters()
    np.testing.assert_allclose(np.fft.fft(one_step(impulse, 0 * impulse, p)), decay, atol=1e-15)
    responses = spectra(np.array([one_step(0 * xi, xi, p) for xi in np.eye(8)]), 1)
    np.testing.assert_allclose((np.abs(responses) ** 2).sum(0), 0.5 * (1 - decay**2))


def test_the_module_does_not_grow_with_the_grid(tmp_path):
    fields = [
        mg.Field(w, w.diff(x, 2) + w.diff(y, 2), C=1, grid={x: (1, n), y: (1, n)}) for n in (8, 512)
    ]
    small, large = (mg.generate(field, tmp_path / "field.py").read_text() for field in fields)
    assert len(large) < len(small) + 100
