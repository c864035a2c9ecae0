"""The mean-square stability of an oscillator with a noisy frequency, with no sampling.

For x″ + γ x′ + (k + σ ξ) x = 0 the mean always decays, but the energy grows once σ² > 2γk.
"""

import numpy as np
import sympy as sp

import magnusgen as mg

t = mg.t
x = sp.Function("x")(t)
gamma, k, sigma = sp.symbols("gamma k sigma", positive=True)
model = mg.equations(
    x.diff(t, 2) + gamma * x.diff(t) + (k + sigma * mg.noise("xi")) * x,
    sense="stratonovich",
    params={gamma: 0.5, k: 1, sigma: 0.5},
    name="noisy_frequency",
)
z0 = [1, 0]
times, dt = np.linspace(0, 20, 201), 0.05


def main():
    import matplotlib.pyplot as plt

    dampings, sizes = np.linspace(0.01, 1, 200), np.linspace(0.01, 1.6, 200)
    grid = np.meshgrid(dampings, sizes)
    chart = mg.build(model).floquet(params={gamma: grid[0].ravel(), sigma: grid[1].ravel()})
    growth = chart.mean_square_growth.reshape(grid[0].shape)
    for i in 20, 100, 199:
        found = np.interp(0, growth[:, i], sizes)
        exact = np.sqrt(2 * dampings[i])
        print(f"gamma = {dampings[i]:.2f}: unstable from sigma = {found:.4f}, exact {exact:.4f}")

    ax = chart.plot()
    ax.plot(dampings, np.sqrt(2 * dampings), "k--", label="σ² = 2γk")
    ax.legend()
    plt.savefig("noisy_frequency.png", dpi=150)


if __name__ == "__main__":
    main()
