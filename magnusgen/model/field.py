"""A fluctuating scalar field on a periodic box."""

import math
from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.model import lattice
from magnusgen.model.base import Definition
from magnusgen.model.calculus import tidy
from magnusgen.model.expressions import expression, sympified
from magnusgen.model.lattice import Axis, Orders
from magnusgen.model.noise import value_of
from magnusgen.model.scope import Scope, declared_name
from magnusgen.model.symbols import Wavenumber, t
from magnusgen.model.system import System
from magnusgen.parameters import real_array

SPACES = ("fd2", "spectral")


class Field(Definition):
    """∂w/∂t = L w + f + noise, for a real field on a periodic box in 1 to 3 dimensions.

    Each argument can be read back as an attribute.

    Parameters
    ----------
    w : sympy expression
        The field, as in `sympy.Function("w")(x, y)`.
    L : sympy expression
        Linear in `w` and its derivatives in space.
    f : sympy expression, optional
        The forcing, in the coordinates, `t` and the parameters.
    C : sympy expression
        Each Fourier mode's variance ⟨|ŵ|²⟩, with numpy's `norm="forward"`. It may use `t`, the
        parameters and the wavenumbers `k(x)`.
    grid : dict
        `(length, points)` for each coordinate, in the order of the arrays' axes.
    space : {"fd2", "spectral"}
        Centred second-order differences, or exact derivatives of each mode.
    params : dict, optional
        A default value for every other symbol, keyed by the symbol or its name.
    name : str, default "field"
        A name for messages and results.
    **others
        Refused, with a message that says what to give in their place.

    Raises
    ------
    ModelError
        If L is not linear in `w`, a symbol is undeclared, or C is not an even variance.

    Examples
    --------
    >>> x = sp.Symbol("x", real=True)
    >>> w = sp.Function("w")(x)
    >>> mg.Field(w, w.diff(x, 2) - w, C=1 / (1 + mg.k(x) ** 2), grid={x: (10, 16)}).shape
    (16,)
    """

    w: sp.Expr
    L: sp.Expr
    f: sp.Expr
    C: sp.Expr
    space: str
    _axes: tuple[Axis, ...]
    _terms: dict[Orders, sp.Expr]  # the coefficient of each derivative

    def __init__(
        self,
        w: Any,
        L: Any,
        f: Any = None,
        *,
        C: Any = None,
        grid: Mapping[Any, tuple[float, int]],
        space: str = "fd2",
        params: Mapping[Any, Any] | None = None,
        name: str = "field",
        **others: Any,
    ) -> None:
        if unknown := sorted(others.keys() - {"Q", "QQT"}):
            raise TypeError(f"Field takes no {unknown[0]}=; to_system() gives a System, which may")
        if others or C is None:
            raise TypeError(
                "a Field's noise is given as C, the variance that each Fourier mode keeps; for a "
                "mode that decays at the rate r under noise Q, that is C = Q²/(2r), and 0 is none"
            )
        if space not in SPACES:
            raise ModelError(f"space must be one of {SPACES}, not {space!r:.60}")
        names = _coordinates(w, grid)
        scope = Scope(params, grid, "coordinate")
        operator = expression(scope.symbolic(sympified(L, "L")), "L")
        terms = _terms(operator, expression(w, "w"), names)
        homogeneous = "C is a Fourier mode's variance, so use the wavenumber k(x) instead"
        self._set(
            name=name,
            w=w,
            L=operator,
            space=str(space),
            _terms={orders: scope.bind(c, "L", variables=None) for orders, c in terms.items()},
            f=scope.bind(0 if f is None else f, "f", variables=None),
            C=scope.bind(C, "C", variables=homogeneous, wavenumbers=True),
            _axes=tuple(map(_axis, scope.variables(), grid.values())),
            _parameters=scope.parameters(),
            _assumed=scope.assumed(["t"]),
            _continuous=scope.continuous,
        )
        _require_variance(self.C, self.params)

    @property
    def grid(self) -> dict[sp.Symbol, tuple[float, int]]:
        """Each coordinate's (length, points)."""
        return {axis.coordinate: (axis.length, axis.points) for axis in self._axes}

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each coordinate."""
        return tuple(axis.points for axis in self._axes)

    def to_system(self) -> System:
        """Return the same field as a system on the flattened (C-order) grid.

        Only this route takes coefficients that vary in space.

        Returns
        -------
        System
            It has a state for each point.

        Examples
        --------
        >>> x = sp.Symbol("x", real=True)
        >>> w = sp.Function("w")(x)
        >>> mg.Field(w, w.diff(x, 2) - w, C=1, grid={x: (10, 4)}).to_system().n
        4
        """
        return System(
            lattice.operator(self._terms, self._axes, self.space),
            lattice.sampled(self.f, self._axes),
            C=lattice.covariance(self.C, self._axes),
            params=self.params,
            name=self.name,
        )._inherit(self._assumed, self._continuous)

    def _parts(self) -> dict[str, Any]:
        return {rf"\partial_t {sp.latex(self.w)} - \text{{noise}}": self.L + self.f, "C": self.C}

    def _fingerprint(self) -> str:
        mathematics = sp.srepr([*self._terms.items(), self.f, self.C, *self._continuous.items()])
        return repr(
            (self.name, mathematics, self._axes, self.space, self._parameters, self._assumed)
        )

    def __repr__(self) -> str:
        grid = "×".join(map(str, self.shape))
        return f"<Field {self.name!r}: grid {grid}, {self.space}, params {dict(self.params)}>"


def _coordinates(w: Any, grid: Any) -> list[str]:
    if not isinstance(w, AppliedUndef) or not all(arg.is_Symbol for arg in w.args):
        raise ModelError(
            f"w must be a function of coordinates, as Function('w')(x, y), not {w!r:.60}"
        )
    if not isinstance(grid, Mapping) or not 1 <= len(grid) <= 3:
        raise ModelError(f"grid must map 1 to 3 coordinates to (length, points), not {grid!r:.60}")
    names = [declared_name(key, "coordinates") for key in grid]
    if sorted(names) != sorted(arg.name for arg in w.args if arg.name != "t"):
        raise ModelError(f"grid has the coordinates {names}, and the field is {w}; make them agree")
    return names


def _axis(coordinate: sp.Symbol, extent: Any) -> Axis:
    try:
        length, points = real_array(extent, "grid").tolist()
        if length > 0 and points >= 1 and points == int(points):
            return Axis(coordinate, length, int(points))
    except (ValueError, TypeError):
        pass
    raise ModelError(
        f"grid[{coordinate}] must be (length, points), a positive number and a positive whole "
        f"number, not {extent!r:.60}"
    )


def _terms(operator: sp.Expr, w: sp.Expr, names: list[str]) -> dict[Orders, sp.Expr]:
    slots = {}
    for node in [*sp.ordered(operator.atoms(sp.Derivative)), w]:
        counts = {x.name: int(count) for x, count in getattr(node, "variable_count", ())}
        if getattr(node, "expr", w) != w or set(counts) - set(names):
            raise ModelError(f"L holds {node}; it may hold only {w} and its derivatives in {names}")
        slots[node] = sp.Dummy(), tuple(counts.get(name, 0) for name in names)
    unknowns = [unknown for unknown, _ in slots.values()]
    flat = operator.xreplace({node: unknown for node, (unknown, _) in slots.items()})
    terms: dict[Orders, sp.Expr] = {}
    for node, (unknown, orders) in slots.items():
        coefficient = flat.diff(unknown)
        if coefficient.has(*unknowns):
            raise ModelError(
                f"L is not linear in {node}; linearise it, or write the grid as a System and give "
                "the nonlinear term as force="
            )
        terms[orders] = terms.get(orders, 0) + coefficient
    rest = flat.xreplace(dict.fromkeys(unknowns, sp.S.Zero))
    if rest != 0:
        raise ModelError(f"L has the term {rest}, which does not multiply {w}; move it to f")
    return {orders: terms[orders] for orders in sorted(terms) if terms[orders] != 0}


def _require_variance(variance: sp.Expr, defaults: Mapping[sp.Symbol, float]) -> None:
    if variance.free_symbols <= set(defaults) and not value_of(variance, defaults) >= 0:
        raise ModelError(f"C = {variance} is a variance; make it a finite number, at least 0")
    wavenumbers = sorted(variance.atoms(Wavenumber), key=str)
    mirror = variance.xreplace({k: -k for k in wavenumbers})
    if tidy(variance - mirror) == 0:
        return
    for size in (0.013, 0.37, 1.9, 23.0):
        values = {**defaults, t: 0.3, **{k: size * (1 + i / 3) for i, k in enumerate(wavenumbers)}}
        here = value_of(variance, values)
        there = value_of(mirror, values)
        if math.isfinite(here + there) and not math.isclose(here, there, rel_tol=1e-10):
            raise ModelError(
                f"C = {variance} changes when k changes sign, and a real field has one variance "
                "at k and −k; make C even, as with k**2 or Abs(k)"
            )
