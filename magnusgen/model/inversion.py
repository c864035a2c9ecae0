"""Inverting a matrix of expressions, such as a mass matrix or a frame.

A formula for an inverse cancels heavily, so floats are taken as the fractions that they are, and
the result is rounded only once it is complete.
"""

from functools import reduce

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from magnusgen.model.calculus import is_shifted_time, tidy
from magnusgen.model.noise import value_of

_TRIED_SCALES = (1e-15, 1e-5, 1.0, 1e5, 1e15)  # of the symbols, whose units are not known


def tidy_product(*factors: sp.MatrixBase) -> sp.MatrixBase:
    """Return the product of some matrices, with each entry tidied."""
    return reduce(lambda left, right: (left * right).applyfunc(tidy), factors)


def is_singular(numbers: np.ndarray) -> bool:
    """Return whether a matrix is singular to rounding, in any units of its rows and columns."""
    scaled = numbers / np.abs(numbers).max(1, keepdims=True).clip(1e-300)
    return np.linalg.matrix_rank(scaled / np.abs(scaled).max(0).clip(1e-300)) < len(numbers)


def _is_always_singular(matrix: sp.MatrixBase) -> bool:
    """Return whether it is singular to rounding for values of its symbols of every size."""
    symbols = list(sp.ordered(matrix.free_symbols))
    for scale in _TRIED_SCALES:
        values = {x: scale * (0.7 + 0.13 * i) for i, x in enumerate(symbols)}
        numbers = np.array([[value_of(x, values) for x in row] for row in matrix.tolist()])
        if not (np.isfinite(numbers).all() and is_singular(numbers)):
            return False
    return True


def _as_polynomial(expr: sp.Expr, variables: dict[sp.Expr, sp.Dummy]) -> sp.Expr:
    """Return it with exact coefficients, and one of `variables` for each other part."""
    if expr.is_Number:
        return sp.Rational(expr)
    is_whole_power = expr.is_Pow and expr.exp.is_Integer and expr.exp > 0
    if (expr.is_Add or expr.is_Mul or is_whole_power) and not is_shifted_time(expr):
        return expr.func(*[_as_polynomial(part, variables) for part in expr.args])
    return variables.setdefault(expr, sp.Dummy())


def _adjugate_and_determinant(matrix: sp.MatrixBase) -> tuple[sp.MatrixBase, sp.Expr]:
    """Return both, exactly, and without the factor that they have in common."""
    variables: dict[sp.Expr, sp.Dummy] = {}
    rows = [[_as_polynomial(x, variables) for x in row] for row in matrix.tolist()]
    ring = sp.QQ[(*variables.values(),)] if variables else sp.QQ
    exact = DomainMatrix([[ring.from_sympy(x) for x in row] for row in rows], matrix.shape, ring)
    adjugate, determinant = exact.adj_det()
    entries = adjugate.to_list_flat()
    if variables and determinant:
        common = reduce(ring.gcd, entries, determinant)
        entries = [x.exquo(common) for x in entries]
        determinant = determinant.exquo(common)
    back = {dummy: part for part, dummy in variables.items()}
    numerators = [tidy(ring.to_sympy(x).xreplace(back)) for x in entries]
    return sp.Matrix(*matrix.shape, numerators), tidy(ring.to_sympy(determinant).xreplace(back))


def _rounded(expr: sp.Expr, unit: sp.Expr) -> sp.Expr:
    """Return a sum divided by a number, with floats for its coefficients."""
    terms = (term.as_coeff_Mul() for term in sp.Add.make_args(expr))
    return sp.Add(*[sp.Float(number / unit) * rest for number, rest in terms if number])


def _is_orthogonal(matrix: sp.MatrixBase) -> bool:
    """Return whether its rows are orthonormal, which is soon refuted if they are not."""
    pairs = ((i, j) for i in range(matrix.rows) for j in range(i + 1))
    return all(tidy(matrix[i, :].dot(matrix[j, :])) == int(i == j) for i, j in pairs)


def inverse(matrix: sp.MatrixBase) -> sp.MatrixBase | None:
    """Return the inverse, or None if the matrix is singular."""
    if matrix.is_diagonal() and not any(tidy(x).is_zero for x in matrix.diagonal()):
        return sp.diag(*[tidy(1 / tidy(x)) for x in matrix.diagonal()])
    if _is_orthogonal(matrix):
        return matrix.T
    has_floats = bool(matrix.atoms(sp.Float))
    if has_floats and _is_always_singular(matrix):
        return None
    if has_floats and not matrix.free_symbols:
        return sp.Matrix(np.linalg.inv(np.array(matrix, float)))
    adjugate, determinant = _adjugate_and_determinant(matrix)
    if determinant.is_zero:
        return None
    if not has_floats:
        return (adjugate / determinant).applyfunc(tidy)
    unit = max((term.as_coeff_Mul()[0] for term in sp.Add.make_args(determinant)), key=abs)
    return adjugate.applyfunc(lambda x: _rounded(x, unit)) / _rounded(determinant, unit)
