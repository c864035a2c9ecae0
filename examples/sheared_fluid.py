"""A fluctuating, incompressible fluid under oscillating shear.

The flow tilts the eddies back and forth, and so moves the energy of each mode about its thermal
value. Vorticity is only carried and diffused, which gives that energy as an integral.
"""

import numpy as np
import sympy as sp
from scipy.integrate import quad

import magnusgen as mg

SIDE, POINTS, VISCOSITY = 2 * np.pi, 17, 0.1

t = mg.t
x, y = sp.symbols("x y", real=True)
u, v, p = (sp.Function(name)(t, x, y) for name in "uvp")
strain = sp.sin(t)
rate = strain.diff(t)


def acceleration(w):
    return w.diff(t) + rate * y * w.diff(x)


def viscous_force(w, name):
    """In units in which the density and kT are 1."""
    stress = sp.Matrix([mg.noise(name + axis, over=(x, y)) for axis in "xy"])
    return VISCOSITY * mg.laplacian(w) + np.sqrt(2 * VISCOSITY) * mg.divergence(stress)


model = mg.equations(
    [
        sp.Eq(acceleration(u) + rate * v, -p.diff(x) + viscous_force(u, "sx")),
        sp.Eq(acceleration(v), -p.diff(y) + viscous_force(v, "sy")),
        sp.Eq(u.diff(x) + v.diff(y), 0),
    ],
    grid={x: (SIDE, POINTS), y: (SIDE, POINTS)},
    space="spectral",
    shear={(x, y): strain},
    name="sheared_fluid",
)
z0 = 0
times = np.linspace(0, 4 * np.pi, 49)


def known_energy(end):
    """⟨|u|² + |v|²⟩ in the grid's mode (1, 1), over its thermal value, from rest at t = 0."""

    def square(s):  # of the wavevector in the laboratory
        return 1 + (1 - np.sin(s)) ** 2

    def left(s):  # of the vorticity that the noise made at s
        return 2 * VISCOSITY * square(s) ** 2 * np.exp(-2 * VISCOSITY * quad(square, s, end)[0])

    return quad(left, 0, end)[0] / square(end)


def energy(result):
    return SIDE**2 * np.trace(result.spectrum[..., 1, 1], axis1=1, axis2=2).real


def main():
    import matplotlib.pyplot as plt

    module = mg.build(model)
    exact = energy(module.moments(z0, times))
    sampled = energy(module.statistics(z0, times, paths=4000, seed=0))
    known = [known_energy(time) for time in times]
    for i in 12, 30, 42:
        print(
            f"t = {times[i]:5.2f}: energy {exact[i]:.7f}, sampled {sampled[i]:.3f}, "
            f"known {known[i]:.7f}"
        )

    plt.plot(times, known, "k-", label="from the vorticity")
    plt.plot(times, exact, "x", label="moments")
    plt.plot(times, sampled, ".", label="4,000 paths")
    plt.gca().set(xlabel="t", ylabel="energy of mode (1, 1), over kT/2")
    plt.legend()
    plt.savefig("sheared_fluid.png", dpi=150)


if __name__ == "__main__":
    main()
