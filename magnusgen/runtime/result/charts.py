"""Pictures of stability, and of curves for each state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result.labels import Labels
from magnusgen.runtime.result.plots import chosen, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_curves(ax: "Axes", labels: Labels, x: Array, values: Array, states: object) -> None:
    """The last axis of `values` runs over the states. The rest of a sweep is faint."""
    order, marker = x.argsort(), "o" if len(x) == 1 else ""
    for i in chosen(labels.states, states):
        first, *others = np.atleast_2d(values[..., order, i])
        colour = ax.plot(x[order], first, label=text(labels.states[i]), marker=marker)[
            0
        ].get_color()
        for curve in others[:: 1 + len(others) // 50]:
            ax.plot(x[order], curve, color=colour, alpha=0.4, linewidth=0.6, marker=marker)
    ax.legend()


def draw_plane(ax: "Axes", exponents: Array, multipliers: Array | None) -> None:
    """The multipliers and the unit circle, or a constant system's exponents."""
    if multipliers is None:
        ax.axvline(0, color="grey", linewidth=0.8)
    else:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 241))
        ax.plot(circle.real, circle.imag, color="grey", linewidth=0.8)
        ax.set_aspect("equal", "datalim")
    points, name = (exponents, "exponent") if multipliers is None else (multipliers, "multiplier")
    ax.plot(points.real, points.imag, "o")
    ax.set(xlabel=f"Re {name}", ylabel=f"Im {name}")


def draw_stability(ax: "Axes", swept: Mapping[str, Array], rates: Array, stable: Array) -> None:
    """A chart if two parameters vary apart, and else the growth rates along the first."""
    (name, x), *others = swept.items()
    columns, column = np.unique(x, return_inverse=True)
    order, growth = x.argsort(), np.ma.masked_array(rates[:, 0], stable)
    ax.set_xlabel(text(name))
    if not others or np.ptp(np.sign(np.diff(others[0][1][order]))) == 0:
        ax.plot(x[order], rates[order], color="C0")
        span = ax.get_xaxis_transform()
        ax.fill_between(
            x[order],
            0,
            1,
            ~stable[order],
            transform=span,
            color="C3",
            alpha=0.15,
            linewidth=0,
            label="unstable",
        )
        ax.set_ylabel("growth rate")
        ax.legend()
        return
    rows, row = np.unique(others[0][1], return_inverse=True)
    if len(rows) * len(columns) == len(x):
        image = np.ma.masked_all((len(rows), len(columns)))
        image[row, column] = growth
        shown = ax.pcolormesh(columns, rows, image, cmap="plasma_r", vmin=0, rasterized=True)
        ax.figure.colorbar(shown, ax=ax, label="growth rate; white is stable")
    else:
        ax.plot(x[stable], others[0][1][stable], ".", color="lightgrey")
        dots = ax.scatter(x, others[0][1], 8, growth, cmap="plasma_r", vmin=0)
        ax.figure.colorbar(dots, ax=ax, label="growth rate; grey is stable")
    ax.set_ylabel(text(others[0][0]))
