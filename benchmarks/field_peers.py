"""Diffusion and the Cahn–Hilliard–Cook equation at unit spacing, in py-pde and by hand."""

import numba
import numpy as np
import pde
from scipy import fft


class ConservedNoisePDE(pde.SDEBase):
    """c_t = ∇²μ + √variance ∇·ξ, for μ = c or c³ − c − ∇²c. The random flux is on the faces."""

    use_noise_variance = False
    use_noise_realization = True

    def __init__(self, is_nonlinear, variance):
        super().__init__()
        self.is_nonlinear, self.variance = is_nonlinear, variance

    def evolution_rate(self, state, t=0):
        potential = state**3 - state - state.laplace("periodic") if self.is_nonlinear else state
        return potential.laplace("periodic")

    def make_evolution_rate(self, state, backend):
        laplace = state.grid.make_operator("laplace", bc="periodic", backend=backend)
        if self.is_nonlinear:
            return numba.njit(lambda c, t: laplace(c * c * c - c - laplace(c)))
        return numba.njit(lambda c, t: laplace(c))

    def make_noise_realization(self, state, backend):
        size = np.sqrt(self.variance)

        @numba.njit(fastmath=True)
        def divergence(c, t):
            out = np.zeros_like(c)
            for i in range(c.shape[0]):
                for j in range(c.shape[1]):
                    along = size * np.random.standard_normal()
                    across = size * np.random.standard_normal()
                    out[i, j] += along + across
                    out[i - 1, j] -= along
                    out[i, j - 1] -= across
            return out

        return divergence


def pde_stepper(equation, points, dt):
    """py-pde's compiled loop of Euler's steps, and the state that it changes."""
    state = pde.ScalarField(pde.UnitGrid([points, points], periodic=True))
    return pde.EulerSolver(equation, backend="numba").make_stepper(state, dt), state


@numba.njit(fastmath=True)
def _cube(c):
    for i in range(len(c)):
        c[i] = c[i] * c[i] * c[i]


@numba.njit(fastmath=True)
def _predict(modes, cube, decay, first, spread, random):
    for i in range(len(modes)):
        noise = complex(random.standard_normal(), random.standard_normal())
        modes[i] = decay[i] * modes[i] + first[i] * cube[i] + spread[i] * noise


@numba.njit(fastmath=True)
def _correct(modes, before, after, second):
    for i in range(len(modes)):
        modes[i] += second[i] * (after[i] - before[i])


def hand_written_quench(points, dt, steps, variance):
    """ETD2RK on half of the modes, with the noise drawn in them. Returns the field."""
    angles = np.pi * fft.fftfreq(points)[:, None], np.pi * fft.rfftfreq(points)
    square = 4 * (np.sin(angles[0]) ** 2 + np.sin(angles[1]) ** 2)
    z = dt * (square - square**2)
    z[np.abs(z) < 1e-6] = 1e-6
    decay = np.where(square > 0, np.exp(z), 1).ravel()
    first = (-square * dt * np.expm1(z) / z).ravel()
    second = (-square * dt * (np.expm1(z) - z) / z**2).ravel()
    spread = np.sqrt(variance * square * dt * np.expm1(2 * z) / (4 * z)) * points
    spread[:, [0, -1]] *= np.sqrt(2)  # The transform keeps only the symmetric half of these.
    spread, modes = spread.ravel(), np.zeros(z.shape, complex)
    random = np.random.Generator(np.random.SFC64(0))

    def cubed():
        c = fft.irfft2(modes)
        _cube(c.ravel())
        return fft.rfft2(c).ravel()

    for _ in range(steps):
        before = cubed()
        _predict(modes.ravel(), before, decay, first, spread, random)
        _correct(modes.ravel(), before, cubed(), second)
    return fft.irfft2(modes)
