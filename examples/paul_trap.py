"""An ion in a Paul trap, heated by a noisy field and cooled. Time is in periods of the drive.

The ion is held where Mathieu's equation is stable. Its slow motion, at about q/√8 cycles a
period, carries micromotion at the drive's frequency, which shows as sidebands in its spectrum.
"""

import numpy as np
import sympy as sp

import magnusgen as mg

t = mg.t
a, q, gamma, sigma = sp.symbols("a q gamma sigma", real=True)
x = sp.Function("x")(t)
stiffness = sp.pi**2 * (a - 2 * q * sp.cos(2 * sp.pi * t))
model = mg.equations(
    sp.Eq(x.diff(t, 2) + gamma * x.diff(t) + stiffness * x, sigma * mg.noise("field")),
    params={a: 0, q: 0.3, gamma: 0.01, sigma: 0.01},
    name="paul_trap",
)
z0 = [0, 0]
times = np.linspace(0, 100, 1601)


def figure():
    import matplotlib.pyplot as plt

    trap = mg.build(model)
    picture, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    qq, aa = np.meshgrid(np.linspace(0, 1.6, 300), np.linspace(-0.8, 1.4, 300))
    trap.floquet(params={a: aa.ravel(), q: qq.ravel(), gamma: 0}).plot(axes[0])
    trap.steady().plot(axes[1])
    trap.psd(np.geomspace(0.01, 3.5, 4000)).plot(axes[2], states="x")
    for ax, title in zip(axes, ("stability", "micromotion", "sidebands"), strict=True):
        ax.set_title(title)
    return picture


def main():
    trap = mg.build(model)
    print(trap.floquet())
    print(f"slow motion: {trap.floquet().exponents[0].imag / (2 * np.pi):.4f} cycles a period")
    print(f"the pseudopotential's estimate, q/√8: {model.params[q] / 8**0.5:.4f}")
    print(f"⟨v²⟩ over a period: {trap.correlation([0]).cov[0, 1, 1]:.5f}")
    figure().savefig("paul_trap.png", dpi=150)


if __name__ == "__main__":
    main()
