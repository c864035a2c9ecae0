"""An ion in a Paul trap, heated by a noisy electric field. Time is in periods of the drive.

White noise of strength σ feeds the slow motion energy at the rate σ²/2, half of it kinetic.
Micromotion carries as much again, so over a period ⟨v²⟩ = σ² t, up to terms in q².
"""

import numpy as np
import sympy as sp

import magnusgen as mg

q, sigma = sp.symbols("q sigma", positive=True)
model = mg.System(
    L=[[0, 1], [2 * sp.pi**2 * q * sp.cos(2 * sp.pi * mg.t), 0]],  # Mathieu's equation
    Q=[0, sigma],
    params={q: 0.1, sigma: 0.01},
    states=["x", "v"],
    name="paul_trap",
)
z0 = [0, 0]
times = np.linspace(0, 100, 1601)


def main():
    import matplotlib.pyplot as plt

    run = mg.build(model).statistics(z0, times, paths=200_000, seed=0)
    periods = times[1:].reshape(-1, 16).mean(1)
    averaged = run.cov[1:, 1, 1].reshape(-1, 16).mean(1)
    theory = model.params[sigma] ** 2
    print(f"heating rate d⟨v²⟩/dt = {np.polyfit(periods, averaged, 1)[0]:.3e}")
    print(f"pseudopotential theory: {theory:.3e}")

    plt.plot(times, run.cov[:, 1, 1], linewidth=0.5, alpha=0.5, label="with micromotion")
    plt.plot(periods, averaged, label="averaged over a period")
    plt.plot(periods, theory * periods, "k--", label="σ² t")
    plt.gca().set(xlabel="periods of the drive", ylabel="⟨v²⟩")
    plt.legend()
    plt.savefig("paul_trap.png", dpi=150)


if __name__ == "__main__":
    main()
