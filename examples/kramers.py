"""Escape over the barrier of the double well U = x⁴/4 − x²/2, against the exact mean time."""

import numpy as np
import sympy as sp
from scipy.integrate import dblquad

import magnusgen as mg

x, T = sp.Symbol("x", real=True), sp.Symbol("T", positive=True)
model = mg.System(
    L=-2,  # the curvature of a well; the force is what remains of −U'
    Q=sp.sqrt(2 * T),
    force=[3 * x - x**3],
    until=x >= 0,
    params={T: 0.125},
    states=[x],
    name="kramers",
)
z0 = [-1]
times, dt = np.linspace(0, 100, 51), 0.02


def mean_escape_time(temperature):
    def weight(inner, outer):
        return np.exp(((outer**4 - inner**4) / 4 - (outer**2 - inner**2) / 2) / temperature)

    return dblquad(weight, -1, 0, -4, lambda outer: outer)[0] / temperature


def main():
    import matplotlib.pyplot as plt

    module, barriers = mg.build(model), np.array([1.0, 2.0, 3.0, 4.0])  # in units of T
    exact, found = [mean_escape_time(0.25 / barrier) for barrier in barriers], []
    for barrier, known in zip(barriers, exact, strict=True):
        call = {"paths": 10_000, "seed": 0, "dt": dt, "params": {T: 0.25 / barrier}}
        escapes = module.simulate(z0, [0, 30 * known], **call).hit_time
        found.append(escapes.mean())
        error = escapes.std() / np.sqrt(len(escapes))
        print(
            f"ΔU/T = {barrier:g}: mean escape time {found[-1]:.2f} ± {error:.2f}, exact {known:.2f}"
        )

    plt.semilogy(barriers, exact, "k-", label="exact")
    plt.semilogy(barriers, np.pi / np.sqrt(2) * np.exp(barriers), "k:", label="Kramers' limit")
    plt.semilogy(barriers, found, "o", label="sampled")
    plt.gca().set(xlabel="ΔU / T", ylabel="mean time to reach the barrier")
    plt.legend()
    plt.savefig("kramers.png", dpi=150)


if __name__ == "__main__":
    main()
