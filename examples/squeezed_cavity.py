"""A driven cavity with a parametric pump, in the frame that turns with the drive.

Its Wigner function obeys this Langevin equation, with half a quantum of vacuum noise. Below
threshold, at χ = κ/2, the pump squeezes one quadrature by up to 3 dB and stretches the other.
"""

import numpy as np
import sympy as sp

import magnusgen as mg

t = mg.t
a, a_in = sp.Function("a", complex=True)(t), mg.noise("vacuum", complex=True) / sp.sqrt(2)
kappa, detuning, chi, drive = sp.symbols("kappa Delta chi epsilon", real=True)
model = mg.equations(
    sp.Eq(
        a.diff(t),
        (sp.I * detuning - kappa / 2) * a
        + chi * a.conjugate()
        + sp.I * drive
        + sp.sqrt(kappa) * a_in,
    ),
    observables={"photons": abs(a) ** 2 - sp.Rational(1, 2)},
    params={kappa: 1, detuning: 0, chi: 0.3, drive: 1},
    name="squeezed_cavity",
)
z0, cov0 = [0, 0], np.eye(2) / 4  # the vacuum
times = np.linspace(0, 20, 101)


def main():
    import matplotlib.pyplot as plt

    print(model)
    cavity, pumps = mg.build(model), np.array([0.1, 0.3, 0.45])
    squeezed = cavity.steady(params={chi: pumps}).cov[:, 0, 1, 1]
    print("the squeezed variance, over the vacuum's:", (4 * squeezed).round(4))
    print("κ/(κ + 2χ):                              ", (1 / (1 + 2 * pumps)).round(4))

    _, (plane, spectrum) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    z = cavity.simulate(z0, times, cov0=cov0, paths=2000, seed=0).z
    plane.plot(*z[:, 0].T, ".", markersize=2, label="vacuum")
    plane.plot(*z[:, -1].T, ".", markersize=2, label="driven and squeezed")
    plane.set(xlabel="Re a", ylabel="Im a", aspect="equal")
    plane.legend()
    cavity.psd(np.geomspace(1e-3, 3, 200)).plot(spectrum)
    plt.savefig("squeezed_cavity.png", dpi=150)


if __name__ == "__main__":
    main()
