"""A machine-code cache keyed by content.

Numba's own cache goes by a file's modification time and misses edits to the functions that a
kernel calls. Here the key covers the kernel's bytecode, the whole runtime, the compilers and the
processor. An entry is one checksummed file, so a damaged or half-written one is just a miss.
"""

import hashlib
import pickle
import sys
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


def entry_path(name: str, key: str) -> Path:
    """Return the file that holds the machine code of the function `name` for this key."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(f"{_FINGERPRINT}{processor}{key}".encode()).hexdigest()[:32]
    return cache_folder() / "machine-code" / f"{name}-{digest}"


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
