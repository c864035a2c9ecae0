"""Pictures of stability, and of curves for each state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.plots import chosen_states, draw_faintly, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_curves(ax: "Axes", labels: Labels, x: Array, values: Array, states: object) -> None:
    """Draw a curve for each state, the last axis of `values`. The rest of a sweep is faint."""
    order = x.argsort()
    marker = "o" if len(x) == 1 else ""
    for i in chosen_states(labels.states, states):
        first, *others = np.atleast_2d(values[..., order, i])
        (line,) = ax.plot(x[order], first, label=plain_text(labels.states[i]), marker=marker)
        draw_faintly(ax, x[order], others, color=line.get_color(), marker=marker)
    ax.legend()


def draw_plane(ax: "Axes", exponents: Array, multipliers: Array | None) -> None:
    """Draw the multipliers and the unit circle, or a constant system's exponents."""
    if multipliers is None:
        points = exponents
        name = "exponent"
        ax.axvline(0, color="grey", linewidth=0.8)
    else:
        points = multipliers
        name = "multiplier"
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 241))
        ax.plot(circle.real, circle.imag, color="grey", linewidth=0.8)
        ax.set_aspect("equal", "datalim")
    ax.plot(points.real, points.imag, "o")
    ax.set(xlabel=f"Re {name}", ylabel=f"Im {name}")


def draw_stability(ax: "Axes", swept: Mapping[str, Array], rates: Array, stable: Array) -> None:
    """Draw a chart if two parameters vary apart, and else the growth rates along the first."""
    (name, x), *others = swept.items()
    ax.set_xlabel(plain_text(name))
    order = x.argsort()
    if others and np.ptp(np.sign(np.diff(others[0][1][order]))):
        other_name, y = others[0]
        _draw_chart(ax, x, y, rates[:, 0], stable)
        ax.set_ylabel(plain_text(other_name))
        return
    ax.plot(x[order], rates[order], color="C0")
    shading: dict[str, Any] = {"color": "C3", "alpha": 0.15, "linewidth": 0, "label": "unstable"}
    ax.fill_between(x[order], 0, 1, ~stable[order], transform=ax.get_xaxis_transform(), **shading)
    ax.set_ylabel("growth rate")
    ax.legend()


def _draw_chart(ax: "Axes", x: Array, y: Array, rates: Array, stable: Array) -> None:
    """Colour the unstable points by their growth rate: as an image if they form a grid."""
    growth = np.ma.masked_array(rates, stable)
    columns, column = np.unique(x, return_inverse=True)
    rows, row = np.unique(y, return_inverse=True)
    if len(rows) * len(columns) == len(x):
        image = np.ma.masked_all((len(rows), len(columns)))
        image[row, column] = growth
        shown = ax.pcolormesh(columns, rows, image, cmap="plasma_r", vmin=0, rasterized=True)
        ax.figure.colorbar(shown, ax=ax, label="growth rate; white is stable")
    else:
        ax.plot(x[stable], y[stable], ".", color="lightgrey")
        dots = ax.scatter(x, y, 8, growth, cmap="plasma_r", vmin=0)
        ax.figure.colorbar(dots, ax=ax, label="growth rate; grey is stable")
