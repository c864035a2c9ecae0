"""Linear fields written as equations, against py-pde and hand-written numba."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import sympy as sp

import magnusgen as mg
from field_peers import ConservedNoisePDE, pde_stepper
from timing import CORES, comparison, race, require

t = mg.t
x, y = sp.symbols("x y", real=True)
c, u, v, p = (sp.Function(name)(t, x, y) for name in "cuvp")
POINTS = 64
GRID = {x: (POINTS, POINTS), y: (POINTS, POINTS)}
VISCOSITY, DIFFUSIVITY, GRADIENT, SHEAR_RATE = 1.0, 0.1, 0.5, 0.2


def random_divergence(name):
    return mg.divergence(sp.Matrix([mg.noise(f"{name}{i}", over=(x, y)) for i in range(2)]))


def conserved_diffusion():
    """Euler's variance is 1 / (1 − rate·dt/2) times the truth, and the fastest rate is 8."""
    law = sp.Eq(c.diff(t), mg.laplacian(c) + sp.sqrt(2) * random_divergence("j"))
    module = mg.build(mg.equations(law, grid=GRID))
    times = np.linspace(0, (POINTS / 2 / np.pi) ** 2, 11)
    dt = 2 * (1 - 1 / 1.01) / 8
    advance, state = pde_stepper(ConservedNoisePDE(is_nonlinear=False, variance=2), POINTS, dt)

    def peer():
        state.data[:] = 0
        for start, end in zip(times[:-1], times[1:], strict=True):
            advance(state, start, end)

    def own(paths):
        return module.simulate(0, times, paths=paths, seed=0, threads=CORES).z

    taken = race({"peer": peer, 1: lambda: own(1), 64: lambda: own(64)}, rounds=1)
    require(abs(state.data.var() - 1) < 0.1, "py-pde")
    require(abs(own(64)[:, -1].var() - 1) < 0.02, "magnusgen")
    yield "conserved diffusion, one path", taken[1], "py-pde", taken["peer"]
    yield (
        "conserved diffusion, 64 paths",
        taken[64],
        "py-pde on both cores",
        taken["peer"] * 64 / CORES,
    )


def two_components():
    noises = [mg.noise(name, over=(x, y)) for name in "ab"]
    one = sp.Eq(u.diff(t), mg.laplacian(u) - u + noises[0])
    two = [
        sp.Eq(u.diff(t), mg.laplacian(u) - u + v.diff(x) + noises[0]),
        sp.Eq(v.diff(t), 2 * mg.laplacian(v) - v + u / 2 + noises[1]),
    ]
    modules = [mg.build(mg.equations(laws, grid=GRID)) for laws in (one, two)]
    times = np.linspace(0, 4, 41)
    taken = race(
        {
            module: lambda module=module: module.statistics(
                0, times, paths=1000, seed=0, threads=CORES
            )
            for module in modules
        }
    )
    scalar, pair = taken.values()
    yield "two components, 1,000 paths of 40 steps", pair, "ours for one component", scalar


@numba.njit(fastmath=True, inline="always")
def _moment_rates(kx, ky, cc, cw, ww):
    """For c and the velocity w across the wavevector, whose y component is w kx / k."""
    square = kx * kx + ky * ky
    coupling = -GRADIENT * kx / np.sqrt(square)
    solute = -DIFFUSIVITY * square
    fluid = SHEAR_RATE * kx * ky / square - VISCOSITY * square
    return (
        2 * (solute * cc + coupling * cw),
        (solute + fluid) * cw + coupling * ww,
        2 * fluid * ww + 2 * VISCOSITY * square,
    )


@numba.njit(fastmath=True, nogil=True)
def _moments_by_rk4(kxs, kys, end, resolution):
    """Each mode's ⟨|c|²⟩, in so many steps for each e-fold of its own fastest rate."""
    found = np.zeros(len(kxs))
    for i in range(len(kxs)):
        kx, ky = kxs[i], kys[i]
        fastest = 2 * VISCOSITY * (kx * kx + (abs(ky) + SHEAR_RATE * end * abs(kx)) ** 2)
        steps = int(resolution * (end * fastest + 20)) + 1
        h = end / steps
        shift = SHEAR_RATE * kx * h / 2
        cc = cw = ww = 0.0
        for _ in range(steps):
            a = _moment_rates(kx, ky, cc, cw, ww)
            ky -= shift
            b = _moment_rates(kx, ky, cc + h / 2 * a[0], cw + h / 2 * a[1], ww + h / 2 * a[2])
            d = _moment_rates(kx, ky, cc + h / 2 * b[0], cw + h / 2 * b[1], ww + h / 2 * b[2])
            ky -= shift
            e = _moment_rates(kx, ky, cc + h * d[0], cw + h * d[1], ww + h * d[2])
            cc += h / 6 * (a[0] + 2 * b[0] + 2 * d[0] + e[0])
            cw += h / 6 * (a[1] + 2 * b[1] + 2 * d[1] + e[1])
            ww += h / 6 * (a[2] + 2 * b[2] + 2 * d[2] + e[2])
        found[i] = cc
    return found


def sheared_stokes():
    """The peer has the pressure eliminated by hand, half of the modes, and both cores."""

    def carried(w):
        return w.diff(t) + SHEAR_RATE * y * w.diff(x)

    def viscous(w, name):
        return VISCOSITY * mg.laplacian(w) + sp.sqrt(2 * VISCOSITY) * random_divergence(name)

    laws = [
        sp.Eq(carried(u) + SHEAR_RATE * v, -p.diff(x) + viscous(u, "a")),
        sp.Eq(carried(v), -p.diff(y) + viscous(v, "b")),
        sp.Eq(u.diff(x) + v.diff(y), 0),
        sp.Eq(carried(c) + GRADIENT * v, DIFFUSIVITY * mg.laplacian(c)),
    ]
    shear = {(x, y): SHEAR_RATE * t}
    module = mg.build(mg.equations(laws, grid=GRID, space="spectral", shear=shear))
    end, half = 1 / SHEAR_RATE, POINTS // 2
    along, across = np.meshgrid(np.arange(1, half), np.arange(1 - half, half), indexing="ij")
    kx, ky = (2 * np.pi / POINTS * index.ravel() for index in (along, across))

    def own(rtol):
        spectrum = module.moments(0, [0, end], rtol=rtol).spectrum
        return spectrum[-1, 0, 0, along, across].real.ravel()

    def peer(resolution):
        found = np.empty(len(kx))

        def share(i):
            found[i::CORES] = _moments_by_rk4(kx[i::CORES], ky[i::CORES], end, resolution)

        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(share, range(CORES)))
        return found / POINTS**2

    exact = peer(40.0)
    rtol = next(
        each for each in 0.1 ** np.arange(4, 12) if np.abs(own(each) / exact - 1).max() < 1e-8
    )
    resolution = next(
        each for each in 0.4 * 1.2 ** np.arange(30) if np.abs(peer(each) / exact - 1).max() < 1e-8
    )
    taken = race({"own": lambda: own(rtol), "peer": lambda: peer(resolution)})
    yield (
        "sheared Stokes flow with a solute, to strain 1",
        taken["own"],
        "RK4 in numba",
        taken["peer"],
    )


def measure():
    return comparison([*conserved_diffusion(), *two_components(), *sheared_stokes()])
