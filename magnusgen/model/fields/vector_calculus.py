"""`laplacian`, `gradient` and `divergence`. They stay unevaluated, as `sympy.Derivative` does."""

from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from magnusgen.errors import ModelError
from magnusgen.model.equations.terms import FieldNoise
from magnusgen.model.symbols import t


def _coordinates(expr: Any, caller: str) -> list[sp.Symbol]:
    """Return those of the unknowns and noises in it, in the order of their arguments."""
    if not isinstance(expr, sp.Expr | sp.MatrixBase):
        raise TypeError(f"{caller} takes a sympy expression or Matrix, not {expr!r:.60}")
    arguments = [x.args for x in sp.ordered(expr.atoms(AppliedUndef))]
    arguments += [x.args[4:] for x in sp.ordered(expr.atoms(FieldNoise))]
    found = {x.name: x for each in arguments for x in each if x.is_Symbol and x.name != t.name}
    if not found:
        raise ModelError(
            f"{caller} takes its coordinates from the unknowns and noises in {str(expr):.60}, "
            "which has none over space; give a noise over=, or differentiate a formula with .diff"
        )
    return list(found.values())


def laplacian(expr: Any) -> Any:
    """Return the sum of the second derivatives in space, for use in `equations`.

    Parameters
    ----------
    expr : sympy expression or Matrix
        It holds unknowns or noises, whose coordinates are used. A Matrix is taken entry by entry.

    Returns
    -------
    sympy expression or Matrix
        No product rule is applied, so the Laplacian of a cube conserves its sum on the grid.

    Examples
    --------
    >>> c = sp.Function("c")(mg.t, sp.Symbol("x"))
    >>> mg.laplacian(c**3)
    Derivative(c(t, x)**3, (x, 2))
    """
    coordinates = _coordinates(expr, "laplacian")

    def of_entry(entry: sp.Expr) -> sp.Expr:
        return sp.Add(*[sp.Derivative(entry, (x, 2)) for x in coordinates])

    return expr.applyfunc(of_entry) if isinstance(expr, sp.MatrixBase) else of_entry(expr)


def gradient(expr: Any) -> sp.Matrix:
    """Return the first derivatives in space, for use in `equations`.

    Parameters
    ----------
    expr : sympy expression, or column Matrix
        It holds unknowns or noises, whose coordinates are used.

    Returns
    -------
    sympy.Matrix
        A column; or for a vector, a row for each of its entries.

    Examples
    --------
    >>> c = sp.Function("c")(mg.t, *sp.symbols("x y"))
    >>> list(mg.gradient(c))
    [Derivative(c(t, x, y), x), Derivative(c(t, x, y), y)]
    """
    coordinates = _coordinates(expr, "gradient")
    if isinstance(expr, sp.MatrixBase):
        return sp.Matrix([[sp.Derivative(entry, x) for x in coordinates] for entry in expr])
    return sp.Matrix([sp.Derivative(expr, x) for x in coordinates])


def divergence(vector: Any) -> Any:
    """Return the sum of each entry's derivative along its own axis, for use in `equations`.

    Parameters
    ----------
    vector : sympy.Matrix or list
        An entry for each coordinate; or a tensor, such as a stress, with a column for each.

    Returns
    -------
    sympy expression, or for a tensor a column Matrix

    Raises
    ------
    ModelError
        If the entries and the coordinates differ in number.

    Examples
    --------
    >>> u, v = (sp.Function(name)(mg.t, *sp.symbols("x y")) for name in "uv")
    >>> mg.divergence([u, v])
    Derivative(u(t, x, y), x) + Derivative(v(t, x, y), y)
    """
    matrix = sp.Matrix(vector if sp.utilities.iterables.iterable(vector) else [vector])
    coordinates = _coordinates(matrix, "divergence")
    rows = (matrix.T if matrix.cols == 1 else matrix).tolist()
    if len(rows[0]) != len(coordinates):
        raise ModelError(
            f"divergence got {len(rows[0])} entries for the coordinates {coordinates}; "
            "give one for each, with 0 where there is no flux"
        )
    sums = [sp.Add(*map(sp.Derivative, row, coordinates)) for row in rows]
    return sums[0] if len(sums) == 1 else sp.Matrix(sums)
