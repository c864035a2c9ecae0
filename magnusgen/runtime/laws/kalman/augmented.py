"""An uncertain start as regression coefficients: de Jong's augmented filter.

The state is z = mean + Aᵀβ + N(0, P), where β is the unknown part of the start. Kalman's filter
runs as if β were 0, and carries A beside the mean. Each observation then gives one row of a least
squares problem for β, which Givens's rotations keep as a triangle: R β = y + N(0, I). A diffuse
start has R = 0 at first, and one with a finite covariance R = I. Nothing is inverted until the end,
so it costs no digits if the first readings barely determine β.

See de Jong, *The diffuse Kalman filter*, Annals of Statistics 19, 1991.
"""

import math
from functools import cache

from magnusgen.runtime.laws.kalman.update import CANCELLED, difference_or_zero, givens_rotation
from magnusgen.runtime.native import linalg as la
from magnusgen.runtime.native.arrays import Array, Matrix, Vector
from magnusgen.runtime.native.jit import address_of, addressed, kernel
from magnusgen.runtime.native.linalg import TINY
from magnusgen.runtime.native.packed import Packed, new
from magnusgen.runtime.native.records import Record, record
from magnusgen.runtime.native.workspace import scratch, zeros

# Round-off builds up over many steps, so a row tells of a new direction only above this share of
# its terms. Less than that is dropped, which changes the row by no more than its errors may have.
_NEW_DIRECTION = 3e-13
_FAINTEST = 1e-100  # A part of the start that no reading has met may decay no further than this.
_LARGEST_GROWTH = 1e3  # of the rows, after which they may swamp what the earlier ones told
_BARELY_DETERMINED = 1e9  # a cancellation in the pivots that spoils single innovations
_FORGOTTEN = 1e-18  # The start's share of a variance, once it is below the variance's round-off.


class AugmentedStart(Packed):
    """Row j of A, and column j of R and of E, belong to β_j."""

    A: Matrix
    R: Matrix  # upper triangular; a row whose pivot is 0 is all zeros
    E: Matrix  # the size of the terms from which each entry of R was formed
    y: Vector
    first_sizes: Vector  # diag(E) when β was first determined, or zeros before that


@record
class StartStatus(Record):
    """How far the filter has come with its start."""

    is_augmented: int  # 0 once the start is all in the mean and P
    delay: int  # readings to take after the rows have grown, before β is redefined
    cancellation: float  # the largest E/R of a pivot, when β has been redefined
    predict: int  # These are the addresses of `_predict_start` and `_update_start`,
    update: int  # which a start that is certain or stationary need not wait for.


@record
class Innovation(Record):
    """What an observation differs by from its prediction."""

    innovation: float
    variance: float
    is_early: int  # whether the start is still barely determined


@kernel
def _sum_and_size(x: Array, y: Array) -> tuple[float, float]:
    """Return x·y, or 0 if that is only round-off; and the size of its terms."""
    total = 0.0
    size = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
        size += abs(x[i] * y[i])
    return (total if abs(total) > CANCELLED * size else 0.0), size


@kernel
def _is_unmet(start: AugmentedStart, j: int) -> bool:
    """Return whether no reading so far depends on β_j."""
    unmet = True
    for i in range(start.n):
        unmet &= start.R[i, j] == 0.0
    return unmet


@addressed
def _predict_start(start: AugmentedStart, s: Matrix) -> None:
    """A ← A Sᵀ."""
    moved = scratch(start.n)
    for j in range(start.n):
        largest = 0.0
        for i in range(start.n):
            moved[i], _ = _sum_and_size(s[i], start.A[j])
            largest = max(largest, abs(moved[i]))
        if largest < _FAINTEST and _is_unmet(start, j):
            if largest > TINY:
                la.assign(start.A[j], _FAINTEST / largest, moved)
        else:
            la.assign(start.A[j], 1.0 if largest > TINY else 0.0, moved)


@kernel
def _size_along_direction(start: AugmentedStart, sizes: Array, j: int) -> float:
    """Return the size of a row's terms along the direction of β_j that the triangle leaves open."""
    direction = scratch(start.n)
    direction[j] = 1.0
    total = sizes[j]
    for k in range(j - 1, -1, -1):
        rest = 0.0
        for i in range(k + 1, j + 1):
            rest -= start.R[k, i] * direction[i]
        direction[k] = rest / start.R[k, k] if start.R[k, k] else 0.0
        total += sizes[k] * abs(direction[k])
    return total


@kernel
def _add_row(start: AugmentedStart, row: Array, sizes: Array, y: float) -> tuple[float, float]:
    """Rotate row·β = y + N(0, 1) into the triangle.

    Returns its standardised residual, or NaN if it tells of a new direction; and the factor by
    which the product of the nonzero pivots grows.
    """
    growth = 1.0
    for j in range(start.n):
        pivot = start.R[j, j]
        if not abs(row[j]) > CANCELLED * sizes[j]:
            continue
        if not pivot and not abs(row[j]) > _NEW_DIRECTION * _size_along_direction(start, sizes, j):
            continue
        length = math.hypot(pivot, row[j])
        cosine = pivot / length
        sine = row[j] / length
        for i in range(start.n):
            old = start.R[j, i]
            old_size = start.E[j, i]
            if i >= j:
                start.R[j, i] = cosine * old + sine * row[i]
                row[i] = cosine * row[i] - sine * old
            start.E[j, i] = max(cosine * old_size, abs(sine) * sizes[i], abs(start.R[j, i]))
            sizes[i] = max(cosine * sizes[i], abs(sine) * old_size)
        old = start.y[j]
        start.y[j] = cosine * old + sine * y
        y = cosine * y - sine * old
        if pivot == 0.0:
            return math.nan, growth * length
        growth *= length / pivot
    return y, growth


@kernel
def _log_pivots(start: AugmentedStart) -> float:
    total = 0.0
    for j in range(start.n):
        if start.R[j, j]:
            total += math.log(start.R[j, j])
    return total


@kernel
def _expected_loading(start: AugmentedStart, loadings: Array) -> float:
    """Return loadings·β for the least squares β, with 0 for what is undetermined."""
    beta = scratch(start.n)
    total = 0.0
    for j in range(start.n - 1, -1, -1):
        rest = start.y[j]
        for i in range(j + 1, start.n):
            rest -= start.R[j, i] * beta[i]
        beta[j] = rest / start.R[j, j] if start.R[j, j] else 0.0
        total += loadings[j] * beta[j]
    return total


@kernel
def _constrain(
    start: AugmentedStart, mean: Array, loadings: Array, innovation: float
) -> tuple[float, float]:
    """Take in an exact observation of β alone. Returns its standardised residual and variance.

    β is rotated until the observation is of one entry, which is then known and drops out.
    """
    n = start.n
    columns = scratch(n, n)  # of R
    sizes = scratch(n, n)
    y = scratch(n)
    surprise = innovation - _expected_loading(start, loadings)
    log_pivots = _log_pivots(start)
    la.assign(columns, 1.0, start.R)
    la.assign(sizes, 1.0, start.E)
    la.transpose(columns)
    k = n - 1
    while loadings[k] == 0.0:
        k -= 1
    loading = loadings[k]
    for j in range(k):
        if loadings[j]:
            givens_rotation(columns[k], columns[j], loading, loadings[j])
            length = givens_rotation(start.A[k], start.A[j], loading, loadings[j])
            cosine = abs(loading) / length
            sine = abs(loadings[j]) / length
            for i in range(n):
                kept_size = sizes[i, k]
                sizes[i, k] = max(cosine * kept_size, sine * sizes[i, j])
                sizes[i, j] = max(cosine * sizes[i, j], sine * kept_size)
            loading = length
    known = innovation / loading
    la.add(mean, known, start.A[k])
    la.assign(y, 1.0, start.y)
    la.add(y, -known, columns[k])
    la.clear(start.A[k])
    la.clear(columns[k])
    la.transpose(columns)

    # One row of the triangle is now left over, unless that entry of β was undetermined.
    la.clear(start.R)
    la.clear(start.E)
    la.clear(start.y)
    la.clear(start.first_sizes)
    residual = math.nan
    for i in range(n):
        if sizes[i, i] or y[i]:
            left_over, _ = _add_row(start, columns[i], sizes[i], y[i])
            if not math.isnan(left_over):
                residual = math.copysign(left_over, surprise)
    return residual, (loading * math.exp(_log_pivots(start) - log_pivots)) ** 2


@kernel
def _allow_for_start(
    start: AugmentedStart, mean: Array, h: Array, gain: Array, innovation: float, variance: float
) -> tuple[float, float]:
    """Take in an observation of h·z, whose gain, innovation and variance are those for β = 0.

    Returns the innovation and variance that allow for β. If the observation tells of a new
    direction of β, they are NaN and the diffuse part of the variance.
    """
    loadings = scratch(start.n)
    sizes = scratch(start.n)
    depends = False
    for j in range(start.n):
        loadings[j], sizes[j] = _sum_and_size(start.A[j], h)
        depends |= abs(loadings[j]) > (0.0 if variance else _NEW_DIRECTION) * sizes[j]
    if not depends:
        return innovation, variance
    if not variance:
        residual, variance = _constrain(start, mean, loadings, innovation)
        return residual * math.sqrt(variance), variance
    for j in range(start.n):
        for i in range(start.n):
            start.A[j, i] = difference_or_zero(start.A[j, i], gain[i] * loadings[j])
    std = math.sqrt(variance)
    la.assign(loadings, 1.0 / std, loadings)
    la.assign(sizes, 1.0 / std, sizes)
    residual, growth = _add_row(start, loadings, sizes, innovation / std)
    return residual * (growth * std), (growth * std) ** 2


@kernel
def cancellation(start: AugmentedStart) -> float:
    """Return the largest factor by which a pivot is smaller than its terms."""
    largest = 1.0
    for j in range(start.n):
        if start.R[j, j]:
            largest = max(largest, start.E[j, j] / start.R[j, j])
    return largest


@kernel
def whiten(start: AugmentedStart, mean: Array) -> None:
    """Redefine β as R β − y, which is N(0, I). Each β_j must have a pivot, or be unmet."""
    for j in range(start.n):
        if start.R[j, j]:
            for i in range(j):
                la.add(start.A[j], -start.R[i, j], start.A[i])
            la.assign(start.A[j], 1.0 / start.R[j, j], start.A[j])
            la.add(mean, start.y[j], start.A[j])
    for j in range(start.n):
        unit = 1.0 if start.R[j, j] else 0.0
        la.clear(start.R[j])
        la.clear(start.E[j])
        start.R[j, j] = start.E[j, j] = start.first_sizes[j] = unit
        start.y[j] = 0.0


@kernel
def is_determined(start: AugmentedStart) -> bool:
    """Return whether each β_j has a pivot, or else matters neither to the state nor to the data."""
    determined = True
    for j in range(start.n):
        if not start.R[j, j]:
            determined &= _is_unmet(start, j)
            for i in range(start.n):
                determined &= start.A[j, i] == 0.0
    return determined


@kernel
def fold(start: AugmentedStart, status: StartStatus, mean: Array, cov: Array) -> None:
    """Move a start that is determined into the mean and P."""
    status.cancellation = max(status.cancellation, cancellation(start))
    status.is_augmented = 0
    whiten(start, mean)
    for j in range(start.n):
        for i in range(start.n):
            la.add(cov[i], start.A[j, i], start.A[j])
    la.clear(start.A)


@kernel
def _is_forgotten(start: AugmentedStart, cov: Array) -> bool:
    """Return whether a start that is determined no longer adds to any variance."""
    trial = new(AugmentedStart, start.n, 1)
    la.assign(trial.values, 1.0, start.values)
    whiten(trial, zeros(start.n))
    forgotten = True
    for j in range(start.n):
        for i in range(start.n):
            forgotten &= trial.A[j, i] ** 2 <= _FORGOTTEN * cov[i, i]
    return forgotten


@kernel
def _tend(start: AugmentedStart, status: StartStatus, mean: Array, cov: Array) -> None:
    """After a reading, fold a start that is forgotten, and redefine one whose rows have grown.

    A growing mode that no noise reaches makes all rows alike, unless β is redefined. The delay
    lets the growth over one long interval be followed by the readings that make up for it.
    """
    has_grown = False
    for j in range(start.n):
        if not start.R[j, j] and not _is_unmet(start, j):
            return
    for j in range(start.n):
        start.first_sizes[j] = start.first_sizes[j] or start.E[j, j]
        has_grown |= start.E[j, j] > _LARGEST_GROWTH * start.first_sizes[j]
    if has_grown and status.delay > 0:
        status.delay -= 1
    elif has_grown:
        status.cancellation = max(status.cancellation, cancellation(start))
        whiten(start, mean)
    elif is_determined(start) and _is_forgotten(start, cov):
        fold(start, status, mean, cov)


@addressed
def _update_start(
    start: AugmentedStart,
    status: StartStatus,
    reading: Innovation,
    mean: Vector,
    cov: Matrix,
    h: Vector,
    gain: Vector,
) -> None:
    """Take in an observation of h·z, and correct its innovation, which is that for β = 0."""
    innovation, variance = _allow_for_start(
        start, mean, h, gain, reading.innovation, reading.variance
    )
    reading.innovation = innovation
    reading.variance = variance
    reading.is_early = math.isnan(innovation) or cancellation(start) > _BARELY_DETERMINED
    _tend(start, status, mean, cov)


@cache
def start_kernels() -> tuple[int, int]:
    """Return the addresses for a `StartStatus`."""
    return address_of(_predict_start), address_of(_update_start)
