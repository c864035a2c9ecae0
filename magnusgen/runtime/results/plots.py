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
    spectrum: Array | None = None  # of a field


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
