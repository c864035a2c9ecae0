"""Fast, exact answers for stochastic equations, ordinary and partial.

Names load on first use, so that importing a generated module does not import sympy.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from magnusgen.errors import AccuracyWarning, IntegrationError, ModelError

if TYPE_CHECKING:
    from magnusgen.derive.derivation import derive
    from magnusgen.derive.series import magnus_term
    from magnusgen.emit.building import build
    from magnusgen.emit.writing import generate
    from magnusgen.model.equations.reading import equations
    from magnusgen.model.equations.terms import noise
    from magnusgen.model.fields.scalar import Field
    from magnusgen.model.fields.vector_calculus import divergence, gradient, laplacian
    from magnusgen.model.symbols import h, k, t
    from magnusgen.model.system import System
    from magnusgen.model.tables import table

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Field",
    "IntegrationError",
    "ModelError",
    "System",
    "build",
    "derive",
    "divergence",
    "equations",
    "generate",
    "gradient",
    "h",
    "k",
    "laplacian",
    "magnus_term",
    "noise",
    "t",
    "table",
]

_HOMES = {
    "Field": "model.fields.scalar",
    "System": "model.system",
    "build": "emit.building",
    "derive": "derive.derivation",
    "divergence": "model.fields.vector_calculus",
    "gradient": "model.fields.vector_calculus",
    "laplacian": "model.fields.vector_calculus",
    "equations": "model.equations.reading",
    "generate": "emit.writing",
    "h": "model.symbols",
    "k": "model.symbols",
    "magnus_term": "derive.series",
    "noise": "model.equations.terms",
    "t": "model.symbols",
    "table": "model.tables",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'magnusgen' has no attribute {name!r}")
        return getattr(import_module(f"magnusgen.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the subpackage `derive` must not hide the function `derive`.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


sys.modules[__name__].__class__ = _Package
