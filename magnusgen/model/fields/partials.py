"""The grid's derivatives, and the rules that multiply them out.

A *product* is a key of `Terms`: a state or a noise, a `Partial`, or anything nonlinear in those.
"""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from magnusgen.errors import ModelError
from magnusgen.model.calculus import slope
from magnusgen.model.fields.grid import Axis, Orders
from magnusgen.model.operators import carried_out
from magnusgen.model.symbols import t
from magnusgen.model.terms import Terms, collected


class Quantity(sp.Symbol):
    """A real function of space and time. Each prime on its name is a derivative in time."""

    @property
    def base(self) -> str:
        """The name without its primes."""
        return self.name.rstrip("′")

    @property
    def order(self) -> int:
        """How often it is differentiated in time."""
        return len(self.name) - len(self.base)

    @property
    def rate(self) -> "Quantity":
        """Its derivative in time."""
        return Quantity(f"{self.name}′", real=True)


class Noise(Quantity):
    """A real noise that is white in time."""


class Partial(sp.Expr):
    """The grid's derivative of the values of `inner`.

    An odd order has a centred difference, unless its `bias` is 1 or −1. Then that is the difference
    forward to a cell's face, or back from the faces.
    """

    is_commutative = True
    is_real = True

    @classmethod
    def of(
        cls, inner: sp.Expr, axes: Sequence[Axis], orders: Orders, bias: Orders = ()
    ) -> "Partial":
        """Return the derivative of those orders."""
        names = sp.Tuple(*[Str(axis.coordinate.name) for axis in axes])
        return cls(inner, sp.Tuple(*orders), sp.Tuple(*bias or [0] * len(axes)), names)

    @property
    def inner(self) -> sp.Expr:
        """What is differentiated."""
        return self.args[0]

    @property
    def orders(self) -> Orders:
        """How often, along each axis."""
        return tuple(map(int, self.args[1]))

    @property
    def bias(self) -> Orders:
        """Which way each odd order leans."""
        return tuple(map(int, self.args[2]))

    def _sympystr(self, printer: Any) -> str:
        along = "".join(x.name * n for x, n in zip(self.args[3], self.orders, strict=True))
        return f"∂{along}({printer.doprint(self.inner)})"

    def _latex(self, printer: Any) -> str:
        along = " ".join(x.name * n for x, n in zip(self.args[3], self.orders, strict=True))
        inner = printer._print(self.inner)
        return rf"\partial_{{{along}}} " + (
            inner if self.inner.is_Atom else rf"\left({inner}\right)"
        )


def terms_of(expr: sp.Expr) -> Terms:
    """Return the coefficient of each product, where the key 1 has what holds no quantity."""
    return collected(expr, expr.atoms(Quantity))


def summed(terms: Terms) -> sp.Expr:
    """Return the expression that has these terms."""
    return sp.Add(*[coefficient * product for product, coefficient in terms.items()])


def source_of(product: sp.Expr) -> Quantity | None:
    """Return the quantity that a product is linear in, or None if it is not linear."""
    if isinstance(product, Partial):
        (inner,) = terms_of(product.inner)
        return source_of(inner)
    return product if isinstance(product, Quantity) else None


def plain_orders(product: sp.Expr, dimensions: int) -> Orders | None:
    """Return the orders of a product that is just a quantity's derivative, and else None."""
    if isinstance(product, Quantity):
        return (0,) * dimensions
    is_plain = isinstance(product, Partial) and isinstance(product.inner, Quantity)
    return product.orders if is_plain and not any(product.bias) else None


def _known_derivative(expr: sp.Expr, x: sp.Symbol, label: str) -> sp.Expr:
    return carried_out(sp.Derivative(expr, x), label, ()) if expr.has(x) else sp.S.Zero


def along(expr: sp.Expr, axes: Sequence[Axis], i: int, label: str) -> sp.Expr:
    """Return the derivative along axis i. Sums are split, and adjacent derivatives merge."""
    x = axes[i].coordinate
    once = [int(j == i) for j in range(len(axes))]
    parts = []
    for product, coefficient in terms_of(expr).items():
        if product == 1:
            parts.append(_known_derivative(coefficient, x, label))
            continue
        if coefficient.has(x) and not sp.expand(coefficient).has(x):
            coefficient = sp.expand(coefficient)
        fixed, varying = coefficient.as_independent(x, as_Add=False)
        if varying == 1 and isinstance(product, Partial):
            orders = tuple(np.add(product.orders, once).tolist())
            parts.append(fixed * Partial.of(product.inner, axes, orders))
        else:
            parts.append(fixed * Partial.of(varying * product, axes, tuple(once)))
    return sp.Add(*parts)


def repeatedly(expr: sp.Expr, axes: Sequence[Axis], orders: Orders, label: str) -> sp.Expr:
    """Return the derivative of these orders."""
    for i, order in enumerate(orders):
        for _ in range(order):
            expr = along(expr, axes, i, label)
    return expr


def in_time(expr: sp.Expr, axes: Sequence[Axis], label: str) -> sp.Expr:
    """Return the derivative in time at a point of the grid, by the chain rule."""
    for noise in expr.atoms(Noise):
        raise ModelError(
            f"{label} differentiates the noise {noise} in time, and white noise has no derivative; "
            "filter it through an unknown of its own, as in tau*u' = -u + noise"
        )
    leaves = {x: sp.Dummy(real=True) for x in expr.atoms(Partial, Quantity)}
    flat = expr.xreplace(leaves)
    rates = [_known_derivative(flat, t, label)]
    for leaf, symbol in leaves.items():
        if not flat.has(symbol):
            continue
        if isinstance(leaf, Partial):
            rate = repeatedly(in_time(leaf.inner, axes, label), axes, leaf.orders, label)
        else:
            rate = leaf.rate
        rates.append(slope(flat, symbol) * rate)
    return sp.Add(*rates).xreplace({symbol: leaf for leaf, symbol in leaves.items()})


def applied(product: sp.Expr, operand: sp.Expr, axes: Sequence[Axis]) -> sp.Expr:
    """Return a linear product with the operand in place of its source."""
    if not isinstance(product, Partial):
        return operand
    ((inner, coefficient),) = terms_of(product.inner).items()
    return repeatedly(coefficient * applied(inner, operand, axes), axes, product.orders, "a noise")


def adjoint(product: sp.Expr, operand: sp.Expr, axes: Sequence[Axis]) -> sp.Expr:
    """Return the adjoint of a linear product, applied to the operand."""
    if not isinstance(product, Partial):
        return operand
    ((inner, coefficient),) = terms_of(product.inner).items()
    turned = (-1) ** sum(product.orders) * repeatedly(operand, axes, product.orders, "a noise")
    return adjoint(inner, coefficient * turned, axes)


def staggered(product: sp.Expr, axes: Sequence[Axis]) -> sp.Expr:
    """Return a product in which a coefficient between two odd derivatives lies on the faces."""

    def at_faces(outer: Partial) -> sp.Expr:
        ((inner, coefficient),) = terms_of(outer.inner).items()
        if not isinstance(inner, Partial):
            return outer
        pairs = zip(outer.orders, inner.orders, inner.bias, strict=True)
        is_flux = np.array([a % 2 and b % 2 and not bias for a, b, bias in pairs], int)
        moved = {
            x.coordinate: x.coordinate + x.spacing / 2 for x in itertools.compress(axes, is_flux)
        }
        flux = Partial.of(inner.inner, axes, inner.orders, tuple((inner.bias + is_flux).tolist()))
        back = tuple((-is_flux).tolist())
        return Partial.of(coefficient.xreplace(moved) * flux, axes, outer.orders, back)

    return product.replace(lambda x: isinstance(x, Partial), at_faces)


def stencil(order: int, bias: int, spacing: float) -> np.ndarray:
    """Return a derivative's weights on the points from −r to r, for r = ⌈order/2⌉."""
    first = {0: [-0.5, 0, 0.5], 1: [0, -1, 1], -1: [-1, 1, 0]}[bias]
    factors: list[Any] = [[1, -2, 1]] * (order // 2) + [first] * (order % 2)
    return reduce(np.convolve, factors, np.ones(1)) / spacing**order


def fourier_symbol(
    orders: Orders, axes: Sequence[Axis], space: str, wavenumbers: Sequence[sp.Symbol]
) -> sp.Expr:
    """Return what a derivative multiplies the mode exp(i k·x) by."""
    product = sp.S.One
    for order, axis, even in zip(orders, axes, wavenumbers, strict=True):
        odd = axis.odd
        dx = axis.spacing
        if space == "fd2":
            even = 2 * sp.sin(even * dx / 2) / dx
            odd = sp.sin(odd * dx) / dx
        product *= (-(even**2)) ** (order // 2) * (sp.I * odd) ** (order % 2)
    return product
