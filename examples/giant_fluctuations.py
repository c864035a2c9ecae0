"""Giant fluctuations: a fluid's thermal motion stirs a gradient of concentration.

The concentration's structure factor then grows as k⁻⁴ towards long waves, where in equilibrium it
is flat. The formula is that of Ortiz de Zárate and Sengers, *Hydrodynamic Fluctuations in Fluids
and Fluid Mixtures*. The units are SI, and the fluid is a sheet one micrometre thick.
"""

import numpy as np
import sympy as sp

import magnusgen as mg

SIDE, POINTS = 1e-4, 64
VALUES = {"rho": 1e-3, "nu": 1e-6, "D": 1e-9, "kT": 4.1e-21, "slope": 100.0}

t = mg.t
x, y = sp.symbols("x y", real=True)
rho, nu, D, kT, slope = sp.symbols(list(VALUES), positive=True)
c, u, v, p = (sp.Function(name)(t, x, y) for name in "cuvp")


def viscous_force(w, name):
    """Friction on one component of the velocity, and the random stress that balances it."""
    stress = sp.Matrix([mg.noise(name + axis, over=(x, y)) for axis in "xy"])
    return rho * nu * mg.laplacian(w) + sp.sqrt(2 * rho * nu * kT) * mg.divergence(stress)


model = mg.equations(
    [
        sp.Eq(rho * u.diff(t), -p.diff(x) + viscous_force(u, "sx")),
        sp.Eq(rho * v.diff(t), -p.diff(y) + viscous_force(v, "sy")),
        sp.Eq(u.diff(x) + v.diff(y), 0),
        sp.Eq(c.diff(t) + slope * v, D * mg.laplacian(c)),  # The mean concentration is slope·y.
    ],
    grid={x: (SIDE, POINTS), y: (SIDE, POINTS)},
    space="spectral",
    params=VALUES,
    name="giant_fluctuations",
)
z0 = 0
times = np.linspace(0, 1, 11)


def main():
    import matplotlib.pyplot as plt

    module = mg.build(model)
    modes = np.arange(1, POINTS // 2)  # across the gradient
    k = 2 * np.pi * modes / SIDE
    found = SIDE**2 * module.steady().spectrum[0, 0, 0, modes, 0].real
    known = (
        float(
            (kT * slope**2 / (rho * D * (nu + D))).subs(
                {symbol: VALUES[symbol.name] for symbol in (rho, nu, D, kT, slope)}
            )
        )
        / k**4
    )
    for i in 0, 3, 15:
        print(f"k = {k[i]:.3g} /m: structure factor {found[i]:.6g} m², known {known[i]:.6g} m²")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    module.simulate("steady", [0], seed=0).plot(left, states=["c"])
    right.loglog(k, known, "k-", label="k⁻⁴")
    right.loglog(k, found, ".", label="steady()")
    right.set(xlabel="k (1/m)", ylabel="structure factor (m²)")
    right.legend()
    figure.savefig("giant_fluctuations.png", dpi=150)


if __name__ == "__main__":
    main()
