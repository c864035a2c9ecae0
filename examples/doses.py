"""A drug in the blood and the tissue of several subjects, fitted from one table.

The data in doses.csv are synthetic: `simulated_study` made them from the rates in TRUTH. The same
fit at the command line is

    magnusgen fit examples/doses.py examples/doses.csv --record subject --each volume
"""

import csv
from pathlib import Path

import numpy as np
import sympy as sp
from scipy.linalg import expm

import magnusgen as mg

TRUTH = {"clearing": 0.25, "uptake": 0.8, "release": 0.3, "error": 0.15}
VOLUMES = {"A": 9.0, "B": 12.0, "C": 15.0, "D": 10.5, "E": 7.5, "F": 13.0}

t = mg.t
blood, tissue = sp.Function("blood")(t), sp.Function("tissue")(t)
clearing, uptake, release, error, volume = sp.symbols([*TRUTH, "volume"], positive=True)
dose = mg.table(name="dose", kind="impulse")
model = mg.equations(
    [
        sp.Eq(blood.diff(t), dose - (clearing + uptake) * blood + release * tissue),
        sp.Eq(tissue.diff(t), uptake * blood - release * tissue),
    ],
    outputs={"level": blood / volume},
    R=error**2,
    params={clearing: 0.5, uptake: 0.5, release: 0.5, error: 0.5, volume: 10},
    name="doses",
)
z0 = [0, 0]
times, signals = np.linspace(0, 24, 241), {"dose": ([0, 12], [100, 50])}


def simulated_study():
    """The rows of doses.csv, by matrix exponentials."""
    random = np.random.default_rng(0)
    out, there, back, spread = TRUTH.values()
    rates = np.array([[-out - there, back], [there, -back]])
    for k, (subject, size) in enumerate(VOLUMES.items()):
        doses = {0: 100, 8 + k: 50}
        for hour in sorted({*doses, 0.25, 0.5, 1, 2, 4, 6, 8.5 + k, 10 + k, 18, 24}):
            amount = sum(a * expm(rates * (hour - s))[0, 0] for s, a in doses.items() if s < hour)
            level = f"{amount / size + spread * random.normal():.2f}" if hour else ""
            yield subject, hour, doses.get(hour, ""), level


def main():
    with Path(__file__).with_suffix(".csv").open() as file:
        rows = list(csv.DictReader(file))
    who = np.array([row["subject"] for row in rows])
    hours, given, level = (
        np.array([float(row[name] or "nan") for row in rows]) for name in ("time", "dose", "level")
    )
    dosed = {name: (who == name) & ~np.isnan(given) for name in VOLUMES}
    data = {
        "record": who,
        "signals": {"dose": {name: (hours[own], given[own]) for name, own in dosed.items()}},
    }

    module = mg.build(model)
    fit = module.fit(z0, hours, level, params={volume: dict.fromkeys(VOLUMES, 10)}, **data)
    print(fit)
    print("The data were made with", TRUTH, "and the volumes", VOLUMES)
    ax = module.smooth(z0, hours, level, at=times, params=fit.params, **data).plot()
    ax.set(xlabel="hours", ylabel="level in the blood")
    ax.figure.savefig("doses.png", dpi=150)


if __name__ == "__main__":
    main()
