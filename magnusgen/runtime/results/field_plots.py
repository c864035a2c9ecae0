"""Pictures of fields: snapshots, animations, spectra and dispersion relations."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from magnusgen.extras import optional
from magnusgen.runtime.native.arrays import Array
from magnusgen.runtime.results.labels import Labels
from magnusgen.runtime.results.plots import TimeSeries, chosen_states, plain_text

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_INCHES = 3.8
_MOST_COLUMNS = 3


def _names(labels: Labels) -> Sequence[str]:
    return labels.states or [labels.name]


def _first_member(labels: Labels, array: Array, axes: int, state_axes: int = 1) -> Array:
    """Return the first path or swept value, with axes for the states after so many others."""
    shape = [len(_names(labels))] * state_axes + [points for _, _, points in labels.grid]
    own_axes = len(labels.grid) + state_axes * bool(labels.states)
    kept = array.shape[array.ndim - own_axes - axes : array.ndim - own_axes]
    return array.reshape(-1, *kept, *shape)[0]


def _panels(ax: "Axes", count: int) -> list["Axes"]:
    """Divide the axes' place among so many, of which they become the first."""
    place = ax.get_subplotspec()
    if count == 1 or place is None:
        return [ax]
    figure: Any = ax.figure
    columns = min(count, _MOST_COLUMNS)
    rows = -(-count // columns)
    if len(figure.axes) == 1:
        figure.set_size_inches(_PANEL_INCHES * columns + 0.6, _PANEL_INCHES * rows * 0.9)
    cells = place.subgridspec(rows, columns)
    ax.set_subplotspec(cells[0])
    return [ax, *[figure.add_subplot(cells[i]) for i in range(1, count)]]


def _image(
    ax: "Axes", x: tuple[str, Array], y: tuple[str, Array], values: Array, label: str
) -> Any:
    image = ax.pcolormesh(x[1], y[1], values.T, shading="nearest", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel=plain_text(x[0]), ylabel=plain_text(y[0]))
    return image


def _axes_of(labels: Labels) -> list[tuple[str, Array]]:
    modes = labels.modes
    return [(name, modes.coordinates(i)) for i, (name, _, _) in enumerate(labels.grid)]


def _plane(values: Array) -> Array:
    """Return a grid of two dimensions, or the first plane of one of three."""
    return values.reshape(*values.shape[:2], -1)[..., 0]


def _snapshot_title(name: str, t: float, axes: list[tuple[str, Array]]) -> str:
    cut = "".join(f", {plain_text(axis)} = {points[0]:g}" for axis, points in axes[2:])
    return f"{plain_text(name)} at t = {t:g}{cut}"


def _shells(labels: Labels) -> tuple[Array, Callable[[Array], Array]]:
    """Return each shell's mean |k|, and the function that averages the modes over the shells."""
    modes = labels.modes
    axes = [modes.axis_wavenumbers(i) for i in range(len(labels.grid))]
    sizes = np.sqrt(sum(k**2 for k in np.meshgrid(*axes, indexing="ij"))).ravel()
    width = max(np.abs(np.diff(k[:2])).max(initial=0) for k in axes) or 1.0
    _, shell = np.unique(np.round(sizes / width + 0.25), return_inverse=True)
    counts = np.bincount(shell)

    def averaged(grid: Array) -> Array:
        return np.bincount(shell, grid.ravel()) / counts

    return averaged(sizes), averaged


def _draw_spectrum(result: TimeSeries, ax: "Axes", states: object, time: int) -> None:
    labels = result.labels
    if result.std is None and labels.modes.is_periodic:  # Paths have the mean of their powers.
        shape = _first_member(labels, result.values, 1).shape
        grids = result.values.reshape(-1, *shape)[:, time]
        axes = tuple(range(2, grids.ndim))
        power = (np.abs(np.fft.fftn(grids, axes=axes, norm="forward")) ** 2).mean(0)
    elif result.spectrum is not None:
        power = np.einsum("aa...->a...", _first_member(labels, result.spectrum, 1, 2)[time]).real
    else:
        raise ValueError("this field has walls or coupled modes, and so no spectrum to draw")
    k, averaged = _shells(labels)
    for a in chosen_states(_names(labels), states):
        ax.plot(k[1:], averaged(power[a])[1:], ".-", label=plain_text(_names(labels)[a]))
    ax.set(xlabel="|k|", ylabel="variance of a mode", xscale="log")
    ax.set_yscale("log" if power.any() else "linear")
    ax.set_title(f"{plain_text(labels.name)} at t = {result.t[time]:g}")
    ax.legend()


def draw_field(
    result: TimeSeries, ax: "Axes", *, time: int = -1, states: object = None, spectrum: bool = False
) -> None:
    """Draw each state's first path or mean: over x and t in one dimension, and a plane in three."""
    if spectrum:
        _draw_spectrum(result, ax, states, time)
        return
    labels = result.labels
    values = _first_member(labels, result.values, 1)
    axes = _axes_of(labels)
    chosen = chosen_states(_names(labels), states)
    what = "first path" if result.std is None else "mean"
    for a, panel in zip(chosen, _panels(ax, len(chosen)), strict=False):
        name = _names(labels)[a]
        if len(axes) == 1:
            _image(panel, axes[0], ("t", result.t), values[:, a].T, what)
            panel.set_title(plain_text(name))
        else:
            _image(panel, axes[0], axes[1], _plane(values[time, a]), what)
            panel.set(aspect="equal", title=_snapshot_title(name, result.t[time], axes))


def draw_field_variance(result: TimeSeries, ax: "Axes", **options: Any) -> None:
    """Draw a stationary law: its spectrum if it has one, and else its variance on the grid."""
    assert result.std is not None
    if options.pop("spectrum", result.spectrum is not None):
        draw_field(result, ax, spectrum=True, **options)
        return
    labels = result.labels
    variances = _first_member(labels, result.std, 1)[options.get("time", -1)] ** 2
    axes = _axes_of(labels)
    chosen = chosen_states(_names(labels), options.get("states"))
    for a, panel in zip(chosen, _panels(ax, len(chosen)), strict=False):
        if len(axes) == 1:
            panel.plot(axes[0][1], variances[a])
            panel.set(xlabel=plain_text(axes[0][0]), ylabel="variance in the steady law")
        else:
            _image(panel, axes[0], axes[1], _plane(variances[a]), "variance in the steady law")
        panel.set_title(plain_text(_names(labels)[a]))


def animate_field(
    result: TimeSeries, figure: "Figure", states: object, interval: float
) -> "FuncAnimation":
    """Return the animation of each state's first path or mean, on a scale that all frames share."""
    labels = result.labels
    values = _first_member(labels, result.values, 1)
    axes = _axes_of(labels)
    chosen = chosen_states(_names(labels), states)
    panels = _panels(figure.add_subplot(), len(chosen))
    artists: list[Any] = []
    for a, panel in zip(chosen, panels, strict=True):
        low, high = values[:, a].min(), values[:, a].max()
        if len(axes) == 1:
            artists += panel.plot(axes[0][1], values[0, a])
            margin = 0.05 * (high - low) or 1.0
            panel.set(xlabel=plain_text(axes[0][0]), ylim=(low - margin, high + margin))
        else:
            artists.append(_image(panel, axes[0], axes[1], _plane(values[0, a]), ""))
            artists[-1].set_clim(low, high)
            panel.set_aspect("equal")

    def show(frame: int) -> None:
        for a, panel, artist in zip(chosen, panels, artists, strict=True):
            if len(axes) == 1:
                artist.set_ydata(values[frame, a])
            else:
                artist.set_array(_plane(values[frame, a]).T)
            panel.set_title(_snapshot_title(_names(labels)[a], result.t[frame], axes))

    animation = optional("matplotlib.animation", "plot")
    return animation.FuncAnimation(figure, show, len(result.t), interval=interval)


def draw_dispersion(ax: "Axes", labels: Labels, exponents: Array) -> None:
    """Draw every mode's growth rates against |k|, and beside them any frequencies."""
    exponents = _first_member(labels, exponents, 0)
    modes = labels.modes
    axes = [modes.axis_wavenumbers(i) for i in range(len(labels.grid))]
    k = np.sqrt(sum(x**2 for x in np.meshgrid(*axes, indexing="ij"))).ravel()
    name = "|k|"
    if labels.second == "cov":
        k, name, exponents = np.arange(exponents.size), "rank", exponents.reshape(1, -1)
    has_waves = np.abs(exponents.imag).max() > 1e-9 * np.abs(exponents[np.isfinite(exponents)]).max(
        initial=0
    )
    parts = {"growth rate": exponents.real, "angular frequency": exponents.imag}
    for panel, (label, values) in zip(_panels(ax, 1 + has_waves), parts.items(), strict=False):
        for branch, rates in zip(values, exponents.real, strict=True):
            is_kept = np.isfinite(rates.ravel())
            panel.plot(k[is_kept], branch.ravel()[is_kept], ".", markersize=3, rasterized=True)
        panel.axhline(0, color="grey", linewidth=0.8)
        panel.set(xlabel=name, ylabel=label)


def draw_dynamic_spectrum(
    ax: "Axes", labels: Labels, f: Array, density: Array, states: object
) -> None:
    """Draw each state's density over |k| and the frequency."""
    power = np.einsum("faa...->af...", _first_member(labels, density, 1, 2)).real
    k, averaged = _shells(labels)
    order = f.argsort()
    chosen = chosen_states(_names(labels), states)
    for a, panel in zip(chosen, _panels(ax, len(chosen)), strict=False):
        shown = np.ma.log10(np.array([averaged(grid) for grid in power[a, order]]).T)
        _image(panel, ("|k|", k), ("frequency", f[order]), shown, "log₁₀ of the density")
        panel.set_title(plain_text(_names(labels)[a]))
