"""The routines of BLAS and LAPACK that kernels call, from the library that scipy links.

They see a C-ordered matrix as its transpose. Each takes one tuple of its Fortran arguments.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from magnusgen.runtime.native.intrinsics import fortran_routine, register_symbol

# The letters that choose a variant. "N" also says that no eigenvectors are wanted.
NOT_TRANSPOSED = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))
LOWER = np.uint8(ord("L"))

LARGEST_FOR_LOOPS = 24  # rows; up to here our loops were measured to beat LAPACK's overhead


def _routine(name: str) -> Callable[..., None]:
    """Return a caller for the routine of that name."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    register_symbol(f"magnusgen_{name}", capsule)
    return fortran_routine(f"magnusgen_{name}")


dgemm = _routine("dgemm")  # a product of matrices
dgemv = _routine("dgemv")  # a matrix times a vector
dgetrf = _routine("dgetrf")  # LU factors
dgetrs = _routine("dgetrs")  # solving with them
dpotrf = _routine("dpotrf")  # Cholesky's factor
dgeev = _routine("dgeev")  # eigenvalues
