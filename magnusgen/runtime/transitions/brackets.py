"""The bracket of two generators, which is that of the equations for the mean and covariance."""

from magnusgen.runtime.module.matrices import Generator
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.jit import kernel
from magnusgen.runtime.native.workspace import scratch


@kernel
def add_bracket(out: Generator, factor: float, x: Generator, y: Generator) -> None:
    """out += factor·(L₁L₂ − L₂L₁, M + Mᵀ for M = L₁D₂ − L₂D₁, L₁f₂ − L₂f₁), for x = G₁, y = G₂."""
    product = scratch(out.n, out.n)
    la.add_product(out.L, factor, x.L, y.L)
    la.add_product(out.L, -factor, y.L, x.L)
    la.multiply(product, x.L, y.D)
    la.add_product(product, -1.0, y.L, x.D)
    la.add_symmetrised(out.D, factor, product)
    la.add_matvec(out.f, factor, x.L, y.f)
    la.add_matvec(out.f, -factor, y.L, x.f)
