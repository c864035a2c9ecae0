"""A machine-code cache keyed by content.

Numba's own cache goes by a file's modification time and misses edits to the functions that a
kernel calls. Here the key covers the kernel's bytecode, the whole runtime, the compilers and the
processor. An entry is one checksummed file, so a damaged or half-written one is just a miss.
"""

import hashlib
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.runtime import rtsys

from magnusgen.files import cache_folder, write_atomically

_CHECKSUM_BYTES = 32


def _runtime_fingerprint() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    settings = (numba.config.OPT, numba.config.BOUNDSCHECK, numba.config.LOOP_VECTORIZE)
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return f"{digest.hexdigest()}{versions}{settings}"


# Taken at import, so that it describes the code in memory even if the files change later.
_FINGERPRINT = _runtime_fingerprint()


@cache
def code_digest(code: CodeType) -> str:
    """A digest of what a function computes, wherever it was written."""
    constants = [code_digest(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    described = (code.co_name, code.co_code, code.co_names, code.co_argcount, constants)
    return hashlib.sha256(repr(described).encode()).hexdigest()


class MachineCodeCache:
    """Stands in for `numba.core.caching.FunctionCache` on one dispatcher."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._function = function
        self._options = options

    @property
    def cache_path(self) -> Path:
        return cache_folder() / "machine-code"

    def _entry(self, arguments: Any, context: Any) -> Path:
        code = code_digest(self._function.__code__)
        options = sorted(
            (k, sorted(v) if isinstance(v, set) else v) for k, v in self._options.items()
        )
        processor = context.codegen().magic_tuple()
        key = f"{_FINGERPRINT}{self._function.__module__}{code}{options}{arguments}{processor}"
        digest = hashlib.sha256(key.encode()).hexdigest()[:32]
        return self.cache_path / f"{self._function.__name__}-{digest}"

    def load_overload(self, arguments: Any, context: Any) -> Any:
        try:
            stored = self._entry(arguments, context).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, arguments: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            return
        payload = serialize.dumps(result._reduce())
        with suppress(OSError):  # A read-only cache costs time, never a result.
            entry = self._entry(arguments, result.target_context)
            write_atomically(entry, hashlib.sha256(payload).digest() + payload)

    def flush(self) -> None:
        """Entries are keyed by content, so none is ever stale."""
