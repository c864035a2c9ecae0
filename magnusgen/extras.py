"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """The module, or an error that says which extra installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name}, which is not installed; run `pip install {error.name}`, "
            f"or install magnusgen with its {extra!r} extra"
        ) from None
