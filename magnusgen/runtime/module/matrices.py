"""The two sets of matrices that everything is made of."""

from typing import Self

import numpy as np

from magnusgen.runtime.native.arrays import Matrix, Vector
from magnusgen.runtime.native.packed import Packed


class Generator(Packed):
    """The coefficients of dz = (L z + f) dt + Q dW at one time, where D = Q Qᵀ.

    A Magnus term, which is made of their integrals and brackets, has the same form.
    """

    L: Matrix
    D: Matrix
    f: Vector


class PackedTransition(Packed):
    """The exact step z ← S z + b + N(0, Σ) over some interval."""

    S: Matrix
    Sigma: Matrix
    b: Vector

    @classmethod
    def identity(cls, n: int, *stack: int) -> Self:
        """Return a stack of transitions over no time."""
        transition = cls.zeros(n, *stack)
        transition.S = np.eye(n)
        return transition
