"""Generated modules as a stored format: their version and their data files."""

import hashlib
from contextlib import suppress
from pathlib import Path

import numpy as np

FORMAT = 4


def require_format(version: int) -> None:
    """Refuse a module that a newer magnusgen wrote."""
    if version > FORMAT:
        raise ImportError(
            f"this module was generated in format {version}, and the installed magnusgen reads "
            f"formats up to {FORMAT}; upgrade magnusgen, or generate the module again"
        )


def data_digest(data: np.ndarray) -> str:
    """Return the digest that names a module's data."""
    return hashlib.sha256(data.astype("<f8").tobytes()).hexdigest()[:16]


def data_file(module: Path, digest: str) -> Path:
    """Return where a module keeps numbers too many for its source."""
    return module.with_name(f"magnusgen-data-{digest}.npy")


def load_data(module: str, digest: str) -> np.ndarray:
    """Read the data of the module at that path, and check them against their digest."""
    path = data_file(Path(module), digest)
    with suppress(OSError, ValueError, EOFError):
        data = np.load(path)
        if data_digest(data) == digest:
            return data
    raise ImportError(
        f"{path} is missing or damaged; keep it beside {Path(module).name}, "
        "or generate the module again"
    )
