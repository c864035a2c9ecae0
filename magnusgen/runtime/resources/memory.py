"""Refusing work that would not fit in memory, before it starts."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from magnusgen.runtime.native.arrays import FLOAT_BYTES
from magnusgen.runtime.resources.limits import BLAS_THREADS_FROM, default_threads

# Asking the system costs some 200 µs, so smaller needs than these are taken to fit.
_SMALL_ARRAY_BYTES = 2**26
_SMALL_THREAD_BYTES = 2**24

# Linux's control groups, by which containers and schedulers limit memory. Each version has its own
# names for the limit, the usage, and the part of the usage that is an idle cache of files.
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_VERSION_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
_VERSION_2 = "memory.max", "memory.current", "inactive_file"


def _number_in(path: Path) -> float:
    """Return the number that a file of the kernel holds, or infinity if it has none."""
    try:
        return int(path.read_text())
    except (OSError, ValueError):
        return math.inf


def _free_in_group(folder: Path, names: tuple[str, str, str]) -> float:
    """Return what is left of one control group's limit. Files in its cache can be dropped."""
    limit, usage, droppable = names
    free = _number_in(folder / limit) - _number_in(folder / usage)
    if not math.isfinite(free):
        return math.inf
    with suppress(OSError):
        statistics = dict(
            line.split() for line in (folder / "memory.stat").read_text().splitlines()
        )
        free += int(statistics.get(droppable, 0))
    return free


def _free_in_control_groups() -> float:
    """Return the least that is left in this process's control group, or in any above it."""
    free = math.inf
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root = _GROUPS / "memory" if controllers else _GROUPS
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                free = min(
                    free, _free_in_group(root / folder, _VERSION_1 if controllers else _VERSION_2)
                )
    return free


def _free_in_slurm_job() -> float:
    """Return what is left of the memory that Slurm has granted, which it may only watch."""
    try:
        if "SLURM_MEM_PER_NODE" in os.environ:
            megabytes = int(os.environ["SLURM_MEM_PER_NODE"])
        else:
            megabytes = int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
    except (KeyError, ValueError):
        return math.inf
    return megabytes * 2**20 - psutil.Process().memory_info().rss if megabytes else math.inf


def free_bytes() -> int:
    """Return how much memory this process may still take: on its machine, container and job."""
    free = min(psutil.virtual_memory().available, _free_in_control_groups(), _free_in_slurm_job())
    return max(int(free), 0)


def threads_that_fit(size: int, bytes_each: int) -> int:
    """Return how many intervals of a system of that size to take at once."""
    if size >= BLAS_THREADS_FROM:
        return 1
    if bytes_each <= _SMALL_THREAD_BYTES:
        return default_threads()
    return max(1, min(default_threads(), free_bytes() // bytes_each))


def require_memory(shape: tuple[int, ...], what: str, remedy: str | Callable[[float], str]) -> None:
    """Refuse an array of floats that would not fit. A remedy may use the share of it that would."""
    needed = FLOAT_BYTES * math.prod(shape)
    if needed <= _SMALL_ARRAY_BYTES:
        return
    free = free_bytes()
    if needed > free:
        advice = remedy if isinstance(remedy, str) else remedy(free / needed)
        raise ValueError(
            f"{what} would take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free; {advice}"
        )


def require_matrices(count: int, n: int, what: str) -> None:
    """Refuse `count` n×n matrices that would not fit, and name the size that would."""

    def remedy(share: float) -> str:
        return (
            f"about {int(n * share**0.5):,} states would fit, or at most {share:.2g} of the "
            "output times or swept values; ask for fewer, or use a Field"
        )

    require_memory((count, n, n), what, remedy)
