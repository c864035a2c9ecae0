"""A few lines about a run's last output."""

from typing import Any

import numpy as np

from magnusgen.cli.saving import Columns
from magnusgen.emit.names import prose

_ROWS = 12


def excerpt(columns: Columns, most: int = 24) -> str:
    """A table, or evenly chosen rows of a long one."""
    count = len(columns[0][1])
    shown = columns[:_ROWS]
    lines = ["".join(f"{prose(name, 17):>18}" for name, _ in shown)]
    for row in np.linspace(0, count - 1, min(count, most)).round().astype(int):
        cells = (str(x[row]) if x.dtype == bool else f"{x[row]:.8g}" for _, x in shown)
        lines.append("".join(f"{cell:>18}" for cell in cells))
    if count > most or len(columns) > _ROWS:
        lines.append(f"of {count:,} rows and {len(columns)} columns, which --out saves")
    return "\n".join(lines)


def _spread(values: np.ndarray) -> tuple[Any, Any]:
    return values.mean(0), values.std(0, ddof=min(1, len(values) - 1))


def summary(result: Any) -> str:
    if hasattr(result, "z"):
        mean, std = _spread(result.z[:, -1])
        extras = {name: _spread(values[:, -1]) for name, values in result.observables.items()}
        stopped = None if result.hit_time is None else np.isfinite(result.hit_time).mean()
    else:
        mean = result.mean[-1]
        std = result.std[-1]
        extras = {name: (x.mean[-1], x.std[-1]) for name, x in result.observables.items()}
        stopped = None if result.survival is None else 1 - result.survival[-1]
    names = result.labels.states[:_ROWS] or ["at the origin"]
    if result.labels.grid and result.labels.states:
        names = [f"{name}, first point" for name in names]
        mean, std = (x.reshape(len(x), -1)[:, 0] for x in (mean, std))
    rows = [*zip(names, mean.flat, std.flat, strict=False), *((k, *v) for k, v in extras.items())]
    lines = [
        repr(result)[1:-1],
        f"{f'at t = {result.t[-1]:g}':<20}{'mean':>14}{'std':>14}{'stderr':>11}",
    ]
    lines += [
        f"{prose(name, 19):<20}{m:>14.6g}{s:>14.6g}{s / result.paths**0.5:>11.2g}"
        for name, m, s in rows
    ]
    if len(result.labels.states) > _ROWS:
        lines.append(f"and {len(result.labels.states) - _ROWS} more states")
    if stopped is not None:
        lines.append(f"{stopped:.2%} of the paths have stopped")
    return "\n".join(lines)
