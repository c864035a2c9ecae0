"""What systems and fields have in common."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import sympy as sp

from magnusgen.errors import ModelError
from magnusgen.parameters import Parameter


class Definition:
    """An immutable model with a name and parameters."""

    name: str
    _parameters: dict[sp.Symbol, Parameter]
    _assumed: dict[str, list[str]]  # of time and the states, by name
    _continuous: dict[sp.Expr, str]  # what a run must see no jump in, and where it comes from

    def _set(self, **attributes: Any) -> None:
        if not isinstance(attributes["name"], str):
            raise ModelError(f"name must be a string, not {attributes['name']!r:.60}")
        vars(self).update(attributes, name=str(attributes["name"]))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; make a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def params(self) -> Mapping[sp.Symbol, float]:
        """Each parameter's default value."""
        return MappingProxyType({s: each.default for s, each in self._parameters.items()})

    def _parts(self) -> dict[str, Any]:
        """The mathematics by name, for display."""
        raise NotImplementedError

    def _fingerprint(self) -> str:
        """Text that differs between any two models whose generated modules differ."""
        raise NotImplementedError

    def _repr_latex_(self) -> str:
        return aligned({label: sp.latex(part) for label, part in self._parts().items()})


def aligned(parts: Mapping[str, str]) -> str:
    """LaTeX for a column of equations."""
    lines = r" \\ ".join(f"{label} &= {value}" for label, value in parts.items())
    return rf"$$\begin{{aligned}} {lines} \end{{aligned}}$$"


def require_model(model: Any) -> None:
    if not isinstance(model, Definition):
        raise TypeError(f"expected a System or a Field, not {model!r:.60}")
