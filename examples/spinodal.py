"""Spinodal decomposition by the Cahn–Hilliard–Cook equation, at rest and under shear.

At rest, domains come to grow as t^(1/3), by Lifshitz and Slyozov's law. Shear draws them out along
the flow. Here it swings to and fro, so that the grid is never stretched far.
"""

import numpy as np
import sympy as sp

import magnusgen as mg

POINTS, PERIOD = 64, 160

t = mg.t
x, y = sp.symbols("x y", real=True)
c = sp.Function("c")(t, x, y)


def mixture(strain=0):
    flux = sp.Matrix([mg.noise(name, over=(x, y)) for name in ("jx", "jy")])
    diffusion = mg.laplacian(c**3 - c - mg.laplacian(c)) + mg.divergence(flux) / 30
    return mg.equations(
        sp.Eq(c.diff(t) + sp.diff(strain, t) * y * c.diff(x), diffusion),
        grid={x: (POINTS, POINTS), y: (POINTS, POINTS)},
        space="spectral",
        shear={(x, y): strain} if strain else None,
        observables={"interface": (1 - c**2) ** 2},
        name="spinodal",
    )


model = mixture()
z0 = 0
times, dt = np.linspace(0, 10, 11), 0.05


def domain_size(run):
    """The area for each length of interface. Across one, (1 − c²)² integrates to 4√2/3."""
    return 4 * np.sqrt(2) / 3 / run.observables["interface"].mean(0)[1:]


def main():
    import matplotlib.pyplot as plt

    strain = sp.sin(2 * sp.pi * t / PERIOD)
    times = np.r_[0, np.geomspace(20, 680, 24)]  # to the greatest strain of the fifth swing
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for ax, name, own_strain in zip(axes, ["at rest", "under shear"], [0, strain], strict=False):
        run = mg.build(mixture(own_strain)).simulate(z0, times, paths=2, seed=0, dt=dt)
        size = domain_size(run)
        exponent = np.polyfit(np.log(times[-10:]), np.log(size[-10:]), 1)[0]
        drift = np.abs(run.z.mean((-1, -2))).max()
        print(
            f"{name}: domains grow as t^{exponent:.2f}, and the mean stays within {drift:.0e} of 0"
        )
        run.plot(ax).set_title(name)
        axes[2].loglog(times[1:], size, ".-", label=name)
    print("Lifshitz and Slyozov's exponent at rest is 0.33; two small boxes scatter by some 0.05")
    axes[2].loglog(
        times[-10:], 0.8 * size[-1] * (times[-10:] / times[-1]) ** (1 / 3), "k:", label="t^(1/3)"
    )
    axes[2].set(xlabel="t", ylabel="size of the domains")
    axes[2].minorticks_off()
    axes[2].legend()
    figure.savefig("spinodal.png", dpi=150)


if __name__ == "__main__":
    main()
