"""Directions that do not decay, but that nothing drives. A stationary law leaves them at 0.

Damping them changes nothing else, and gives the solvers a stable system. Matrices here have the
shape (modes, n, n): a constant L, or a period's S.
"""

from collections.abc import Callable

import numpy as np

from magnusgen.errors import IntegrationError
from magnusgen.runtime.laws.stationary.margins import ENTRY_ERROR, eigenvalues_with_errors
from magnusgen.runtime.native.arrays import Array

_IN_DOUBT = 1e-5  # of the largest eigenvalue: growth this near 0 is judged by its rounding
_MONODROMY_ERROR = 1e-10
_UNREACHED = 1e-11  # of the strongest noise or forcing, in balanced units


def _growth(values: Array, is_periodic: bool) -> Array:
    return np.abs(values) - 1 if is_periodic else values.real


def _growth_and_errors(matrices: Array, is_periodic: bool) -> tuple[Array, Array]:
    """Return each eigenvalue's growth, and how much of that may be rounding."""
    values = matrices[:, 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)
    values = values.astype(complex)
    errors = np.zeros(values.shape)
    in_doubt = _growth(values, is_periodic).max(1) >= -_IN_DOUBT * np.abs(values).max(1)
    entry_error = _MONODROMY_ERROR if is_periodic else ENTRY_ERROR
    if in_doubt.any():
        values[in_doubt], errors[in_doubt] = eigenvalues_with_errors(
            matrices[in_doubt], entry_error
        )
    return _growth(values, is_periodic), errors


def _without_idle_states(matrices: Array, is_driven: Array, diagonal: float) -> Array:
    """Uncouple the states that no driven one leads to, and give them that diagonal."""
    while (
        (reached := is_driven | ((matrices != 0) & is_driven[:, None]).any(2)) != is_driven
    ).any():
        is_driven = reached
    kept = np.where(is_driven[:, :, None] & is_driven[:, None, :], matrices, 0)
    return kept + diagonal * np.eye(matrices.shape[-1]) * ~is_driven[:, None]


def _lasting_projector(
    matrix: Array, noise: Array, pushes: Array, bound: float, is_periodic: bool
) -> Array | None:
    """Return a projector on the directions of growth above the bound, or None if driven."""
    from scipy.linalg import matrix_balance, schur

    balanced, (scale, _) = matrix_balance(matrix, permute=False, separate=True)
    _, vectors, decaying = schur(
        balanced, "complex", sort=lambda x: _growth(x, is_periodic) < bound
    )
    lasting = vectors[:, decaying:]
    noise = noise / np.outer(scale, scale)
    pushes = pushes / scale[:, None]
    for whole, felt in (
        (noise, lasting.conj().T @ noise @ lasting),
        (pushes, lasting.conj().T @ pushes),
    ):
        if np.abs(felt).max(initial=0) > _UNREACHED * np.abs(whole).max(initial=0):
            return None
    projector = lasting @ lasting.conj().T * scale[:, None] / scale
    return projector if np.iscomplexobj(matrix) else projector.real


def with_unreached_damped(
    matrices: Array,
    noise: Array,
    pushes: Array,
    period: float | None,
    describe: Callable[[int], str],
) -> Array:
    """Return the matrices with such directions damped. `pushes` has columns of forcing."""
    is_periodic = period is not None
    growth, errors = _growth_and_errors(matrices, is_periodic)

    def refusal(mode: int, cause: str) -> IntegrationError:
        return IntegrationError(
            f"the field {cause}{describe(mode)}, so it settles into no law; damp that mode, or "
            "follow it with moments"
        )

    if (growth > errors).any():
        mode = int(growth.max(1).argmax())
        rate = growth.max() if period is None else np.log1p(growth.max()) / period
        raise refusal(mode, f"is unstable: a mode grows at the rate {rate:.3g}")
    modes = np.flatnonzero((growth >= -errors).any(1))
    if not len(modes):
        return matrices
    damped = matrices.copy()
    damping = 0.0 if is_periodic else -(np.abs(growth).max() or 1.0)
    is_driven = (noise[modes].diagonal(0, 1, 2) != 0) | pushes[modes].any(2)
    damped[modes] = _without_idle_states(matrices[modes], is_driven, damping)
    growth, errors = _growth_and_errors(damped[modes], is_periodic)
    is_lasting = growth >= -errors
    for i in np.flatnonzero(is_lasting.any(1)):
        mode = modes[i]
        bound = growth[i, ~is_lasting[i]].max(initial=-np.inf) / 2
        projector = _lasting_projector(damped[mode], noise[mode], pushes[mode], bound, is_periodic)
        if projector is None:
            raise refusal(mode, "has a driven mode that does not decay, or too slowly to tell")
        damped[mode] += -damped[mode] @ projector if is_periodic else damping * projector
    return damped
