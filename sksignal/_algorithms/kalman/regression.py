"""The least squares problem of a diffuse start, as a QR decomposition that grows.

Given the flat vector ``delta``, a cell's prediction error is ``v - e delta``, with the
variance ``f``. So each cell is one row of a regression of ``v`` on ``e``, and one with
``f = 0`` is a constraint on ``delta``.

The rows are rotated into a triangle and nothing is ever thrown away, so the triangle is
exact for data that differ from these by rounding alone. Which directions are identified
is decided afresh at each solution, so a wrong decision at one row harms no later row.
"""

import math
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.recursion import EXACT_TOLERANCE, IMPOSSIBLE
from sksignal._utils.jit import fast_jit, inner_allocating_jit, inner_jit
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled, copy_into, dot


class Evidence(NamedTuple):
    """What the cells so far say of ``delta = shift + frame' u``, for each series.

    Attributes
    ----------
    triangle : ndarray of shape (k, k + n_series)
        ``[R, r]``, where ``R u - r`` is white noise.
    floors : ndarray of shape (k,)
        The squared size of the rounding errors in each column of ``R``.
    frame : ndarray of shape (k, k)
        Orthonormal rows that span the free directions, and a zero row for each constraint.
    shift : ndarray of shape (k, n_series)
        The part of ``delta`` that the constraints fix.
    totals : ndarray of shape (2, n_series)
        The log density without its terms in the residuals and in ``det R``, and then
        the residual sum of squares.
    n_constraints : ndarray of shape (1,)
    """

    triangle: Array
    floors: Array
    frame: Array
    shift: Array
    totals: Array
    n_constraints: Array

    @classmethod
    def none(cls, k: int, n_series: int = 1) -> "Evidence":
        """Return the evidence of no cells at all."""
        return cls(
            np.zeros((k, k + n_series)),
            np.zeros(k),
            np.eye(k),
            np.zeros((k, n_series)),
            np.zeros((2, n_series)),
            np.zeros(1, np.intp),
        )

    def for_series(self, n_series: int) -> "Evidence":
        """Return a copy of one series' evidence for each of several."""
        k = len(self.floors)
        right = np.repeat(self.triangle[:, k:], n_series, axis=1)
        return Evidence(
            np.hstack([self.triangle[:, :k], right]),
            self.floors.copy(),
            self.frame.copy(),
            np.repeat(self.shift, n_series, axis=1),
            np.repeat(self.totals, n_series, axis=1),
            self.n_constraints.copy(),
        )


class Solution(NamedTuple):
    """The law of ``delta``: ``mean + root @ N(0, I)``, and flat along ``null``.

    Along those directions the mean is zero, as in the limit of a wide prior.

    Attributes
    ----------
    mean : ndarray of shape (k, n_series)
    root, null : ndarray of shape (k, rank) and (k, k - rank)
        Empty unless asked for. ``null`` has a zero column for each constraint.
    n_identified : int
        The rank plus the number of constraints.
    log_likelihood, squares : ndarray of shape (n_series,)
        The diffuse log-likelihood of the cells so far, and its sum of squares.
    """

    mean: Array
    root: Array
    null: Array
    n_identified: int
    log_likelihood: Array
    squares: Array


@inner_allocating_jit
def add_cell(
    evidence: Evidence,
    errors: Array,
    f: float,
    rounding: Array,
    size: float,
    row: Array,
) -> int:
    """Add one cell to ``evidence``. Return ``IMPOSSIBLE`` if it contradicts it, else 0.

    ``errors`` holds the series' ``v`` and then ``-e``. ``rounding`` (k,) bounds the
    rounding errors in ``e``, and ``size`` bounds the terms that ``v`` is the sum of.
    ``row`` is scratch.
    """
    triangle, floors, frame, shift, totals, n_constraints = evidence
    k, n_series = shift.shape
    for i in range(k):
        row[i] = -errors[n_series + i]
    copy_into(errors, row[k:])
    if n_constraints[0]:
        # Restate the row, and its bounds, in the free coordinates u.
        e, bounds = row[:k].copy(), rounding.copy()
        for i in range(k):
            add_scaled(-e[i], shift[i], row[k:])
            size += abs(e[i] * shift[i, 0])
            row[i] = dot(frame[i], e)
            rounding[i] = 0.0
            for j in range(k):
                rounding[i] += abs(frame[i, j]) * bounds[j]
    is_informative = False
    for i in range(k):
        is_informative |= abs(row[i]) > rounding[i]
    if f == 0.0:
        if is_informative:
            _constrain(evidence, row, rounding)
            return 0
        for series in range(n_series):
            if abs(row[k + series]) > EXACT_TOLERANCE * size:
                return IMPOSSIBLE
        return 0
    weight = 1.0 / math.sqrt(f)
    constant = 0.5 * (LOG_2PI + math.log(f))
    for i in range(len(row)):
        row[i] *= weight
    if is_informative:
        for i in range(k):
            floors[i] += (rounding[i] * weight) ** 2
        _rotate_in(triangle, row, 0)
    for series in range(n_series):
        totals[0, series] -= constant
        totals[1, series] += row[k + series] ** 2
    return 0


@inner_jit
def _rotate(a: Array, b: Array, cosine: float, sine: float) -> None:
    """Apply a Givens rotation to the vectors ``a`` and ``b``, in place."""
    for i in range(len(a)):
        a[i], b[i] = cosine * a[i] + sine * b[i], cosine * b[i] - sine * a[i]


@inner_jit
def _rotate_in(triangle: Array, row: Array, first: int) -> None:
    """Fold ``row`` into the triangle by Givens rotations, leaving its residuals."""
    for i in range(first, len(triangle)):
        if row[i] != 0.0:
            length = math.hypot(triangle[i, i], row[i])
            _rotate(triangle[i, i:], row[i:], triangle[i, i] / length, row[i] / length)
            row[i] = 0.0


@inner_allocating_jit
def _constrain(evidence: Evidence, row: Array, rounding: Array) -> None:
    """Impose the exact equation in ``row``, which fixes one coordinate of ``u``."""
    triangle, floors, frame, shift, totals, n_constraints = evidence
    k, n_series = shift.shape
    columns = triangle.T.copy()
    # Rotate until the constraint involves only the coordinate ``pivot``.
    pivot = -1
    for i in range(k):
        if abs(row[i]) <= rounding[i]:
            continue
        if pivot < 0:
            pivot = i
            continue
        length = math.hypot(row[pivot], row[i])
        cosine, sine = row[pivot] / length, row[i] / length
        _rotate(frame[pivot], frame[i], cosine, sine)
        _rotate(columns[pivot], columns[i], cosine, sine)
        floors[pivot], floors[i] = (
            cosine**2 * floors[pivot] + sine**2 * floors[i],
            cosine**2 * floors[i] + sine**2 * floors[pivot],
        )
        row[pivot] = length
    # Solve for that coordinate, and substitute it.
    for series in range(n_series):
        value = row[k + series] / row[pivot]
        add_scaled(-value, columns[pivot], columns[k + series])
        for i in range(k):
            shift[i, series] += value * frame[pivot, i]
        totals[0, series] -= 0.5 * LOG_2PI + math.log(abs(row[pivot]))
    frame[pivot], columns[pivot], floors[pivot] = 0.0, 0.0, 0.0
    n_constraints[0] += 1
    # The rotations have spoilt the triangular form, so build it again.
    triangle[:] = 0.0
    for i in range(k):
        for j in range(len(row)):
            row[j] = columns[j, i]
        _rotate_in(triangle, row, 0)
        for series in range(n_series):
            totals[1, series] += row[k + series] ** 2


@fast_jit
def solve(evidence: Evidence, with_spread: bool) -> Solution:
    """Return the law of ``delta``, by a complete orthogonal decomposition.

    With the identified columns first, reflections ``V`` turn ``R = [R1, R2]`` into
    ``[L, 0]``. The shortest solution is ``V [inverse(L) r, 0]``, and the last columns
    of ``V`` span what is still flat (Golub and Van Loan, 2013, "Matrix Computations").
    """
    k, n_series = evidence.shift.shape
    squares = evidence.totals[1].copy()
    L, R2, right, order = _separate(evidence, squares)
    rank = len(L)
    scales = _reflect(L, R2)

    # Back substitution gives the means and, from the identity, the root and null space.
    n_spread = k if with_spread else 0
    n_lanes = n_series + n_spread
    U = np.zeros((k, n_lanes))
    log_determinant = 0.0
    for i in range(rank - 1, -1, -1):
        copy_into(right[i], U[i, :n_series])
        if with_spread:
            U[i, n_series + i] = 1.0
        for j in range(i + 1, rank):
            add_scaled(-L[i, j], U[j], U[i])
        for lane in range(n_lanes):
            U[i, lane] /= L[i, i]
        log_determinant += math.log(abs(L[i, i]))
    for i in range(rank, n_spread):
        U[i, n_series + i] = 1.0
    _apply_reflections(R2, scales, U)

    # delta = shift + frame' u
    delta = np.zeros((k, n_lanes))
    for i in range(k):
        copy_into(evidence.shift[i], delta[i, :n_series])
    for i in range(k):
        for j in range(k):
            if evidence.frame[order[i], j] != 0.0:
                add_scaled(evidence.frame[order[i], j], U[i], delta[j])
    log_likelihood = np.empty(n_series)
    for series in range(n_series):
        constant = evidence.totals[0, series] - log_determinant
        log_likelihood[series] = constant - 0.5 * squares[series]
    return Solution(
        delta[:, :n_series].copy(),
        delta[:, n_series : n_series + rank].copy(),
        delta[:, n_series + rank :].copy(),
        rank + evidence.n_constraints[0],
        log_likelihood,
        squares,
    )


@inner_allocating_jit
def _separate(evidence: Evidence, squares: Array) -> tuple[Array, Array, Array, Array]:
    """Return ``R1``, ``R2``, ``r`` and the order of the columns, the identified first.

    A column is identified if its pivot stands above its rounding errors. The row of one
    that is not may still bear on later columns, and is folded into theirs. Its
    residuals are added to ``squares``.
    """
    k, n_series = evidence.shift.shape
    R, row = evidence.triangle.copy(), np.empty(k + n_series)
    order = np.empty(k, np.intp)
    rank = n_flat = 0
    for i in range(k):
        if R[i, i] ** 2 > evidence.floors[i]:
            order[rank] = i
            rank += 1
            continue
        n_flat += 1
        order[k - n_flat] = i
        copy_into(R[i], row)
        for j in range(i, k):
            row[j] = row[j] if row[j] ** 2 > evidence.floors[j] else 0.0
        _rotate_in(R, row, i + 1)
        for series in range(n_series):
            squares[series] += row[k + series] ** 2
    R1, R2 = np.empty((rank, rank)), np.empty((rank, n_flat))
    right = np.empty((rank, n_series))
    for i in range(rank):
        own = R[order[i]]
        for j in range(rank):
            R1[i, j] = own[order[j]]
        for j in range(n_flat):
            column = order[rank + j]
            R2[i, j] = (
                own[column] if own[column] ** 2 > evidence.floors[column] else 0.0
            )
        copy_into(own[k:], right[i])
    return R1, R2, right, order


@inner_allocating_jit
def _reflect(L: Array, R2: Array) -> Array:
    """Clear ``R2`` into ``L`` by Householder reflections, and leave them in ``R2``.

    The reflection of row ``i`` is ``I - scale w w'``, with ``w = [unit i, R2[i]]``.
    """
    scales = np.zeros(len(L))
    for i in range(len(L) - 1, -1, -1):
        rest = dot(R2[i], R2[i])
        if rest == 0.0:
            continue
        length = -math.copysign(math.sqrt(L[i, i] ** 2 + rest), L[i, i])
        scales[i] = (length - L[i, i]) / length
        factor = 1.0 / (L[i, i] - length)
        for j in range(R2.shape[1]):
            R2[i, j] *= factor
        L[i, i] = length
        for above in range(i):
            along = scales[i] * (L[above, i] + dot(R2[above], R2[i]))
            L[above, i] -= along
            add_scaled(-along, R2[i], R2[above])
    return scales


@inner_allocating_jit
def _apply_reflections(R2: Array, scales: Array, U: Array) -> None:
    """Set ``U`` to ``V U``, for the reflections that ``_reflect`` left in ``R2``."""
    rank = len(scales)
    along = np.empty(U.shape[1])
    for i in range(rank):
        if scales[i] == 0.0:
            continue
        copy_into(U[i], along)
        for j in range(R2.shape[1]):
            add_scaled(R2[i, j], U[rank + j], along)
        add_scaled(-scales[i], along, U[i])
        for j in range(R2.shape[1]):
            add_scaled(-scales[i] * R2[i, j], along, U[rank + j])
