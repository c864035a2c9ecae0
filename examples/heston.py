"""Call prices in Heston's model, beside those of its Fourier formula. The numbers are made up.

The variance breaks Feller's condition, so it keeps coming down to 0.
"""

import numpy as np
import sympy as sp
from scipy.integrate import quad

import magnusgen as mg

SPOT, STRIKES = 100, [80, 90, 100, 110, 120]
DEFAULTS = {"kappa": 2, "theta": 0.04, "sigma": 0.5, "rho": -0.7}

t = mg.t
s, v = sp.Function("s")(t), sp.Function("v")(t)
kappa, theta, sigma, rho = sp.symbols(list(DEFAULTS), real=True)
shared, own = mg.noise("shared"), mg.noise("own")
model = mg.equations(
    [
        sp.Eq(s.diff(t), s * sp.sqrt(v) * (rho * shared + sp.sqrt(1 - rho**2) * own)),
        sp.Eq(v.diff(t), kappa * (theta - v) + sigma * sp.sqrt(v) * shared),
    ],
    sense="ito",
    params=DEFAULTS,
    observables={f"call {strike}": sp.Max(s - strike, 0) for strike in STRIKES},
    name="heston",
)
z0 = {"s": SPOT, "v": 0.04}
times, dt = [0, 1], 0.05


def call_price(strike, kappa, theta, sigma, rho):
    """Lewis's integral, for a year to expiry and no interest."""

    def integrand(k):
        b = kappa - rho * sigma * (1j * k + 0.5)
        d = np.sqrt(b**2 + sigma**2 * (k**2 + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d)
        from_level = kappa * theta * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
        from_start = z0["v"] * (b - d) * (1 - decay) / (1 - g * decay)
        exponent = (from_level + from_start) / sigma**2 + 1j * k * np.log(SPOT / strike)
        return np.exp(exponent).real / (k**2 + 0.25)

    return SPOT - np.sqrt(SPOT * strike) / np.pi * quad(integrand, 0, 2000, limit=2000)[0]


def main():
    import matplotlib.pyplot as plt

    run = mg.build(model).statistics(z0, times, paths=2_000_000, seed=0, dt=dt)
    for strike, price in zip(STRIKES, run.observables.values(), strict=True):
        exact = call_price(strike, **DEFAULTS)
        print(f"strike {strike}: {price.mean[-1]:.3f} ± {price.stderr[-1]:.3f}, exact {exact:.3f}")

    strikes = np.linspace(75, 125, 26)
    plt.plot(strikes, [call_price(x, **DEFAULTS) for x in strikes], "k-", label="exact")
    plt.plot(STRIKES, [x.mean[-1] for x in run.observables.values()], "o", label="sampled")
    plt.gca().set(xlabel="strike", ylabel="price of the call")
    plt.legend()
    plt.savefig("heston.png", dpi=150)


if __name__ == "__main__":
    main()
