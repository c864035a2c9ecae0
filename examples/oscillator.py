"""The paper's oscillator: define it, generate its module, import that, and run an ensemble."""

import sys
from pathlib import Path

import numpy as np
import sympy as sp

import magnusgen as mg

t = mg.t
gamma, omega = sp.symbols("gamma omega", real=True)
s, c = sp.sin(omega * t), sp.cos(omega * t)
model = mg.System(
    L=-gamma * sp.Matrix([[2 + c**2, 2 - s**2], [2 + s**2, 2 + c**2]]),
    f=[omega * c, -omega * s],
    C=sp.diag(0.04, 0.05),
    params={gamma: 2, omega: 1},
    name="oscillator",
)
z0 = [1, 1]
times = np.linspace(0, 5, 201)


def main():
    root = Path(__file__).resolve().parents[1]
    mg.generate(model, root / "generated" / "oscillator.py")
    sys.path.insert(0, str(root))
    from generated import oscillator

    print("Generated generated/oscillator.py.")
    exact = oscillator.moments(z0, times)
    sampled = oscillator.statistics(z0, times, dt=0.025, paths=1_000_000, seed=0)
    print(f"{sampled}, in fixed steps with the derived Magnus terms.")
    print(f"{'at t = 5':<12}{'sampled':>12}{'exact':>12}")
    for i in range(2):
        print(f"{f'mean[{i}]':<12}{sampled.mean[-1, i]:12.6f}{exact.mean[-1, i]:12.6f}")
    for i, j in [(0, 0), (0, 1), (1, 1)]:
        print(f"{f'cov[{i}, {j}]':<12}{sampled.cov[-1, i, j]:12.6f}{exact.cov[-1, i, j]:12.6f}")


if __name__ == "__main__":
    main()
