"""The files that commands write. Each appears whole or not at all."""

import csv
import itertools
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from magnusgen import __version__
from magnusgen.extras import optional
from magnusgen.files import replacing

FORMAT = 1  # of the .npz file
Columns = list[tuple[str, np.ndarray]]  # a table, each column with its heading


def require_targets(out: str | None, plot: str | None, may_animate: bool = False) -> None:
    """Refuse before the run what could not be written after it."""
    for flag, name in (("--out", out), ("--plot", plot)):
        if name is None:
            continue
        kinds = ["npz", "csv"] if flag == "--out" else new_figure().canvas.get_supported_filetypes()
        kinds = [*kinds, "gif"] if may_animate and flag == "--plot" else kinds
        path = Path(name)
        if path.suffix[1:].lower() not in kinds or path.is_dir():
            raise ValueError(
                f"{flag} cannot write {name!r}; name a file that ends in .{', .'.join(kinds)}"
            )
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise PermissionError(f"{flag} cannot write in {folder}; choose another folder")


def new_figure(width: float = 6.4) -> Any:
    return optional("matplotlib.figure", "plot").Figure((width, 4.2), layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path, is_precious=True) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=150)


def is_animation(name: str | Path | None) -> bool:
    return name is not None and Path(name).suffix.lower() == ".gif"


def save_plot(result: Any, path: Path) -> None:
    if is_animation(path) and hasattr(result, "z"):
        optional("matplotlib", "plot").use("agg")
        with replacing(path, is_precious=True) as scratch, tempfile.TemporaryDirectory() as folder:
            result.animate().save(Path(folder, "run.gif"), "pillow")  # which goes by the suffix
            scratch.write_bytes(Path(folder, "run.gif").read_bytes())
        return
    figure = new_figure()
    result.plot(figure.subplots())
    save_figure(figure, path)


def save_table(columns: Columns, path: Path) -> None:
    headings = _headings([name for name, _ in columns])
    arrays = [x for _, x in columns]
    with replacing(path, is_precious=True) as scratch:
        if path.suffix.lower() == ".csv":
            with scratch.open("w", newline="", encoding="utf-8") as text:
                rows = zip(*(x.tolist() for x in arrays), strict=True)
                csv.writer(text).writerows(itertools.chain([headings], rows))
        else:
            with scratch.open("wb") as file:
                table = np.column_stack(arrays).astype(float)
                np.savez(file, columns=headings, table=table, version=__version__, format=FORMAT)


def save_paths(result: Any, path: Path, settings: dict[str, Any]) -> None:
    with replacing(path, is_precious=True) as scratch:
        if path.suffix.lower() == ".csv":
            _write_csv(result, scratch)
        else:
            _write_npz(result, scratch, settings)


def _write_npz(result: Any, path: Path, settings: dict[str, Any]) -> None:
    arrays = {
        "t": result.t,
        "z": result.z,
        "seed": np.uint64(result.seed),
        "name": result.labels.name,
        "states": np.array(result.labels.states, str),
        "grid": json.dumps(result.labels.grid),
        "params": json.dumps(result.params),
        "settings": json.dumps(settings, default=float),
        "version": __version__,
        "format": FORMAT,
    }
    if result.labels.walls:
        arrays["walls"] = json.dumps(result.labels.walls)
    if result.observables:
        arrays["observable_names"] = list(result.observables)
        arrays["observables"] = np.stack(list(result.observables.values()), axis=-1)
    if result.outputs:
        arrays["output_names"] = list(result.outputs)
        arrays["outputs"] = np.stack(list(result.outputs.values()), axis=-1)
    if result.hit_time is not None:
        arrays["hit_time"] = result.hit_time
    with path.open("wb") as file:
        np.savez(file, **arrays)


def as_text(cell: str) -> str:
    """Return the cell in a form that no spreadsheet takes for a formula."""
    is_risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return "'" * is_risky + cell


def _headings(names: list[str]) -> list[str]:
    """Distinct headings that no spreadsheet takes for a formula."""
    headings: dict[str, None] = {}
    for name in names:
        heading = as_text(name)
        while heading in headings:
            heading += "_"
        headings[heading] = None
    return list(headings)


def _write_csv(result: Any, path: Path) -> None:
    """A row for each path and time, and for a field, each point."""
    grid = result.labels.grid
    stops = result.hit_time is not None
    series = result.observables | result.outputs
    names = [*(name for name, _, _ in grid), *(result.labels.states or ["w"])]
    axes = [result.labels.modes.coordinates(i) for i in range(len(grid))]
    places = np.meshgrid(result.t, *axes, indexing="ij")
    points = places[0].size // len(result.t)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_headings(["path", "t", *names, *series, *["hit_time"] * stops]))
        for i, z in enumerate(result.z):
            states = z.reshape(len(z), -1, points).swapaxes(1, 2).reshape(places[0].size, -1)
            columns = [*(x.ravel() for x in places), states]
            columns += [values[i].repeat(points) for values in series.values()]
            columns += [np.full(len(z), result.hit_time[i])] if stops else []
            writer.writerows([i, *row] for row in np.column_stack(columns).tolist())
