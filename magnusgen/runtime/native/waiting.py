"""Telling someone who watches a long wait what is being compiled."""

import gc
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_ANNOUNCE_AFTER = 1.0  # seconds of waiting, after which people begin to wonder
_SAME_WAIT = 0.5  # seconds; compilations that follow each other this closely are one wait
_LONGEST_LOAD = 0.25  # seconds, within which a load from the cache is over

# What the kernels of a folder or file are called. The innermost name counts.
_DESCRIPTIONS = {
    "module": "the model's own functions",
    "magnus": "the Magnus kernel",
    "midsize": "the Magnus kernel",
    "radau": "the Radau kernel",
    "explicit": "the explicit kernel",
    "fixed": "the fixed-step kernel",
    "fields": "the kernels for fields",
    "kalman": "the filter",
    "paths": "the path sampler",
    "step": "the single step",
}


class _Wait:
    """The present wait: when it began, when it last compiled, and what has been announced."""

    began = -math.inf
    last_active = -math.inf
    announced: set[str] = set()


def is_watched() -> bool:
    """Return whether someone is likely to see standard error: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _announce(module: str) -> None:
    """Say what the module's kernels are for, unless this wait has said so already."""
    known = [_DESCRIPTIONS[name] for name in module.split(".") if name in _DESCRIPTIONS]
    what = known[-1] if known else "the transition engine"
    if what not in _Wait.announced:
        _Wait.announced.add(what)
        print(f"magnusgen: compiling {what}; this happens once.", file=sys.stderr, flush=True)


@contextmanager
def announcing_compilation(module: str) -> Iterator[None]:
    """Announce the compiling of a kernel in that module, if the wait grows long.

    This also pauses the garbage collector, which would keep scanning the compiler's objects.
    """
    now = time.monotonic()
    if now > _Wait.last_active + _SAME_WAIT:
        _Wait.began = now
        _Wait.announced = set()
    delay = max(_Wait.began + _ANNOUNCE_AFTER - now, _LONGEST_LOAD)
    timer = threading.Timer(delay, _announce, [module])
    if is_watched():
        timer.start()
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        timer.cancel()
        _Wait.last_active = time.monotonic()
        if was_collecting:
            gc.enable()
