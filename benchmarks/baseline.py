"""The first release, taken from git, as a peer."""

import atexit
import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from timing import in_new_process

COMMIT = "bd18818"
ROOT = Path(__file__).resolve().parents[1]


@cache
def _checkout():
    folder = Path(tempfile.mkdtemp(prefix="magnusgen-baseline-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def in_baseline(code, **variables):
    """What the code prints, in a process that imports that release and its examples."""
    folder = _checkout()
    path = os.pathsep.join(map(str, [folder, folder / "examples", ROOT / "benchmarks"]))
    settings = {"PYTHONPATH": path, "PYTHONSAFEPATH": "1", "MAGNUSGEN_CACHE": str(folder / "cache")}
    return in_new_process(code, **settings | variables)
