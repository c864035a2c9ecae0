"""Pictures of results over time."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from magnusgen.parameters import unknown_name
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES = 8  # More than this are drawn only when asked for.
_MOST_FAINT_CURVES = 50


class TimeSeries(NamedTuple):
    """What is drawn: sampled paths, or else a mean and a spread, with any sweep's axis."""

    labels: Labels
    t: Array
    values: Array
    std: Array | None


def plain_text(name: str) -> str:
    """Return a name that matplotlib neither parses as mathematics nor hides from the legend."""
    escaped = name.replace("$", r"\$")
    return f" {escaped}" if name.startswith("_") else escaped


def chosen_states(names: Sequence[str], states: object) -> list[int]:
    """Return the numbers of the states that the user asked for, by name, symbol or number."""
    if states is None:
        return list(range(min(len(names), _MOST_STATES)))
    known: dict[object, int] = {}
    for i, name in enumerate(names):
        known[i] = known[name] = i
    several = states if isinstance(states, Iterable) and not isinstance(states, str) else [states]
    keys = [getattr(state, "name", state) for state in several]
    for key in keys:
        if key not in known:
            raise ValueError(unknown_name("state", str(key), names))
    return [known[key] for key in keys]


def draw_faintly(ax: "Axes", x: Array, curves: Sequence[Array] | Array, **style: Any) -> None:
    """Draw further curves, thinned out if there are many."""
    for curve in curves[:: 1 + len(curves) // _MOST_FAINT_CURVES]:
        ax.plot(x, curve, alpha=0.4, linewidth=0.6, **style)


def draw_system(result: TimeSeries, ax: "Axes", *, states: object = None, paths: int = 3) -> None:
    """Draw each state's mean and band, with a few paths or the rest of a sweep."""
    names = result.labels.states
    for i in chosen_states(names, states):
        values = np.atleast_2d(result.values[..., i])
        if result.std is None:
            mean = values.mean(0)
            std = values.std(0)
            faint = values[: paths if len(values) > 1 else 0]
        else:
            mean = values[0]
            std = np.atleast_2d(result.std[..., i])[0]
            faint = values[1:]
        colour = ax.plot(result.t, mean, label=plain_text(names[i]))[0].get_color()
        ax.fill_between(result.t, mean - std, mean + std, color=colour, alpha=0.2, linewidth=0)
        draw_faintly(ax, result.t, faint, color=colour)
    ax.set(xlabel="t", ylabel="mean ± standard deviation")
    ax.legend()


def draw_field(result: TimeSeries, ax: "Axes", *, time: int = -1) -> None:
    """Draw the first path or the mean: over x and t in one dimension, and a plane in three."""
    grid = result.labels.grid
    values = result.values[0] if result.values.ndim > len(grid) + 1 else result.values
    axes = [(name, np.arange(points) * length / points) for name, length, points in grid]
    title = plain_text(result.labels.name)
    if len(grid) == 1:
        axes.append(("t", result.t))
        values = values.T
    else:
        title += f" at t = {result.t[time]:g}"
        title += "".join(f", {plain_text(name)} = 0" for name, _ in axes[2:])
        values = values[time].reshape(grid[0][2], grid[1][2], -1)[..., 0]
        ax.set_aspect("equal")
    image = ax.pcolormesh(axes[0][1], axes[1][1], values.T, shading="nearest", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="first path" if result.std is None else "mean")
    ax.set(xlabel=plain_text(axes[0][0]), ylabel=plain_text(axes[1][0]), title=title)
