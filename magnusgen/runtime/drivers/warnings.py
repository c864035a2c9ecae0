"""Telling the user that a result should not be trusted."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from magnusgen.errors import AccuracyWarning

_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def _is_ours(frame: Any) -> bool:
    """Return whether a frame is in the runtime, or is one of the calls of a module of format 1."""
    module = frame.f_globals.get("__name__", "")
    return module.startswith("magnusgen.runtime") or "_STEPPER" in frame.f_code.co_names


def warn(*messages: str | None) -> None:
    """Give one warning for all the messages that there are, pointing at the user's line."""
    if not any(messages):
        return
    collected = _COLLECTED.get()
    if collected is not None:
        collected.extend(filter(None, messages))
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and _is_ours(frame):
        frame = frame.f_back
        level += 1
    warnings.warn("; also, ".join(filter(None, messages)), AccuracyWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect the messages in place of warning, as a worker must to send them back."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)
