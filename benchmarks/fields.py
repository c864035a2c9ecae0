"""The paper's sheared field, and large grids."""

import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import sympy as sp

import magnusgen as mg
import sheared_field as sheared
from timing import CORES, comparison, duration, race, require, seconds, table


def peak_memory(function):
    tracemalloc.start()
    result = function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def in_numpy(step, paths, steps, seed):
    """The exact step on the real transform's modes, with no transform at all."""
    random = np.random.Generator(np.random.SFC64(seed))
    s, spread = step.S[:, :8], np.sqrt(step.spectrum[:, :8] / 2)
    modes = np.zeros((paths, 15, 8), complex)
    for _ in range(steps):
        modes = s * modes + spread * random.standard_normal((paths, 15, 16)).view(complex)
    return modes


def with_transform(step, paths, steps, seed):
    """The usual way, in which transforming white noise gives the modes their symmetry."""
    random = np.random.Generator(np.random.SFC64(seed))
    s, spread = step.S[:, :8], np.sqrt(step.spectrum[:, :8])
    modes = np.zeros((paths, 15, 8), complex)
    for _ in range(steps):
        modes = s * modes + spread * np.fft.rfft2(
            random.standard_normal((paths, 15, 15)), norm="ortho"
        )
    return modes


def study():
    module, results = mg.build(sheared.model), []

    def run(paths, times=(0, 4)):
        return module.statistics(sheared.z0, times, paths=paths, seed=0, threads=CORES)

    run(2)
    small = peak_memory(lambda: run(10**6))[1]
    taken = seconds(lambda: results.extend(peak_memory(lambda: run(10**8))))
    (found, large), exact = results, module.moments(sheared.z0, [0, 4])
    off = np.abs(found.mean - exact.mean)[-1].max()
    spread = np.abs(found.spectrum[-1].flat[1:] / exact.spectrum[-1].flat[1:] - 1).max()
    require(off < 5 * found.stderr.max() and spread < 5e-4, "magnusgen")
    step, times = module.transition(0, 0.1), np.linspace(0, 4, 41)
    calls = {"ours": lambda: run(100_000, times)}
    for peer in (with_transform, in_numpy):
        variance = np.mean(
            np.abs(peer(step, 10_000, 1, 0)[:, 1:, 1:]) ** 2 / step.spectrum[1:, 1:8]
        )
        require(abs(variance - 1) < 5e-3, "numpy")

        def threaded(peer=peer):
            with ThreadPoolExecutor(CORES) as pool:
                list(pool.map(lambda seed: peer(step, 500, 40, seed), range(20)))

        calls[peer] = threaded
    own, usual, lean = (time / 40 / 225 for time in race(calls).values())
    work = "a point and step of the paper's field"
    rows = [
        (work, own / 1e5, "numpy, transforming white noise", usual / 1e4),
        (work, own / 1e5, "numpy, drawing the modes", lean / 1e4),
    ]
    return (
        f"{comparison(rows)}\n\nThe paper's run of 1e8 paths takes {taken:.0f} s and "
        f"{large / 1e6:.1f} MB, "
        f"and 1e6 paths take {small / 1e6:.1f} MB. The mean is off by at most "
        f"{off / found.stderr.max():.1f} standard errors, and a mode's variance by "
        f"{spread:.1e} of itself."
    )


def grid_row(shape, has_walls=False):
    axes = sp.symbols("x y z", real=True)[: len(shape)]
    w = sp.Function("w")(mg.t, *axes)
    fresh = np.random.default_rng().uniform(1, 2)  # so that no cache has this model
    shear = 0 if has_walls else sp.sin(mg.t) * w.diff(*axes[:2])
    field = mg.equations(
        sp.Eq(w.diff(mg.t), fresh * (mg.laplacian(w) + shear)),
        C=1,
        grid={x: (n, n) for x, n in zip(axes, shape, strict=True)},
        walls={axes[-1]: {"value": 0}} if has_walls else None,
    )
    z0, times, points = 0, np.linspace(0, 1, 11), np.prod(shape)

    def run():
        return mg.build(field).simulate(z0, times, paths=4, seed=0, threads=CORES)

    first, later = seconds(run), race({0: run}, 1)[0]
    result, peak = peak_memory(run)
    with tempfile.TemporaryDirectory() as folder:
        size = mg.generate(field, Path(folder, "field.py")).stat().st_size
    return [
        "×".join(map(str, shape)) + ", between walls" * has_walls,
        f"{size:,} B",
        f"{first - later:.1f} s",
        duration(later),
        duration(later / 44 / points / np.log2(points)),
        f"{peak / result.z.nbytes:.1f}",
    ]


def grids():
    mg.build(sheared.model).simulate(sheared.z0, [0, 1])
    head = [
        "grid",
        "module",
        "generating and compiling",
        "4 paths, 11 outputs",
        "an output, over N log₂ N",
        "peak bytes for a byte of output",
    ]
    periodic = [(32, 32), (128, 128), (512, 512), (16, 16, 16), (64, 64, 64), (128, 128, 128)]
    walled = [(128, 128), (512, 512), (128, 128, 128)]
    return table(head, [*map(grid_row, periodic), *(grid_row(shape, True) for shape in walled)])
