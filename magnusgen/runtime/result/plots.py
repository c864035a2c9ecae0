"""Pictures of results."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from magnusgen.parameters import unknown_name
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.result.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = 8  # More states than this are drawn only when asked for.


class Series(NamedTuple):
    """What is drawn: sampled paths, or else a mean and a spread, with any sweep's axis."""

    labels: Labels
    t: Array
    values: Array
    std: Array | None


def text(name: str) -> str:
    """A name that matplotlib neither parses as mathematics nor hides from the legend."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def chosen(names: Sequence[str], states: object) -> list[int]:
    if states is None:
        return list(range(min(len(names), _CURVES)))
    known: dict[object, int] = {i: i for i in range(len(names))} | {
        name: i for i, name in enumerate(names)
    }
    several = states if isinstance(states, Iterable) and not isinstance(states, str) else [states]
    keys = [getattr(state, "name", state) for state in several]
    for key in keys:
        if key not in known:
            raise ValueError(unknown_name("state", str(key), names))
    return [known[key] for key in keys]


def draw_system(result: Series, ax: "Axes", *, states: object = None, paths: int = 3) -> None:
    names = result.labels.states
    for i in chosen(names, states):
        if result.std is None:
            z = result.values[..., i]
            means, stds, faint = z.mean(0)[None], z.std(0)[None], z[: paths * (len(z) > 1)]
        else:
            means, stds = (np.atleast_2d(x[..., i]) for x in (result.values, result.std))
            faint = means[1:]  # the rest of a sweep
        colour = ax.plot(result.t, means[0], label=text(names[i]))[0].get_color()
        band = means[0] - stds[0], means[0] + stds[0]
        ax.fill_between(result.t, *band, color=colour, alpha=0.2, linewidth=0)
        for curve in faint[:: 1 + len(faint) // 50]:
            ax.plot(result.t, curve, color=colour, alpha=0.4, linewidth=0.6)
    ax.set(xlabel="t", ylabel="mean ± standard deviation")
    ax.legend()


def draw_field(result: Series, ax: "Axes", *, time: int = -1) -> None:
    """The first path or the mean: over x and t in one dimension, and a plane in three."""
    grid, values = result.labels.grid, result.values
    values = values[0] if values.ndim > len(grid) + 1 else values
    axes = [(name, np.arange(points) * length / points) for name, length, points in grid]
    title = text(result.labels.name)
    if len(grid) == 1:
        axes, values = [*axes, ("t", result.t)], values.T
    else:
        title += f" at t = {result.t[time]:g}" + "".join(f", {text(x)} = 0" for x, _ in axes[2:])
        values = values[time].reshape(grid[0][2], grid[1][2], -1)[..., 0]
        ax.set_aspect("equal")
    image = ax.pcolormesh(axes[0][1], axes[1][1], values.T, shading="nearest", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="first path" if result.std is None else "mean")
    ax.set(xlabel=text(axes[0][0]), ylabel=text(axes[1][0]), title=title)
