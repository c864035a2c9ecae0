"""A machine-code cache keyed by content.

Numba's own cache goes by a file's modification time and misses edits to the functions that a
kernel calls. Here each version of the runtime, the compilers and the processor has a folder, and
the key covers the kernel's bytecode. An entry is one checksummed file, so a damaged or half-written
one is just a miss.
"""

import hashlib
import os
import pickle
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from magnusgen.files import cache_folder, write_atomically
from magnusgen.runtime.native.intrinsics import Context, Type

_CHECKSUM_BYTES = 32  # of SHA-256
_KEPT_UNUSED = 30 * 86400  # seconds, which lets an environment rest for a holiday


def _runtime_fingerprint() -> str:
    """Describe everything but a kernel's own bytecode on which its machine code depends."""
    runtime = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in [*sorted(runtime.rglob("*.py")), runtime.parent / "signals.py"]:
        digest.update(path.read_bytes())
    settings = (numba.config.OPT, numba.config.BOUNDSCHECK, numba.config.LOOP_VECTORIZE)
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return f"{digest.hexdigest()}{versions}{settings}"


# Taken at import, so that it describes the code in memory even if the files change later.
_FINGERPRINT = _runtime_fingerprint()


@cache
def code_digest(code: CodeType) -> str:
    """Return a digest of what a function computes, wherever it was written."""
    constants = [code_digest(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    described = (code.co_name, code.co_code, code.co_names, code.co_argcount, constants)
    return hashlib.sha256(repr(described).encode()).hexdigest()


@cache
def _version_folder(root: Path) -> Path:
    """Return the folder for this runtime's machine code, and mark it as used just now."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    version = hashlib.sha256(f"{_FINGERPRINT}{processor}".encode()).hexdigest()[:16]
    folder = root / "machine-code" / version
    with suppress(OSError):
        os.utime(folder)
    return folder


@cache
def _drop_unused_versions(folder: Path) -> None:
    """Delete what other versions have left beside this folder, if it has long gone unused."""
    for other in folder.parent.iterdir():
        with suppress(OSError):
            status = other.stat()
            # Earlier releases kept loose files, and marked none as used.
            last_use = status.st_mtime if other.is_dir() else max(status.st_mtime, status.st_atime)
            if other == folder or time.time() - last_use < _KEPT_UNUSED:
                continue
            if other.is_dir():
                shutil.rmtree(other)
            else:
                other.unlink()


def entry_path(name: str, key: str) -> Path:
    """Return the file that holds the machine code of the function `name` for this key."""
    digest = hashlib.sha256(key.encode()).hexdigest()[:32]
    return _version_folder(cache_folder()) / f"{name}-{digest}"


def read_entry(path: Path) -> tuple | None:
    """Return what `write_entry` stored, or None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum = stored[:_CHECKSUM_BYTES]
    payload = stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(payload).digest() != checksum:
        return None
    return pickle.loads(payload)


def write_entry(path: Path, content: tuple) -> None:
    """Store `content` behind its checksum."""
    payload = serialize.dumps(content)
    with suppress(OSError):  # A read-only cache costs time, never a result.
        write_atomically(path, hashlib.sha256(payload).digest() + payload)
        _drop_unused_versions(path.parent)


class MachineCodeCache:
    """Stands in for `numba.core.caching.FunctionCache` on one dispatcher."""

    cache_path = None

    def __init__(self, function: Callable[..., object], variant: str) -> None:
        self._function = function
        self._variant = variant

    def _path(self, arguments: Type) -> Path:
        function = self._function
        key = f"{function.__module__}{code_digest(function.__code__)}{self._variant}{arguments}"
        return entry_path(function.__name__, key)

    def load_overload(self, arguments: Type, context: Context) -> object:
        """Return the function as compiled for these argument types, or None."""
        stored = read_entry(self._path(arguments))
        if not stored:
            return None
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *stored)

    def save_overload(self, arguments: Type, result: compiler.CompileResult) -> None:
        """Store the compiled function, unless it holds addresses of this process."""
        if not result.library.has_dynamic_globals:
            write_entry(self._path(arguments), result._reduce())

    def flush(self) -> None:
        """Do nothing: entries are keyed by content, so none is ever stale."""
