"""Sums of scipy's sparse matrices times expressions, such as `A + sin(t) * B`.

Sympy is told to take a sparse matrix for a matrix symbol, whose name holds the numbers.
"""

import hashlib
import itertools
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse
from sympy.core.symbol import Str
from sympy.core.sympify import converter

from magnusgen.errors import ModelError

Terms = list[tuple[sp.Expr, sparse.csr_array]]


class _Holder(Str):
    numbers: sparse.csr_array

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _holder, (self.name, self.numbers)


def _holder(name: str, numbers: sparse.csr_array) -> _Holder:
    holder = _Holder(name)
    holder.numbers = numbers
    return holder


def _symbol(matrix: Any) -> sp.MatrixSymbol:
    part = sparse.coo_array(matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix)
    digest = hashlib.sha256(np.array([*part.coords, part.data]).tobytes()).hexdigest()
    name = _holder(f"sparse_{digest[:16]}", sparse.csr_array(part, copy=True))
    return sp.MatrixSymbol(name, *part.shape)


# A dictionary of keys is also a dict, whose own converter would otherwise come first.
for _kind in (sparse.sparray, sparse.spmatrix, sparse.dok_array, sparse.dok_matrix):
    converter[_kind] = _symbol


def is_sparse_sum(value: Any) -> bool:
    return isinstance(value, sp.MatrixExpr) and any(
        isinstance(node, _Holder) for node in sp.preorder_traversal(value)
    )


def terms(value: sp.Basic, label: str) -> Terms:
    """Each expression with the matrix of numbers that it multiplies."""
    if isinstance(value, sp.MatAdd):
        return [term for part in value.args for term in terms(part, label)]
    if isinstance(value, sp.MatMul):
        factor, matrices = value.as_coeff_matrices()
        product = reduce(_product, [terms(part, label) for part in matrices])
        return [(factor * expr, numbers) for expr, numbers in product]
    if isinstance(value, sp.MatPow) and value.exp.is_Integer and value.exp > 0:
        return reduce(_product, [terms(value.base, label)] * int(value.exp))
    if isinstance(value, sp.Transpose):
        return [(expr, numbers.T) for expr, numbers in terms(value.arg, label)]
    if isinstance(value, sp.MatrixSymbol) and isinstance(value.args[0], _Holder):
        numbers = value.args[0].numbers
        if numbers.dtype.kind == "c" or not np.isfinite(numbers.data).all():
            raise ModelError(f"a sparse matrix in {label} is complex, NaN or infinite; mend it")
        return [(sp.S.One, numbers.astype(float))]
    if is_sparse_sum(value):
        raise ModelError(
            f"{label} applies {type(value).__name__} to a sparse matrix, which may only be added, "
            "multiplied and transposed; do that in scipy, before multiplying by an expression"
        )
    places: dict[sp.Expr, list[tuple[int, int]]] = {}
    for at, expr in value.as_explicit().todok().items():
        places.setdefault(expr, []).append(at)
    shape = tuple(map(int, value.shape))
    return [
        (expr, sparse.csr_array((np.ones(len(at)), np.transpose(at)), shape))
        for expr, at in places.items()
    ]


def _product(left: Terms, right: Terms) -> Terms:
    return [(x * y, a @ b) for (x, a), (y, b) in itertools.product(left, right)]
