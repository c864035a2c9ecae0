"""Redraw docs/images: the manual's pictures, and the studies of Jasuja and Atzberger's paper."""

import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from PIL import Image

import magnusgen as mg

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "examples"))

import langevin  # noqa: E402
import oscillator  # noqa: E402
import rotating_langevin  # noqa: E402
import sheared_field  # noqa: E402

EULER = {"Euler": {"method": "euler"}, "Euler, balanced noise": {"method": "euler-balanced"}}
MAGNUS = {"Ω₁": {"order": 2}, "Ω₁ + Ω₂": {"order": 4}}
MIDPOINT = {"Ω₁, midpoint forcing": {"order": 2, "forcing": "midpoint"}, "Ω₁ + Ω₂": {"order": 4}}
ROUND_OFF = 1e-12


def panels(count, width=4.6):
    return plt.subplots(1, count, figsize=(width * count, 3.6), layout="constrained")


def coefficients():
    model, times = oscillator.model, oscillator.times
    figure, axes = panels(3, 3.8)
    noise = -model.L * model.C - model.C * model.L.T
    for ax, (name, matrix) in zip(
        axes, {"L": model.L, "Q Qᵀ": noise, "f": model.f}.items(), strict=True
    ):
        function = sp.lambdify(mg.t, matrix.subs(model.params))
        values = np.array([function(time) for time in times])
        for k, (i, j) in enumerate(np.ndindex(matrix.shape)):
            ax.plot(
                times,
                values[:, i, j],
                "--" if k > 1 else "-",
                label=f"{i + 1}{j + 1}"[: matrix.cols],
            )
        ax.set(title=name, xlabel="t")
        ax.legend()
    return figure


def accuracy(example, schemes, limit):
    """The relative 2-norm error of the scheme's own final moments."""
    span, counts = example.times[[0, -1]], 2 ** np.arange(3, 11)
    steps, second = span[1] / counts, "spectrum" if isinstance(example.model, mg.Field) else "cov"
    exact = mg.build(example.model).moments(example.z0, span, rtol=1e-13)
    figure, axes = panels(2)
    for k, (label, options) in enumerate(schemes.items()):
        module = mg.build(example.model, **options)
        with warnings.catch_warnings(action="ignore", category=mg.AccuracyWarning):
            runs = [module.moments(example.z0, span, dt=dt) for dt in steps]
        for ax, moment in zip(axes, ("mean", second), strict=True):
            truth = getattr(exact, moment)[-1]
            errors = np.array([np.linalg.norm(getattr(run, moment)[-1] - truth) for run in runs])
            errors = np.maximum(errors / np.linalg.norm(truth), 1e-16)
            fitted = np.flatnonzero(errors > ROUND_OFF)[-3:]
            note = "round-off"
            if len(fitted) == 3:
                note = (
                    f"slope {np.polyfit(np.log(steps[fitted]), np.log(errors[fitted]), 1)[0]:.2f}"
                )
            ax.loglog(
                steps, errors, "o--" if k % 2 else "s-", markersize=4, label=f"{label}: {note}"
            )
    for ax, moment in zip(axes, ("mean", "covariance"), strict=True):
        ax.axvline(limit, color="grey", linestyle=":", label=f"Euler's limit, {limit}")
        ax.set(xlabel="dt", ylabel=f"relative error of the {moment}", ylim=(1e-17, 1e3))
        ax.legend(fontsize=7, loc="best")
    return figure


def trajectories():
    """The same paths in both frames."""
    times = langevin.times
    fixed = mg.build(langevin.model).simulate(langevin.z0, times, paths=5, seed=1).z
    turned = np.einsum("tij,ptj->pti", [rotating_langevin.frame(time) for time in times], fixed)
    figure, axes = panels(2, 4)
    for ax, z, example, title in zip(
        axes, (fixed, turned), (langevin, rotating_langevin), ("fixed", "rotating"), strict=True
    ):
        mean = mg.build(example.model).moments(example.z0, times).mean
        ax.plot(z[..., 0].T, z[..., 2].T, linewidth=0.8)
        ax.plot(mean[:, 0], mean[:, 2], "k", label="mean")
        ax.plot(*mean[0, ::2], "ko", label="start")
        ax.set(title=f"{title} frame", xlabel="x", ylabel="y")
        ax.axis("equal")
        ax.legend()
    return figure


def field():
    run = mg.build(sheared_field.model).simulate(sheared_field.z0, [0, 0.5, 1.5, 4], seed=0)
    figure, axes = panels(3, 4.2)
    figure.set_figheight(2.9)
    for ax, time, state in zip(axes, run.t[1:], run.z[0, 1:], strict=True):
        sheared_field.draw(ax, state, np.sin(time))
        ax.set_title(f"t = {time:g}")
    return figure


def ensemble():
    """The README's own code draws it."""
    code = re.search(r"(?s)```python\n(.*?)```", (HERE.parent / "README.md").read_text("utf-8"))
    exec(code[1], {})
    figure = plt.gcf()
    figure.set_size_inches(7.5, 2.6)
    return figure


FIGURES = {
    "ensemble": ensemble,
    "coefficients": coefficients,
    "accuracy_oscillator": lambda: accuracy(oscillator, EULER | MAGNUS, 0.2),
    "accuracy_langevin": lambda: accuracy(rotating_langevin, EULER | MAGNUS, 0.534),
    "accuracy_field": lambda: accuracy(sheared_field, EULER | MIDPOINT, 0.0744),
    "trajectories": trajectories,
    "field": field,
}


def tutorial():
    """The tutorial's own code draws them."""
    plt.close("all")
    exec(
        "".join(re.findall(r"(?s)```python\n(.*?)```", (HERE / "tutorial.md").read_text("utf-8"))),
        {},
    )
    for number in plt.get_fignums():
        plt.figure(number).set_size_inches(7, 2.9)
        plt.savefig(HERE / "images" / f"tutorial_{number}.png", dpi=100)


def gallery():
    """Run each example that the gallery shows, and keep its picture in 256 colours."""
    for name in re.findall(r"images/gallery/(\w+)", (HERE / "gallery.md").read_text("utf-8")):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(
                [sys.executable, HERE.parent / "examples" / f"{name}.py"], cwd=folder, check=True
            )
            picture = Image.open(Path(folder, f"{name}.png")).convert("RGB")
        smaller = picture.resize([2 * size // 3 for size in picture.size], Image.Resampling.LANCZOS)
        smaller.quantize().save(HERE / "images" / "gallery" / f"{name}.png")


if __name__ == "__main__":
    for name, draw in FIGURES.items():
        draw().savefig(HERE / "images" / f"{name}.png", dpi=100)
        print(f"docs/images/{name}.png")
    tutorial()
    gallery()
