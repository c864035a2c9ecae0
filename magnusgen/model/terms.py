"""Sorting an expression by the products of its variables."""

from collections import defaultdict
from collections.abc import Collection

import sympy as sp

Terms = dict[sp.Expr, sp.Expr]  # each product of variables, or 1, with its coefficient


def collected(expr: sp.Expr, variables: Collection[sp.Symbol]) -> Terms:
    """Products are multiplied out only as far as the variables need."""
    terms: Terms = defaultdict(lambda: sp.S.Zero)
    if expr.free_symbols.isdisjoint(variables):
        terms[sp.S.One] = expr
    elif expr.is_Add:
        for part in expr.args:
            for product, coefficient in collected(part, variables).items():
                terms[product] += coefficient
    elif expr.is_Mul:
        first, rest = (collected(part, variables) for part in expr.as_two_terms())
        for x, a in first.items():
            for y, b in rest.items():
                terms[x * y] += a * b
    elif isinstance(expr, sp.Piecewise) and not any(x.cond.has(*variables) for x in expr.args):
        branches = [(collected(value, variables), when) for value, when in expr.args]
        for product in {product: None for branch, _ in branches for product in branch}:
            terms[product] = sp.Piecewise(*[(x.get(product, 0), when) for x, when in branches])
    else:
        terms[expr] = sp.S.One
    return {product: x for product, x in terms.items() if not (x.is_Number and x.is_zero)}
