"""Running a command, and turning its mistakes into one line each."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from magnusgen.cli.parser import make_parser
from magnusgen.errors import IntegrationError

_MISTAKES = (ValueError, TypeError, OSError, ImportError, MemoryError, IntegrationError)


def _say(kind: str, message: object) -> None:
    print(f"magnusgen: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: object, *details: Any, **more: Any) -> None:
    _say("warning", message)


def main(arguments: Sequence[str] | None = None) -> int:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal has Ω, or even é.
    flags = make_parser().parse_args(arguments)
    try:
        from magnusgen.cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("ignore", DeprecationWarning)  # Those are between libraries.
            getattr(commands, flags.command)(flags)
        sys.stdout.flush()
    except BrokenPipeError:  # as from `| head`; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except _MISTAKES as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0
