"""The work done on a bead in water while its optical trap is stiffened, in SI units.

Jarzynski's equality gives ⟨exp(−W/kT)⟩ = exp(−ΔF/kT) = √(k₀/k₁), however fast the change.
"""

import numpy as np
import sympy as sp

import magnusgen as mg

KT = 1.380649e-23 * 295  # J
DRAG = 6 * np.pi * 0.95e-3 * 0.5e-6  # kg/s, for a radius of 0.5 µm
K0, K1, DURATION = 5e-6, 15e-6, 1e-3  # N/m, N/m, s

t, x = mg.t, sp.Symbol("x", real=True)
stiffness = K0 + (K1 - K0) * sp.sin(sp.pi * t / (2 * DURATION)) ** 2
work = sp.Integral(stiffness.diff(t) * x**2 / (2 * KT), t)  # in units of kT
model = mg.System(
    L=-stiffness / DRAG,
    Q=np.sqrt(2 * KT / DRAG),
    states=[x],
    observables={"work": work, "exp(-work)": sp.exp(-work)},
    name="optical_trap",
)
z0, cov0 = [0], [[KT / K0]]
times, dt = np.linspace(0, DURATION, 11), DURATION / 200


def main():
    import matplotlib.pyplot as plt

    module, start = mg.build(model), {"cov0": cov0, "dt": dt, "seed": 0}
    average = module.statistics(z0, times, paths=1_000_000, **start).observables["exp(-work)"]
    print(f"⟨exp(−W/kT)⟩ = {average.mean[-1]:.4f} ± {average.stderr[-1]:.4f}")
    print(f"Jarzynski:     {np.sqrt(K0 / K1):.4f}")

    works = module.simulate(z0, times, paths=100_000, **start).observables["work"][:, -1]
    plt.hist(works, np.linspace(0, 8, 81), density=True, log=True, alpha=0.6)
    plt.axvline(np.log(K1 / K0) / 2, color="k", label="ΔF")
    plt.axvline(works.mean(), color="C1", label="⟨W⟩")
    plt.gca().set(xlabel="W / kT", ylabel="probability density")
    plt.legend()
    plt.savefig("optical_trap.png", dpi=150)


if __name__ == "__main__":
    main()
