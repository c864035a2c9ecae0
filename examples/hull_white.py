"""Bond yields under a Hull–White short rate with tabulated volatility. The numbers are made up."""

import numpy as np
import sympy as sp
from scipy.integrate import quad

import magnusgen as mg

REVERSION, LEVEL, START = 0.1, 0.04, 0.02
YEARS, VOLATILITY = [0, 1, 2, 5, 10], [0.016, 0.022, 0.019, 0.014, 0.011]

r = sp.Symbol("r", real=True)
model = mg.System(
    L=-REVERSION,
    f=REVERSION * LEVEL,
    Q=mg.table(YEARS, VOLATILITY, name="volatility"),
    states=[r],
    observables={"discount": sp.exp(-sp.Integral(r, mg.t))},
    name="hull_white",
)
z0 = [START]
times, dt = np.linspace(0, 10, 21), 0.05


def bond_price(maturity):
    """∫ r dt is Gaussian, so the price is exp(−mean + variance/2)."""

    def duration(s):
        return -np.expm1(-REVERSION * (maturity - s)) / REVERSION

    def spread(s):
        return (np.interp(s, YEARS, VOLATILITY) * duration(s)) ** 2

    mean = LEVEL * maturity + (START - LEVEL) * duration(0)
    return np.exp(-mean + quad(spread, 0, maturity, points=YEARS)[0] / 2)


def main():
    import matplotlib.pyplot as plt

    run = mg.build(model).statistics(z0, times, paths=1_000_000, seed=0, dt=dt)
    price, exact = run.observables["discount"], np.array([bond_price(end) for end in times[1:]])
    print(f"ten-year bond: {price.mean[-1]:.5f} ± {price.stderr[-1]:.5f}, exact {exact[-1]:.5f}")

    plt.plot(times[1:], -100 * np.log(exact) / times[1:], "k-", label="exact")
    plt.plot(times[1:], -100 * np.log(price.mean[1:]) / times[1:], "o", label="sampled")
    plt.gca().set(xlabel="maturity in years", ylabel="yield in per cent")
    plt.legend()
    plt.savefig("hull_white.png", dpi=150)


if __name__ == "__main__":
    main()
