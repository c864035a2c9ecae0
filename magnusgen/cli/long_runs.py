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


def stability_table(found: Any) -> Columns:
    """A row for each mode, or in a sweep for each value's fastest growing mode."""
    if swept := np.ndim(found.stable):
        exponents = found.exponents[:, 0]
        columns = [*_swept(found), ("stable", found.stable)]
    else:
        exponents = found.exponents
        columns = []
    columns += [("growth_rate", exponents.real), ("angular_frequency", exponents.imag)]
    if found.period is not None:
        multipliers = found.multipliers[:, 0] if swept else found.multipliers
        columns += [("multiplier_real", multipliers.real), ("multiplier_imag", multipliers.imag)]
    return columns


def own_frequencies(found: Any) -> np.ndarray:
    """Evenly in the logarithm around the system's rates, and more closely across its lines."""
    exponents = np.atleast_2d(found.exponents)[:20] / (2 * np.pi)
    drive = np.resize(0.0 if found.period is None else 1 / found.period, len(exponents))[:, None]
    rates = np.append(np.abs(exponents), drive)
    rates = rates[np.isfinite(rates) & (rates > 0)] if rates.any() else np.ones(1)
    low = rates.min() / 30
    high = rates.max() * 10
    centres = np.abs(exponents.imag[:, :8, None] + drive[..., None] * np.arange(-3, 4))
    widths = np.broadcast_to(exponents.real[:, :8, None], centres.shape)
    lines = centres[..., None] + widths[..., None] * np.sinh(np.linspace(-5, 5, 21))
    return np.union1d(np.geomspace(low, high, 400), lines[(low < lines) & (lines < high)])


def spectrum_table(found: Any) -> Columns:
    power = found.density.diagonal(0, -2, -1).real.reshape(-1, len(found.labels.states))
    states = zip(found.labels.states, power.T, strict=True)
    return [*_swept(found, len(found.f)), ("f", np.resize(found.f, len(power))), *states]
