"""A fluctuating scalar field on a periodic box."""

from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.model.expressions import expression, sympified
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.fields.grid import Ends, Orders, checked_space, coordinate_names, read_axis
from magnusgen.model.fields.partials import Quantity, repeatedly
from magnusgen.model.noise import require_variance
from magnusgen.model.scope import Scope


class Field(FieldEquations):
    """∂w/∂t = L w + f + noise, for a real field on a periodic box in 1 to 3 dimensions.

    It is a short spelling of `equations`, whose arrays have no axis for the states. Each argument
    can be read back as an attribute.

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
    _has_state_axis = False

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
        names = _coordinates(w, grid)
        scope = Scope(params, grid, "coordinate")
        operator = expression(scope.symbolic(sympified(L, "L")), "L")
        terms = _terms(operator, expression(w, "w"), names)
        homogeneous = "C is a Fourier mode's variance, so use the wavenumber k(x) instead"
        coefficients = [scope.bind(c, "L", variables=None) for c in terms.values()]
        f = scope.bind(0 if f is None else f, "f", variables=None)
        C = scope.bind(C, "C", variables=homogeneous, wavenumbers=True)
        axes = tuple(map(read_axis, scope.variables(), grid.values()))
        state = Quantity(w.name, real=True)
        products = [repeatedly(state, axes, orders, "L") for orders in terms]
        self._set(
            name=name,
            w=w,
            L=operator,
            f=f,
            C=C,
            states=(sp.Symbol(w.name, real=True),),
            space=checked_space(space),
            _axes=axes,
            _quantities=(state,),
            _ends=[[Ends()] * len(axes)],
            _linear=[dict(zip(products, coefficients, strict=True))],
            _forcing=[f],
            _force=[{}],
            _noise=[{}],
            _spectra={},
            _covariance=sp.ImmutableMatrix([C]),
            _mass=[None],
            _deformation=sp.ImmutableMatrix(sp.eye(len(axes))),
            _parameters=scope.parameters(),
            _assumed=scope.assumed(["t"]),
            _continuous=scope.continuous,
        )
        require_variance(C, self.params)

    def _parts(self) -> dict[str, Any]:
        return {rf"\partial_t {sp.latex(self.w)} - \text{{noise}}": self.L + self.f, "C": self.C}


def _coordinates(w: Any, grid: Any) -> list[str]:
    if not isinstance(w, AppliedUndef) or not all(arg.is_Symbol for arg in w.args):
        raise ModelError(
            f"w must be a function of coordinates, as Function('w')(x, y), not {w!r:.60}"
        )
    names = coordinate_names(grid)
    if sorted(names) != sorted(arg.name for arg in w.args if arg.name != "t"):
        raise ModelError(f"grid has the coordinates {names}, and the field is {w}; make them agree")
    return names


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
