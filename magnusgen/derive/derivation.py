"""The derivation as a user reads it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import mpmath
import sympy as sp

from magnusgen.derive import series
from magnusgen.derive.expansion import Expansion, diffusion
from magnusgen.derive.fields.plan import plan_field
from magnusgen.derive.options import Options
from magnusgen.derive.splitting import split_noise
from magnusgen.model.base import aligned, require_model
from magnusgen.model.coefficients import Coefficient
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.fields.scalar import Field
from magnusgen.model.symbols import h, t
from magnusgen.model.system import DISPLAYED, System

_SUBSCRIPTS = str.maketrans("1234", "₁₂₃₄")
_WRITTEN_OUT = 2  # Higher terms run to pages.


class Exponential(sp.MatrixExpr):
    """A matrix exponential, left unevaluated until its argument holds only numbers."""

    def __new__(cls, exponent: sp.MatrixBase) -> Any:
        exponent = sp.ImmutableMatrix(exponent)
        if all(i == j for i, j in exponent.todok()):
            return sp.ImmutableMatrix(sp.diag(*map(sp.exp, exponent.diagonal())))
        if not exponent.free_symbols:
            return sp.ImmutableMatrix(
                mpmath.expm(mpmath.matrix(exponent.evalf().tolist())).tolist()
            )
        return sp.Basic.__new__(cls, exponent)

    @property
    def shape(self) -> tuple[int, int]:
        return self.args[0].shape

    def _entry(self, i: int, j: int, **options: Any) -> sp.Expr:
        return sp.matrices.expressions.matexpr.MatrixElement(self, i, j)

    def _latex(self, printer: Any) -> str:
        return rf"\exp {printer._print(self.args[0])}"


class Derivation:
    """One step of a model, from `t` to `t + h`. Each part is worked out when first asked for.

    Attributes
    ----------
    omega : tuple of sympy matrices, each of shape (n, n)
        Ω₁, Ω₂ and so on.
    noise_covariance : sympy matrix, shape (n, n)
        Σ, the covariance that the step's noise adds.
    commutes : bool
        Whether Ω₁ is the whole series.
    closed_form : bool
        Whether `omega` is free of unevaluated integrals.

    Examples
    --------
    >>> mg.derive(mg.System([[0, 1], [-sp.cos(mg.t), 0]])).commutes
    False
    """

    def __init__(self, model: System | FieldEquations, order: int) -> None:
        self._options = Options.checked(order=order)
        self._remark = ""
        if isinstance(model, Field):
            rate = plan_field(model, self._options).diagonal.rate  # type: ignore[union-attr]
            self._drift = Coefficient((1, 1), {(0, 0): rate(0) + sp.I * rate(1)})
        elif isinstance(model, FieldEquations):
            plan = plan_field(model, self._options)
            self._remark = f"{model}\n\n{plan.summary}\n"
            model = plan.reduction.system
        elif model._multiplicative:
            splitting = split_noise(model)
            self._remark = "\n".join([*model._multiplicative.findings(), *splitting.report(), ""])
            model = splitting.additive
        if isinstance(model, System):
            self._drift = model._drift
        self._model: System | Field = model

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion.of(self._drift)

    @cached_property
    def omega(self) -> tuple[sp.ImmutableMatrix, ...]:
        """Ω₁, Ω₂ …; for a field, those of one Fourier mode, as 1×1 matrices."""
        return tuple(self._term(k + 1) for k in range(self._options.terms))

    def _term(self, k: int) -> sp.ImmutableMatrix:
        return series.term(self._expansion, self._drift.shape[0], k)

    @property
    def commutes(self) -> bool:
        """Whether L(t) commutes with L(s) at all times, so that Ω₁ is the whole series."""
        return isinstance(self._model, Field) or self._expansion.commutes

    def _is_closed(self, k: int) -> bool:
        expansion = self._expansion
        if k > 1 and self.commutes:
            return True
        if k == 2:
            return all(expansion.double(pair) for pair in expansion.brackets)
        return all(expansion.single(j) for j in range(len(expansion.functions)))

    @property
    def closed_form(self) -> bool:
        """Whether `omega` is free of unevaluated integrals."""
        return all(self._is_closed(k + 1) for k in range(self._options.terms))

    @cached_property
    def noise_covariance(self) -> Any:
        """Σ, the covariance that the step's noise adds."""
        model = self._model
        exponent = sum(self.omega[1:], self.omega[0])
        if isinstance(model, Field):
            decay = exponent[0].xreplace({sp.I: 0})
            return sp.ImmutableMatrix([model.C.xreplace({t: t + h}) - sp.exp(2 * decay) * model.C])
        if model.C is not None:
            propagator = Exponential(exponent)
            return model.C.xreplace({t: t + h}) - propagator * model.C * propagator.T
        noise = diffusion(model)
        if not noise:
            return sp.ImmutableMatrix(sp.zeros(model.n))
        s = sp.Dummy("s", real=True)
        rest = Exponential(exponent.xreplace({t: s, h: t + h - s}))
        return sp.Integral(rest * noise.matrix.xreplace({t: s}) * rest.T, (s, t, t + h))

    def _noise(self) -> tuple[str, str]:
        """The formula for Σ, as text and as LaTeX."""
        kind = "C" if isinstance(self._model, Field) else self._model._noise_kind
        if kind == "none":
            return "0", "0"
        if kind == "C":
            return "C(t + h) − exp(Ω) C(t) exp(Ω)ᵀ", r"C(t + h) - e^{\Omega} C(t) e^{\Omega^T}"
        return (
            "∫ S(t + h, s) Q(s) Q(s)ᵀ S(t + h, s)ᵀ ds over the step",
            r"\int_t^{t + h} S(t + h, s) Q(s) Q(s)^T S(t + h, s)^T ds",
        )

    def _shown(self, k: int) -> sp.MatrixBase | None:
        small = self._drift.shape[0] <= DISPLAYED and len(self._expansion.functions) <= DISPLAYED
        return self._term(k) if small and k <= _WRITTEN_OUT else None

    def _report(self) -> Iterator[str]:
        functions = [str(g) for g in self._expansion.functions]
        yield from [self._remark] if self._remark else []
        yield f"{self._model.name}: a step from t to t + h, order {self._options.order}"
        yield f"L is made of: {', '.join(functions[:DISPLAYED]) or 0}" + ", …" * (
            len(functions) > DISPLAYED
        )
        yield (
            "L commutes with itself, so Ω₁ is exact."
            if self.commutes
            else "L does not commute with itself."
        )
        for k in range(1, 2 if self.commutes else self._options.terms + 1):
            name = f"Ω{k}".translate(_SUBSCRIPTS)
            matrix = self._shown(k)
            closed = k <= _WRITTEN_OUT and self._is_closed(k)
            yield f"\n{name}: {'closed form' if closed else 'by quadrature'}"
            for (i, j), entry in sorted(matrix.todok().items()) if matrix is not None else ():
                yield f"  [{i}, {j}] = {entry}"
        yield f"\nNoise covariance: Σ = {self._noise()[0]}"

    def __repr__(self) -> str:
        return "\n".join(self._report())

    def _repr_latex_(self) -> str:
        count = 1 if self.commutes else self._options.terms
        terms = {rf"\Omega_{k}": self._shown(k) for k in range(1, count + 1)}
        parts = {
            name: sp.latex(x) if x is not None else r"\text{(not written out)}"
            for name, x in terms.items()
        }
        return aligned(parts | {r"\Sigma": self._noise()[1]})


def derive(model: System | FieldEquations, order: int = 4) -> Derivation:
    """Derive the Magnus terms and the noise covariance of one step, in `t` and `h`.

    Parameters
    ----------
    model : System or field
        What to derive them for.
    order : {4, 2, 6}
        The order of the step, which takes 2, 1 or 4 terms.

    Returns
    -------
    Derivation
        It prints as a report, and as LaTeX in a notebook.

    Examples
    --------
    >>> derivation = mg.derive(mg.System(-1, C=1))
    >>> derivation.omega[0]
    Matrix([[-h]])
    >>> derivation.noise_covariance
    Matrix([[1 - exp(-2*h)]])
    """
    require_model(model)
    return Derivation(model, order)
