"""Matrices of expressions, held so that large ones cost little."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from magnusgen.errors import ModelError
from magnusgen.model.expressions import expression
from magnusgen.model.sparse_sums import is_sparse_sum, terms
from magnusgen.parameters import with_masks

MAX_STATES = 4096
_SYMBOLIC = 256  # Numeric matrices with more nonzeros than this never become sympy objects.

Index = tuple[int, int]
Bind = Callable[[Any, str], sp.Expr]


@dataclass(frozen=True, eq=False)
class Coefficient:
    """The nonzero `entries`, plus the sum in `bulk` of expressions times numeric matrices."""

    shape: tuple[int, int]
    entries: Mapping[Index, sp.Expr] = field(default_factory=dict)
    bulk: tuple[tuple[sp.Expr, sparse.coo_array], ...] = ()

    @classmethod
    def of(cls, matrix: sp.MatrixBase) -> "Coefficient":
        return cls(matrix.shape, dict(sorted(matrix.todok().items())))

    @classmethod
    def summed(cls, shape: Index, parts: Mapping[sp.Expr, sparse.sparray]) -> "Coefficient":
        bulk = [(factor, sparse.coo_array(part)) for factor, part in parts.items()]
        for _, part in bulk:
            part.eliminate_zeros()
        return cls(shape, {}, tuple(term for term in bulk if term[1].nnz))

    def __bool__(self) -> bool:
        return bool(self.entries or self.bulk)

    def expressions(self) -> list[sp.Expr]:
        return list(dict.fromkeys([*self.entries.values(), *(factor for factor, _ in self.bulk)]))

    def has(self, symbol: sp.Symbol) -> bool:
        return any(symbol in expr.free_symbols for expr in self.expressions())

    def map(self, function: Callable[[sp.Expr], sp.Expr]) -> "Coefficient":
        """Apply a linear operation to every expression."""
        new = {expr: function(expr) for expr in self.expressions()}
        entries = {at: new[expr] for at, expr in self.entries.items() if new[expr] != 0}
        bulk = tuple((new[factor], part) for factor, part in self.bulk if new[factor] != 0)
        return Coefficient(self.shape, entries, bulk)

    def numeric(self, value: Callable[[sp.Expr], float]) -> sparse.csr_array:
        """The matrix, given each expression's value."""
        values = {expr: value(expr) for expr in self.expressions()}
        where = np.array(list(self.entries), int).reshape(-1, 2).T
        data = [values[expr] for expr in self.entries.values()]
        total = sparse.csr_array((data, tuple(where)), self.shape, dtype=float)
        for factor, part in self.bulk:
            total = total + values[factor] * part
        return sparse.csr_array(total)

    def pattern(self) -> np.ndarray:
        """Where entries can be nonzero."""
        nonzero = np.zeros(self.shape, bool)
        for at in [*self.entries, *(part.coords for _, part in self.bulk)]:
            nonzero[at] = True
        return nonzero

    @cached_property
    def matrix(self) -> sp.ImmutableMatrix:
        entries = dict(self.entries)
        for factor, part in self.bulk:
            for i, j, value in zip(*part.coords, part.data, strict=True):
                entries[int(i), int(j)] = entries.get((i, j), 0) + factor * float(value)
        return sp.ImmutableMatrix(sp.SparseMatrix(*self.shape, entries))

    def fingerprint(self) -> str:
        texts = {expr: sp.srepr(expr, order="none") for expr in self.expressions()}
        digest = hashlib.sha256(repr([(at, texts[e]) for at, e in self.entries.items()]).encode())
        for factor, part in self.bulk:
            digest.update(texts[factor].encode() + np.array([*part.coords, part.data]).tobytes())
        return f"{self.shape}{digest.hexdigest()}"


def read(value: Any, label: str, bind: Bind, *, vector: bool = False) -> Coefficient:
    """A matrix in any of the accepted forms. A flat sequence is a column."""
    if is_sparse_sum(value):
        value = _from_sum(value.T if vector and value.shape[0] == 1 else value, label)
    if not isinstance(value, Coefficient | sp.MatrixBase) and not sparse.issparse(value):
        value = _array(value, label)
    _require_size(value.shape, label)
    if vector and value.shape[0] == 1 and not isinstance(value, Coefficient):
        value = value.T
    if isinstance(value, sp.MatrixBase):
        value = Coefficient.of(value)
    elif not isinstance(value, Coefficient):
        value = _from_array(value, label)
    entries = {}
    seen = {}
    for (i, j), entry in value.entries.items():
        key = entry if isinstance(entry, sp.Basic) else (i, j)
        if key not in seen:
            where = f"{label}[{i}]" if vector else f"{label}[{i}, {j}]"
            seen[key] = bind(entry, where)
        if not (seen[key].is_Number and seen[key].is_zero):
            entries[i, j] = seen[key]
    bulk = tuple((bind(factor, label), part) for factor, part in value.bulk)
    return Coefficient(value.shape, entries, bulk)


def _array(value: Any, label: str) -> np.ndarray:
    if hasattr(value, "magnitude") or hasattr(value, "to_value"):
        raise ModelError(f"{label} has a unit; choose units, and give the bare numbers")
    if isinstance(value, sp.MatrixExpr):
        value = value.as_explicit().tolist()
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    if np.ma.is_masked(with_masks(value)):
        raise ModelError(f"{label} has masked entries; fill them with finite numbers")
    try:
        array = np.asarray(value, _native(value)) if numeric else np.array(value, dtype=object)
    except ValueError:
        array = np.empty((0, 0))
    ragged = not numeric and any(isinstance(x, list | tuple) for x in array.flat)
    if array.ndim > 2 or ragged or not array.size:
        raise ModelError(f"{label} must be a matrix with rows of one length, not {value!r:.60}")
    if (
        not numeric
        and array.size > _SYMBOLIC
        and all(isinstance(x, float | int) for x in array.flat)
    ):
        array = array.astype(float)
    return array.reshape(-1, 1) if array.ndim < 2 else array


def _native(array: np.ndarray) -> type:
    return float if array.dtype.kind == "f" else np.int64


def _require_size(shape: tuple[int, ...], label: str) -> None:
    if max(shape) > MAX_STATES:
        raise ModelError(
            f"{label} has shape {shape}, and a System has at most {MAX_STATES} states, as its "
            "transitions are dense; for a periodic grid use Field"
        )


def _from_array(array: Any, label: str) -> Coefficient:
    if array.dtype.kind == "O":
        return Coefficient(array.shape, dict(_nonzeros(array)))
    part = sparse.coo_array(array.reshape(-1, 1) if array.ndim == 1 else array, copy=True)
    part.sum_duplicates()
    part.eliminate_zeros()
    items = zip(zip(*np.array(part.coords).tolist(), strict=True), part.data, strict=True)
    if part.nnz <= _SYMBOLIC or part.dtype.kind == "c":
        return Coefficient(part.shape, dict(items))
    for k in np.flatnonzero(~np.isfinite(part.data))[:1]:
        expression(part.data[k], f"{label}[{part.row[k]}, {part.col[k]}]")
    return Coefficient(part.shape, {}, ((sp.S.One, part.astype(float)),))


def _from_sum(value: sp.MatrixExpr, label: str) -> Coefficient:
    parts: dict[sp.Expr, sparse.sparray] = {}
    for expr, numbers in terms(value, label):
        number, factor = expr.as_coeff_Mul()
        parts[factor] = parts.get(factor, 0) + float(number) * numbers
    whole = Coefficient.summed((int(value.rows), int(value.cols)), parts)
    few = sum(part.nnz for _, part in whole.bulk) <= _SYMBOLIC
    return Coefficient.of(whole.matrix) if few else whole


def _nonzeros(array: np.ndarray) -> Iterator[tuple[Any, Any]]:
    for at, entry in np.ndenumerate(array):
        if not (entry is sp.S.Zero or (isinstance(entry, int | float) and entry == 0)):
            yield at, entry
