"""The tables of `stability` and `spectrum`."""

import math
from typing import Any

import numpy as np

from magnusgen.cli.saving import Columns

_LARGEST_GRID = 10**7


def grid(assignments: list[tuple[str, list[float]]]) -> dict[str, Any]:
    """Every combination of the values."""
    given = dict(assignments)
    if (count := math.prod(map(len, given.values()))) > _LARGEST_GRID:
        raise ValueError(f"-p makes {count:,} combinations; give at most {_LARGEST_GRID:,}")
    if count == 1:
        return {name: values[0] for name, values in given.items()}
    axes = np.meshgrid(*given.values(), indexing="ij")
    return {name: x.ravel() for name, x in zip(given, axes, strict=True)}


def _swept(result: Any, repeats: int = 1) -> Columns:
    return [(name, x.repeat(repeats)) for name, x in result.params.items() if np.ndim(x)]


def _wavenumbers(labels: Any, copies: int) -> Columns:
    """Return a column for each of a field's axes, which runs through the modes so many times."""
    if not labels.grid or labels.second == "cov":
        return []
    axes = [labels.modes.axis_wavenumbers(i) for i in range(len(labels.grid))]
    pairs = zip(labels.grid, np.meshgrid(*axes, indexing="ij"), strict=True)
    return [(f"k_{name}", np.tile(k.ravel(), copies)) for (name, _, _), k in pairs]


def stability_table(found: Any) -> Columns:
    """A row for each mode, or in a sweep for each value's fastest growing mode."""
    if np.ndim(found.stable):
        rates = found.exponents.real.reshape(len(found.stable), -1)
        chosen: Any = np.arange(len(rates)) * rates.shape[1] + rates.argmax(1)
        columns = [*_swept(found), ("stable", found.stable)]
    else:
        chosen = slice(None)
        columns = _wavenumbers(found.labels, len(found.labels.states) or 1)
    exponents = found.exponents.ravel()[chosen]
    columns += [("growth_rate", exponents.real), ("angular_frequency", exponents.imag)]
    if found.period is not None:
        multipliers = found.multipliers.ravel()[chosen]
        columns += [("multiplier_real", multipliers.real), ("multiplier_imag", multipliers.imag)]
    return columns


def own_frequencies(found: Any) -> np.ndarray:
    """Evenly in the logarithm around the system's rates, and more closely across its lines."""
    exponents = found.exponents.reshape(np.size(found.stable), -1)[:20]
    exponents = np.where(np.isfinite(exponents), exponents, 0) / (2 * np.pi)
    drive = np.resize(0.0 if found.period is None else 1 / found.period, len(exponents))[:, None]
    rates = np.append(np.abs(exponents), drive)
    rates = rates[np.isfinite(rates) & (rates > 0)] if rates.any() else np.ones(1)
    low = rates.min() / 30
    high = rates.max() * 10
    centres = np.abs(exponents.imag[:, :8, None] + drive[..., None] * np.arange(-3, 4))
    widths = np.broadcast_to(exponents.real[:, :8, None], centres.shape)
    lines = centres[..., None] + widths[..., None] * np.sinh(np.linspace(-5, 5, 21))
    if found.labels.grid:  # Every mode has lines of its own.
        return np.geomspace(low, high, 60)
    return np.union1d(np.geomspace(low, high, 400), lines[(low < lines) & (lines < high)])


def spectrum_table(found: Any) -> Columns:
    """A row for each frequency, and of a field for each mode."""
    names = found.labels.states or ["w"]
    modes = math.prod(points for _, _, points in found.labels.grid)
    power = np.einsum("faak->afk", found.density.reshape(-1, len(names), len(names), modes)).real
    count = power.shape[1]
    return [
        *_swept(found, len(found.f) * modes),
        ("f", np.resize(found.f, count).repeat(modes)),
        *_wavenumbers(found.labels, count),
        *zip(names, power.reshape(len(names), -1), strict=True),
    ]
