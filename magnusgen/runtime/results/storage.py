"""How results pickle: as the name of their kind and their fields, through one lasting function.

Those names and fields are a stored format. Where the classes live is not.
"""

from importlib import import_module
from typing import Any, Self

_KINDS: dict[str, type["Storable"]] = {}
_HOMES = ("labels", "runs", "long_runs", "fits")


class Storable:
    """A dataclass that pickles without naming its module."""

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.__name__, cls)

    def _stored_fields(self) -> dict[str, Any]:
        """Return what the pickle holds."""
        return dict(vars(self))

    @classmethod
    def _from_stored(cls, fields: dict[str, Any]) -> Self:
        """Return the object whose pickle held these fields."""
        return cls(**fields)

    def __reduce__(self) -> tuple[object, ...]:
        return restore, (type(self).__name__, self._stored_fields())


def restore(kind: str, fields: dict[str, Any]) -> Storable:
    """Return the result that was pickled with this kind and these fields."""
    for home in _HOMES:
        import_module(f"{__package__}.{home}")
    if kind not in _KINDS:
        raise ImportError(f"a newer magnusgen pickled this {kind}; upgrade to read it")
    return _KINDS[kind]._from_stored(fields)


restore.__module__ = "magnusgen.runtime"  # the name under which pickles find it
