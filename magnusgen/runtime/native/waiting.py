"""Telling someone who watches a long wait what is being compiled."""

import gc
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE = 1.0  # seconds
_PARTS = {
    "model": "the model's own functions",
    "magnus": "the Magnus kernel",
    "radau": "the Radau kernel",
    "explicit": "the explicit kernel",
    "fixed": "the fixed-step kernel",
    "fields": "the kernels for fields",
    "observed": "the filter",
    "paths": "the path sampler",
    "step": "the single step",
}


class _Wait:
    """Compilations that follow each other closely are one wait."""

    began = latest = -_PATIENCE
    told: set[str] = set()


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _tell(module: str) -> None:
    names = reversed(module.split("."))
    what = next((_PARTS[name] for name in names if name in _PARTS), "the transition engine")
    if what not in _Wait.told:
        _Wait.told.add(what)
        print(f"magnusgen: compiling {what}; this happens once.", file=sys.stderr, flush=True)


@contextmanager
def compiling(module: str) -> Iterator[None]:
    """Also pauses the collector, which would keep scanning the compiler's millions of objects."""
    now, collecting = time.monotonic(), gc.isenabled()
    if now > _Wait.latest + _PATIENCE / 2:
        _Wait.began, _Wait.told = now, set()
    # A load from the cache is over before even the least delay.
    timer = threading.Timer(max(_Wait.began + _PATIENCE - now, 0.25), _tell, [module])
    if is_watched():
        timer.start()
    gc.disable()
    try:
        yield
    finally:
        timer.cancel()
        _Wait.latest = time.monotonic()
        if collecting:
            gc.enable()
