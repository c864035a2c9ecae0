"""Each kind of term and wall, against the same grid written out by hand in numpy."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.integrate import solve_ivp
from scipy.special import jv

import magnusgen as mg

t = mg.t
x, y, z = sp.symbols("x y z", real=True)
u, v, w = (sp.Function(name)(t, x) for name in "uvw")
c = sp.Function("c")(t, x, y)
RANDOM = np.random.default_rng


def padded(values, gap, ends, axis=-1):
    """With a mirror point past each wall. An end is (kind, amount)."""
    values = np.moveaxis(values, axis, 0)
    (low, a), (high, b) = ends
    below = 2 * a - values[0] if low == "value" else values[0] - a * gap
    above = 2 * b - values[-1] if high == "value" else values[-1] + b * gap
    return np.moveaxis(np.concatenate([[below], values, [above]]), 0, axis)


def second(values, gap, ends, axis=-1):
    return np.diff(padded(values, gap, ends, axis), 2, axis) / gap**2


def centred(values, gap, ends):
    wide = padded(values, gap, ends)
    return (wide[..., 2:] - wide[..., :-2]) / (2 * gap)


def homogeneous(ends):
    return [(kind, 0) for kind, _ in ends]


def as_walls(ends):
    return tuple({kind: amount} for kind, amount in ends)


def integrated(rate, start, times, method="LSODA"):
    def slope(time, flat):
        return np.ravel(rate(time, flat.reshape(start.shape)))

    span = times[0], times[-1]
    found = solve_ivp(slope, span, start.ravel(), method, times, rtol=1e-11, atol=1e-12)
    return found.y.T.reshape(len(times), *start.shape)


def matrix_of(operator, n):
    return np.array([np.ravel(operator(unit)) for unit in np.eye(n)]).T


KINDS = [(low, high) for low in ("value", "derivative") for high in ("value", "derivative")]


@pytest.mark.parametrize("drift", [0, 0.7])
@pytest.mark.parametrize(("low", "high"), KINDS)
def test_any_two_walls_give_the_mean_and_covariance_of_their_grid(low, high, drift):
    law = sp.Eq(u.diff(t), u.diff(x, 2) - drift * u.diff(x) - u / 2 + x + mg.noise("xi", over=(x,)))
    walls = {x: ({low: 1 + sp.sin(3 * t)}, {high: -2})}
    module = mg.build(mg.equations(law, grid={x: (2, 7)}, walls=walls))
    gap, at, times = 2 / 7, module.grid["x"], [0, 0.3, 1.1]

    def operator(values, ends):
        return second(values, gap, ends) - drift * centred(values, gap, ends) - values / 2

    def rate(time, values):
        return operator(values, [(low, 1 + np.sin(3 * time)), (high, -2)]) + at

    start = RANDOM(0).normal(size=(1, 7))
    cov0 = np.cov(RANDOM(1).normal(size=(7, 4)))
    found = module.moments(start, times, cov0=cov0.reshape(1, 7, 1, 7))
    assert_allclose(found.mean, integrated(rate, start, times), atol=1e-7)
    drift_matrix = matrix_of(lambda unit: operator(unit, [(low, 0), (high, 0)]), 7)
    settled = linalg.solve_continuous_lyapunov(drift_matrix, -np.eye(7) / gap)
    s = linalg.expm(1.1 * drift_matrix)
    expected = settled + s @ (cov0 - settled) @ s.T
    assert_allclose(found.cov[-1, 0, :, 0], expected, atol=1e-7)
    assert_allclose(found.std[-1, 0] ** 2, expected.diagonal(), rtol=1e-6)
    steady = module.steady([0.4])
    assert_allclose(steady.std[0, 0] ** 2, settled.diagonal(), rtol=1e-6)
    late = integrated(rate, start, [0, 0.4 + 30 * 2 * np.pi / 3])[-1]
    assert_allclose(steady.mean[0], late, atol=1e-6)
    exponents = np.sort(module.floquet().exponents.real.ravel())
    assert_allclose(exponents, np.sort(np.linalg.eigvals(drift_matrix).real), atol=1e-7)
    paths = module.simulate(start, times, cov0=cov0.reshape(1, 7, 1, 7), paths=4000, seed=0).z
    assert_allclose(paths[:, -1, 0].var(0), expected.diagonal(), rtol=5 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("coupling", [0, 1])
def test_each_unknown_may_have_walls_of_its_own(coupling):
    own = {u: [("value", 1), ("derivative", 2)], v: [("derivative", -1), ("derivative", 0.5)]}
    laws = [u.diff(t) - u.diff(x, 2) - coupling * v, v.diff(t) - 3 * v.diff(x, 2) + v]
    walls = {x: as_walls(own[v]), (u, x): as_walls(own[u])}
    module = mg.build(mg.equations(laws, grid={x: (3, 6)}, walls=walls))

    def rate(_, both):
        a, b = both
        return second(a, 0.5, own[u]) + coupling * b, 3 * second(b, 0.5, own[v]) - b

    start = RANDOM(2).normal(size=(2, 6))
    found = module.moments(start, [0, 0.2, 2]).mean
    assert_allclose(found, integrated(rate, start, [0, 0.2, 2]), atol=1e-7)


@pytest.mark.parametrize("across", ["periodic", "walls"])
def test_only_the_first_laplacian_of_a_plate_feels_its_walls_values(across):
    law = sp.Eq(c.diff(t), -mg.laplacian(mg.laplacian(c)) / 10)
    along_y = [("value", 0.5), ("derivative", 1)]
    walls = {x: ({"value": sp.cos(sp.pi * y)}, {"value": 2})}
    walls |= {y: as_walls(along_y)} if across == "walls" else {}
    module = mg.build(mg.equations(law, grid={x: (3, 5), y: (2, 4)}, walls=walls))
    along_x = [("value", np.cos(np.pi * module.grid["y"])), ("value", 2)]

    def laplacian(values, x_ends, y_ends):
        ring = (np.roll(values, 1, -1) - 2 * values + np.roll(values, -1, -1)) / 0.25
        return second(values, 0.6, x_ends, 0) + (
            second(values, 0.5, y_ends) if y in walls else ring
        )

    def rate(_, values):
        once = laplacian(values[0], along_x, along_y)
        return -laplacian(once, homogeneous(along_x), homogeneous(along_y)) / 10

    start = RANDOM(3).normal(size=(1, 5, 4))
    assert_allclose(
        module.moments(start, [0, 0.5]).mean, integrated(rate, start, [0, 0.5]), atol=1e-7
    )


@pytest.mark.parametrize("cube", [0, 1])
def test_a_conductivity_is_taken_at_the_faces(cube):
    ends = [("value", 2), ("derivative", -1)]
    law = sp.Eq(u.diff(t), sp.Derivative((1 + x**2) * u.diff(x), x) / 9 - cube * u**3)
    module = mg.build(mg.equations(law, grid={x: (2, 5)}, walls={x: as_walls(ends)}))

    def rate(_, values):
        flux = (1 + np.linspace(0, 2, 6) ** 2) * np.diff(padded(values, 0.4, ends)) / 0.4
        return np.diff(flux) / 0.4 / 9 - cube * values**3

    start = np.linspace(1, 0, 5)[None]
    found = module.simulate(start, [0, 0.5], dt=5e-4).z[0]
    assert_allclose(found, integrated(rate, start, [0, 0.5]), atol=2e-6)


def test_nonlinear_derivatives_read_the_mirror_points():
    ends = [("value", 0.8), ("derivative", -0.3)]
    flux = (1 + u**2) * u.diff(x)
    law = sp.Eq(u.diff(t), u.diff(x, 2) + mg.laplacian(u**3) / 9 + sp.Derivative(flux, x) / 7)
    observables = {"slope": u.diff(x) ** 2}
    model = mg.equations(law, grid={x: (3, 6)}, walls={x: as_walls(ends)}, observables=observables)

    def rate(_, values):
        wide = padded(values, 0.5, ends)
        wider = np.c_[1.6 - values[:, 1], wide, values[:, -2] - 0.3 * 1.5]
        flux = wide**2 * (wider[:, 2:] - wider[:, :-2])
        return np.diff(wide * 8 / 7 + wide**3 / 9, 2) / 0.25 + (flux[:, 2:] - flux[:, :-2]) / 7

    start = np.cos(np.arange(6.0))[None]
    run = mg.build(model).simulate(start, [0, 0.3], dt=2e-4)
    expected = integrated(rate, start, [0, 0.3])
    assert_allclose(run.z[0], expected, atol=3e-6)
    assert_allclose(
        run.observables["slope"][0], (centred(expected, 0.5, ends) ** 2).mean((1, 2)), 1e-4
    )


@pytest.mark.parametrize("space", ["fd2", "spectral"])
def test_a_jump_is_a_ramp_beside_a_periodic_field(space):
    """Whose slope drives it through a nonlinear term too."""
    law = sp.Eq(u.diff(t), u.diff(x, 2) - u.diff(x) + u.diff(x) ** 2 / 2)
    jumping = mg.build(mg.equations(law, grid={x: (4, 12)}, walls={x: {"jump": 2}}, space=space))
    slope = u.diff(x) + sp.Rational(1, 2)
    law = sp.Eq(u.diff(t), u.diff(x, 2) - slope + slope**2 / 2)
    periodic = mg.build(mg.equations(law, grid={x: (4, 12)}, space=space))
    wave = sp.sin(sp.pi * x / 2)
    found = jumping.simulate({"u": wave + x / 2}, [0, 1], dt=1e-3).z
    expected = periodic.simulate({"u": wave}, [0, 1], dt=1e-3).z + jumping.grid["x"] / 2
    assert_allclose(found, expected, atol=1e-6)


def test_a_travelling_forcing_and_tables_drive_two_stiff_states():
    ramp = mg.table([0, 0.5, 2], [1, 3, 0.5], "step")
    push = sp.exp(2 * sp.cos(x - 3 * t)) * mg.table(name="heat")
    laws = [u.diff(t) - 50 * ramp * u.diff(x, 2) - v - push, v.diff(t) + v.diff(x) + u]
    module = mg.build(mg.equations(laws, grid={x: (2 * np.pi, 10)}))
    at, gap = module.grid["x"], np.pi / 5

    def rate(time, both):
        a, b = both
        curve = (np.roll(a, 1) - 2 * a + np.roll(a, -1)) / gap**2
        heat = np.exp(2 * np.cos(at - 3 * time)) * (2 - time)
        return 50 * (1 if time < 0.5 else 3) * curve + b + heat, -(
            np.roll(b, -1) - np.roll(b, 1)
        ) / (2 * gap) - a

    found = module.moments(0, [0, 1.5], signals={"heat": ([0, 2], [2, 0])}).mean[-1]
    half = integrated(rate, np.zeros((2, 10)), [0, 0.5 - 1e-14])[-1]
    assert_allclose(found, integrated(rate, half, [0.5, 1.5])[-1], atol=1e-7)


def test_a_vorticity_that_is_defined_by_its_stream_function():
    psi, omega = (sp.Function(name)(t, x, y) for name in ("psi", "omega"))
    carried = psi.diff(y) * omega.diff(x) - psi.diff(x) * omega.diff(y)
    laws = [
        sp.Eq(omega, -mg.laplacian(psi)),
        sp.Eq(omega.diff(t) + carried, mg.laplacian(omega) / 20),
    ]
    grid = {x: (2 * np.pi, 12), y: (2 * np.pi, 12)}
    module = mg.build(mg.equations(laws, grid=grid, space="spectral", dealias=True))
    i, j = np.meshgrid(*[np.fft.fftfreq(12, 1 / 12)] * 2, indexing="ij")
    square, kept = i**2 + j**2, (abs(i) < 4) & (abs(j) < 4)

    def rate(_, values):
        modes = np.fft.fft2(values[0])
        a, b, p, q = np.fft.ifft2(1j * np.array([i, j, i * square, j * square]) * modes * kept).real
        change = kept * np.fft.fft2(a * q - b * p) / np.where(square, square, np.inf)
        return np.fft.ifft2(change - square * modes / 20).real

    run = module.simulate(
        {"psi": sp.sin(x) * sp.cos(y) + sp.cos(2 * x + y) / 3}, [0, 1], dt=2e-3
    ).z[0]
    assert_allclose(run, integrated(rate, run[0], [0, 1], "DOP853"), atol=1e-5)


def test_a_complex_field_of_second_order_in_time():
    psi = sp.Function("psi", complex=True)(t, x)
    law = sp.Eq(psi.diff(t, 2) + sp.I * psi.diff(t), psi.diff(x, 2) - sp.Abs(psi) ** 2 * psi)
    model = mg.equations(law, grid={x: (2 * np.pi, 9)}, space="spectral", observables={"psi": psi})
    assert [str(state) for state in model.states] == [
        "psi_re",
        "psi_re_dot",
        "psi_im",
        "psi_im_dot",
    ]
    omega = (1 + np.sqrt(1 + 4 * (4 + 0.25))) / 2  # −ω² + ω = −k² − |ψ|², for exp(i(kx − ωt))
    wave = sp.exp(2 * sp.I * x) / 2
    module = mg.build(model)
    run = module.simulate({"psi": wave, "psi_dot": -sp.I * omega * wave}, [0, 1], dt=1e-3)
    expected = np.exp(2j * module.grid["x"] - 1j * omega) / 2
    assert_allclose(run.z[0, -1, 0] + 1j * run.z[0, -1, 2], expected, atol=1e-6)
    assert list(run.observables) == ["psi_re", "psi_im"]


def test_a_fluid_in_three_dimensions_and_si_units_under_a_symmetric_stress():
    axes = x, y, z
    velocity = sp.Matrix([sp.Function(name)(t, *axes) for name in ("vx", "vy", "vz")])
    pressure, (rho, eta, kT) = sp.Function("p")(t, *axes), sp.symbols("rho eta kT", positive=True)
    white = sp.Matrix(3, 3, lambda i, j: mg.noise(f"s{i}{j}", over=axes))
    viscous = eta * (mg.laplacian(velocity) + mg.gradient(mg.divergence(velocity)))
    stress = sp.sqrt(eta * kT) * mg.divergence(white + white.T)
    laws = [
        sp.Eq(rho * velocity.diff(t), viscous - mg.gradient(pressure) + stress),
        mg.divergence(velocity),
    ]
    grid = {x: (1e-6, 4), y: (2e-6, 3), z: (1.5e-6, 5)}
    module = mg.build(mg.equations(laws, grid=grid, params={rho: 1e3, eta: 1e-3, kT: 4e-21}))
    q = np.meshgrid(
        *[np.sin(2 * np.pi * np.fft.fftfreq(n)).round(14) * n / size for size, n in grid.values()],
        indexing="ij",
    )
    q = np.array(q) / np.linalg.norm(q, axis=0).clip(1e-30)
    expected = np.eye(3)[..., None, None, None] - q[:, None] * q
    expected[..., 0, 0, 0] = 0
    unit = 4e-21 / (1e3 * 3e-18)
    assert_allclose(module.steady().spectrum[0] / unit, expected, atol=1e-7)
    assert_allclose(module.moments(0, [1e3, 1e3 + 1e-5]).spectrum[-1] / unit, expected, atol=1e-7)
    sampled = module.statistics("steady", [0, 1e-8], paths=20_000, seed=0).spectrum / unit
    assert_allclose(sampled, [expected] * 2, atol=5 * np.sqrt(2 / 20_000))


def sheared_fluid(strain, grid, **options):
    a, b, p = (sp.Function(name)(t, x, y) for name in "uvp")
    rate = strain.diff(t)

    def moving(field):
        return field.diff(t) + rate * y * field.diff(x)

    def stress(name):
        return mg.divergence([mg.noise(name + axis, over=(x, y)) for axis in "xy"])

    laws = [
        moving(a) + rate * b + p.diff(x) - mg.laplacian(a) / 2 - stress("a"),
        moving(b) + p.diff(y) - mg.laplacian(b) / 2 - stress("b"),
        moving(c) + b - mg.laplacian(c) / 5,
        a.diff(x) + b.diff(y),
    ]
    return mg.build(
        mg.equations(laws, grid=grid, space="spectral", shear={(x, y): strain}, **options)
    )


def test_sheared_stokes_flow_with_a_concentration_follows_the_vorticity_of_each_mode():
    module = sheared_fluid(sp.sin(t), {x: (5, 5), y: (4, 5)})
    found, settled = module.moments(0, [0, 1.3]).spectrum[-1], module.steady([1.3])
    exponents = module.floquet().exponents
    for i, j in [(1, 0), (1, 2), (2, 4), (4, 1), (0, 1)]:
        kx, k0 = 2 * np.pi * np.fft.fftfreq(5)[[i, j]] * 5 / [5, 4]

        def rate(time, cov, kx=kx, k0=k0):  # of c and the vorticity, with v = kx ω/k²
            square = kx**2 + (k0 - np.sin(time) * kx) ** 2
            half = np.array([[-square / 5, -kx / square], [0, -square / 2]]) @ cov
            return half + half.T + np.diag([0, square**2 / 20])

        ky = k0 - np.sin(1.3) * kx
        states = np.array([[1, 0], [0, -ky], [0, kx]]) / [1, kx**2 + ky**2]
        early, late = integrated(rate, np.zeros((2, 2)), [0, 1.3, 1.3 + 20 * np.pi])[1:]
        assert_allclose(found[:, :, i, j], states @ early @ states.T, atol=1e-8)
        assert_allclose(settled.spectrum[0, :, :, i, j], states @ late @ states.T, atol=1e-8)
        mean_square = k0**2 + 1.5 * kx**2
        assert_allclose(
            exponents[:, i, j].real, [-mean_square / 5, -mean_square / 2, -np.inf], 1e-6
        )
    # The spectrum's integral is the variance, averaged over a period.
    f = np.tan(np.pi / 2 * (np.arange(60) + 0.5) / 60)
    weights = (1 + f**2) * np.pi / 120
    variances = np.tensordot(weights, module.psd(f).density, 1).real
    mean = module.steady(np.arange(24) * np.pi / 12).spectrum.mean(0).real
    assert_allclose(variances, mean, atol=2e-4 * mean.max())


@pytest.mark.parametrize("nonlinear", [0, 1])
def test_a_channel_with_walls_keeps_its_flow_free_of_divergence(nonlinear):
    velocity = sp.Matrix([sp.Function(name)(t, x, y) for name in "uv"])
    p = sp.Function("p")(t, x, y)
    carried = nonlinear * mg.gradient(velocity) * velocity
    stirring = sp.Matrix([mg.noise(name, over=(x, y)) for name in "ab"]) * sp.Symbol("s")
    law = sp.Eq(
        velocity.diff(t) + carried,
        mg.laplacian(velocity) - mg.gradient(p) + sp.Matrix([2, 0]) + stirring,
    )
    model = mg.equations(
        [law, mg.divergence(velocity)],
        grid={x: (3, 5), y: (1, 6)},
        walls={y: {"value": 0}},
        params={"s": 1},
    )
    module = mg.build(model)
    at = module.grid["y"]
    quiet = module.simulate(0, [0, 5], dt=0.01, params={"s": 0}).z[0, -1]
    assert_allclose(
        quiet[0], np.tile(at * (1 - at) + 1 / 144, (5, 1)), atol=1e-8
    )  # Poiseuille's, + Δ²/4
    a, b = module.simulate(0, [0, 1], dt=0.01, seed=0).z[0, -1]
    divergence = (np.roll(a, -1, 0) - np.roll(a, 1, 0)) / 1.2 + centred(
        b, 1 / 6, [("value", 0)] * 2
    )
    assert np.abs(divergence).max() < 1e-9 < np.abs(b).max()


def test_a_reaction_that_conserves_the_total_settles_around_it():
    exchange = 3 * u - v + mg.noise("r", over=(x,))
    laws = [u.diff(t) - u.diff(x, 2) + exchange, v.diff(t) - v.diff(x, 2) - exchange]
    module = mg.build(mg.equations(laws, grid={x: (4, 6)}))
    k2 = (3 * np.sin(np.pi * np.fft.fftfreq(6))) ** 2
    expected = np.multiply.outer([[1, -1], [-1, 1]], 1 / (4 * 2 * (4 + k2)))
    assert_allclose(module.steady().spectrum[0], expected, rtol=1e-8)
    assert_allclose(module.psd([0]).density[0], expected * 4 / (4 + k2), rtol=1e-8)
    totals = module.simulate("steady", [0, 9], paths=5, seed=0).z.sum(2)
    assert_allclose(totals, 0, atol=1e-12)


@pytest.mark.parametrize("states", [1, 2])
def test_a_modulated_drift_keeps_the_direction_of_its_waves(states):
    laws = [u.diff(t) + (0.2 + sp.cos(t)) * u.diff(x) + u - mg.noise("xi", over=(x,))]
    laws += [v.diff(t) - 0.1 * v.diff(x) + 2 * v - u] * (states - 1)
    module = mg.build(mg.equations(laws, grid={x: (2 * np.pi, 5)}, space="spectral"))
    k = np.fft.fftfreq(5, 1 / 5)
    expected = [-1 - 0.2j * k, -2 + 0.1j * k][:states]
    assert_allclose(module.floquet().exponents, expected, atol=1e-7)
    # The phase exp(−ik sin t) has sidebands of the weights J_n(k)², at both ends of the lag.
    lines = sum(jv(n, k) ** 2 / (1 + (2 * np.pi * 0.3 - 0.2 * k - n) ** 2) for n in range(-12, 13))
    assert_allclose(module.psd([0.3]).density[0, 0, 0], lines / np.pi, rtol=1e-6)


def test_a_noise_whose_amplitude_varies_beside_a_force():
    law = sp.Eq(
        u.diff(t), u.diff(x, 2) - u - sp.sin(u) + (1 + sp.cos(x)) * mg.noise("xi", over=(x,)) / 100
    )
    found = mg.build(mg.equations(law, grid={x: (2 * np.pi, 6)})).statistics(
        0, [0, 4], paths=4000, seed=0, dt=0.02
    )
    gap = np.pi / 3
    drift = linalg.circulant([-2, 1, 0, 0, 0, 1]) / gap**2 - 2 * np.eye(6)
    noise = np.diag((1 + np.cos(np.arange(6) * gap)) ** 2) / gap / 1e4
    cov = linalg.solve_continuous_lyapunov(drift, -noise)
    assert_allclose(found.std[-1, 0] ** 2, cov.diagonal(), rtol=5 * np.sqrt(2 / 4000))
    waves = linalg.dft(6) / 6
    assert_allclose(
        found.spectrum[-1, 0, 0],
        (waves @ cov @ waves.conj().T).diagonal().real,
        rtol=5 * np.sqrt(2 / 4000),
    )


def test_dealiasing_leaves_a_linear_term_that_varies_in_space_whole():
    law = sp.Eq(u.diff(t), sp.cos(x) * u + sp.sin(5 * x) * t - u**3)
    module = mg.build(mg.equations(law, grid={x: (2 * np.pi, 12)}, space="spectral", dealias=True))
    at, kept = module.grid["x"], np.arange(7) < 4

    def filtered(values):
        return np.fft.irfft(kept * np.fft.rfft(values))

    def rate(time, values):
        return np.cos(at) * values + np.sin(5 * at) * time - filtered(filtered(values) ** 3)

    start = RANDOM(5).normal(size=(1, 12))
    assert_allclose(
        module.simulate(start, [0, 0.5], dt=5e-4).z[0], integrated(rate, start, [0, 0.5]), atol=2e-6
    )
