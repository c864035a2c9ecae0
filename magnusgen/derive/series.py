"""Any term of the Magnus series, by the Bernoulli recursion.

A term is a sum over words. The word (a, b, …) stands for the iterated integral of
g_a(s₁) g_b(s₂) … over t < … < s₂ < s₁ < t + h, and carries a constant matrix. Iterated integrals
multiply by shuffling their words, so the recursion needs no integration at all.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from numbers import Integral
from typing import Any

import sympy as sp

from magnusgen.derive import waves
from magnusgen.derive.expansion import Expansion
from magnusgen.errors import ModelError
from magnusgen.model.coefficients import read
from magnusgen.model.expressions import expression
from magnusgen.model.symbols import h, t

Word = tuple[int, ...]
Series = dict[Word, sp.MatrixBase]
_MAX_WORDS = 20_000


def magnus_term(L: Any, k: int) -> sp.ImmutableMatrix:
    """Return the Magnus term Ω_k of the matrix L(t), over the step from `t` to `t + h`.

    Parameters
    ----------
    L : matrix, shape (n, n)
        In `t` and any other symbols.
    k : int
        Which term, from 1.

    Returns
    -------
    sympy.ImmutableMatrix, shape (n, n)
        What has no closed form stays an `Integral`.

    Raises
    ------
    ValueError
        If the term has too many parts to write out.

    Examples
    --------
    >>> mg.magnus_term([[0, 1], [mg.t, 0]], 2).tolist()
    [[-h**3/12, 0], [0, h**3/12]]
    """
    if isinstance(k, bool) or not isinstance(k, Integral) or int(k) < 1:
        raise ValueError(f"k counts the Magnus terms from 1, so it cannot be {k!r:.60}")
    drift = read(L, "L", expression)
    if drift.shape[0] != drift.shape[1]:
        raise ModelError(f"L has shape {drift.shape}; it must be square")
    return term(Expansion.of(drift), drift.shape[0], int(k))


def term(expansion: Expansion, n: int, k: int) -> sp.ImmutableMatrix:
    g = expansion.functions
    matrices = [drift.matrix for drift, _, _ in expansion.generators]
    parts = []
    if k == 1:
        for j, matrix in enumerate(matrices):
            form = expansion.single(j)
            parts.append(matrix * (form.displayed() if form else _unevaluated([g[j]])))
    elif k == 2:
        for (j, i), (matrix, _, _) in expansion.brackets.items():
            form = expansion.double((j, i))
            swept = (_unevaluated([g[j], g[i]]) - _unevaluated([g[i], g[j]])) / 2
            parts.append(matrix.matrix * (form.displayed() if form else swept))
    elif not expansion.commutes:
        if len(g) ** k > _MAX_WORDS:
            raise ValueError(
                f"Ω_{k} of {len(g)} functions of time has {len(g) ** k:,} terms, too many to write "
                "out; ask for a lower term, or let order=6 compute Ω₃ and Ω₄ by quadrature"
            )
        for word, matrix in _recursion(matrices, k).items():
            parts.append(matrix * _iterated([g[j] for j in word]))
    return sp.ImmutableMatrix(n, n, lambda i, j: sp.Add(*[part[i, j] for part in parts]))


def _shuffles(a: Word, b: Word) -> Iterator[Word]:
    if not (a and b):
        yield a + b
        return
    yield from (a[:1] + rest for rest in _shuffles(a[1:], b))
    yield from (b[:1] + rest for rest in _shuffles(a, b[1:]))


def _summed(terms: Iterator[tuple[Word, sp.MatrixBase]]) -> Series:
    total: Series = {}
    for word, matrix in terms:
        total[word] = total[word] + matrix if word in total else matrix
    return {word: matrix for word, matrix in total.items() if any(matrix)}


def _bracket(omega: Series, rate: Series) -> Iterator[tuple[Word, sp.MatrixBase]]:
    """[Ω, Ω'] for a `rate` whose words' first letters are not integrated yet."""
    for word, x in omega.items():
        for other, y in rate.items():
            commutator = (x * y - y * x).expand()
            yield from ((other[:1] + rest, commutator) for rest in _shuffles(word, other[1:]))


def _recursion(matrices: Sequence[sp.MatrixBase], k: int) -> Series:
    """Ω_n' = Σ_j (B_j / j!) S_n^j, where S_n^j = Σ_m [Ω_m, S_{n−m}^{j−1}] and S_1^0 = L."""

    @cache
    def nested(n: int, depth: int) -> Series:
        if depth == 0:
            return {(j,): matrix for j, matrix in enumerate(matrices) if n == 1}
        inner = range(1, n - depth + 1)
        return _summed(x for m in inner for x in _bracket(omega(m), nested(n - m, depth - 1)))

    @cache
    def omega(n: int) -> Series:
        # bernoulli(j, 0) has B₁ = −1/2.
        weights = {j: sp.bernoulli(j, 0) / sp.factorial(j) for j in range(n)}
        return _summed((w, x * b) for j, b in weights.items() if b for w, x in nested(n, j).items())

    return omega(k)


def _unevaluated(functions: Sequence[sp.Expr], end: sp.Expr = t + h, depth: int = 1) -> sp.Expr:
    if not functions:
        return sp.S.One
    s = sp.Dummy(f"s{depth}", real=True)
    return sp.Integral(
        functions[0].xreplace({t: s}) * _unevaluated(functions[1:], s, depth + 1), (s, t, end)
    )


def _iterated(functions: Sequence[sp.Expr]) -> sp.Expr:
    total = waves.ONE
    for g in reversed(functions):
        factor = waves.waves_of(g, t)
        if factor is None:
            return _unevaluated(functions)
        total = waves.antiderivative(waves.product(factor, total), sp.S.Zero)
    return waves.value(total, h)
