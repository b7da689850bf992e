"""Moving means and covariances through a transition matrix that may be sparse.

The inner loops index with unsigned integers, which spares a test for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numba import uintp

from sksignal._utils.jit import inlined, inner_allocating_jit, inner_jit, jit
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled, copy_range, stay_scalar

#: From this many states, BLAS multiplies dense matrices faster than plain loops do.
_BLAS_FROM = 8
#: BLAS does about this many multiplications in the time of one sparse one.
_BLAS_SPEED = 5


class Sparsity(NamedTuple):
    """Where a transition's matrices are not zero, at any time.

    Attributes
    ----------
    starts, columns : ndarray
        Row ``i`` of ``T`` has its entries in ``columns[starts[i]:starts[i + 1]]``.
    shifts : ndarray of shape (n_shifts, 3)
        Runs of rows that only copy a state, as lags and constants do: the first row,
        the first state copied, and the length.
    mixing : ndarray
        The other rows of ``T``, which need multiplications.
    noisy : ndarray of shape (n_entries, 2)
        The positions of the nonzero entries of ``Q``, on and below its diagonal.
    is_dense : bool
        Whether ``T`` is better multiplied whole.
    """

    starts: Array
    columns: Array
    shifts: Array
    mixing: Array
    noisy: Array
    is_dense: bool


def sparsity_of(T: Array, Q: Array) -> Sparsity:
    """Return the sparsity of ``T`` and ``Q``, which have a leading axis of time."""
    return Sparsity(*_find_sparsity(T, Q))


@jit
def _find_sparsity(
    T: Array, Q: Array
) -> tuple[Array, Array, Array, Array, Array, bool]:
    """Return the fields of ``Sparsity``."""
    m = T.shape[1]
    starts, columns = np.zeros(m + 1, np.intp), np.empty(m * m, np.intp)
    shifts, mixing = np.empty((m, 3), np.intp), np.empty(m, np.intp)
    noisy = np.empty((m * m, 2), np.intp)
    n_entries = n_shifts = n_mixing = n_noisy = 0
    for i in range(m):
        only_ones = True
        for j in range(m):
            if _ever_differs(T, i, j, 0.0):
                columns[n_entries] = j
                n_entries += 1
                only_ones &= not _ever_differs(T, i, j, 1.0)
            if j <= i and _ever_differs(Q, i, j, 0.0):
                noisy[n_noisy, 0], noisy[n_noisy, 1] = i, j
                n_noisy += 1
        starts[i + 1] = n_entries
        if not (only_ones and n_entries == starts[i] + 1):
            mixing[n_mixing] = i
            n_mixing += 1
            continue
        # Row i copies one state. It extends the last run if it follows on from it.
        source = columns[n_entries - 1]
        last = n_shifts - 1
        if (
            n_shifts
            and i - shifts[last, 0] == source - shifts[last, 1] == shifts[last, 2]
        ):
            shifts[last, 2] += 1
        else:
            shifts[n_shifts, 0], shifts[n_shifts, 1], shifts[n_shifts, 2] = i, source, 1
            n_shifts += 1
    is_dense = m >= _BLAS_FROM and _BLAS_SPEED * (n_entries - m + n_mixing) > m * m
    return (
        starts,
        columns[:n_entries],
        shifts[:n_shifts],
        mixing[:n_mixing],
        noisy[:n_noisy],
        is_dense,
    )


@inner_jit
def _ever_differs(matrices: Array, i: int, j: int, value: float) -> bool:
    """Tell whether the entry ``(i, j)`` differs from ``value`` at any time."""
    for t in range(len(matrices)):  # noqa: SIM110
        if matrices[t, i, j] != value:
            return True
    return False


@inner_allocating_jit
def blas_product(A: Array, B: Array, out: Array) -> None:
    """Set ``out`` to ``A @ B``."""
    np.dot(A, B, out)


@inner_allocating_jit
def _blas_sandwich(T: Array, P: Array, out: Array, work: Array) -> None:
    """Set ``out`` to ``T P T'``."""
    np.dot(T, P, work)
    np.dot(work, T.T, out)


@inlined
def _row_times(T: Array, i: int, sparsity: Sparsity, x: Array) -> float:
    """Return ``T[i] @ x``, for a vector or a single lane."""
    total = 0.0
    for entry in range(uintp(sparsity.starts[i]), uintp(sparsity.starts[i + 1])):
        stay_scalar()
        column = uintp(sparsity.columns[entry])
        total += T[i, column] * x.flat[column]
    return total


@inner_jit
def predict_means(
    T: Array, c: Array, sparsity: Sparsity, X: Array, n_series: int, out: Array
) -> None:
    """Set ``out`` to ``T X``, plus ``c`` in the first ``n_series`` lanes."""
    starts, columns = sparsity.starts, sparsity.columns
    m, n_lanes = X.shape
    if n_lanes == 1:
        for i in range(m):  # Here n_series is 0 or 1.
            out[i, 0] = c[i] * n_series + _row_times(T, i, sparsity, X)
        return
    for i in range(m):
        for lane in range(n_lanes):
            out[i, lane] = c[i] if lane < n_series else 0.0
        for entry in range(starts[i], starts[i + 1]):
            add_scaled(T[i, columns[entry]], X[columns[entry]], out[i])


@inner_jit
def predict_cov(
    T: Array, Q: Array, sparsity: Sparsity, P: Array, out: Array, work: Array
) -> None:
    """Set ``out`` to ``T P T' + Q``, exactly symmetric. ``work`` (m, m) is scratch."""
    if sparsity.is_dense:
        _blas_sandwich(T, P, out, work)
        for i in range(uintp(len(P))):
            for j in range(i + uintp(1)):
                stay_scalar()
                out[j, i] = out[i, j] = out[i, j] + Q[i, j]
        return
    _sparse_sandwich(T, sparsity, P, out, work[0])
    noisy = sparsity.noisy
    for entry in range(len(noisy)):
        stay_scalar()
        i, j = uintp(noisy[entry, 0]), uintp(noisy[entry, 1])
        out[j, i] = out[i, j] = out[i, j] + Q[i, j]


@inner_jit
def _sparse_sandwich(
    T: Array, sparsity: Sparsity, P: Array, out: Array, row: Array
) -> None:
    """Set ``out`` to ``T P T'`` for a sparse ``T``. ``row`` (m,) is scratch."""
    starts, columns, shifts, mixing = sparsity[:4]
    m = len(P)
    # Between two rows that copy states, the covariance is copied too.
    for down in range(len(shifts)):
        for across in range(len(shifts)):
            first = shifts[down, 0] * m + shifts[across, 0]
            source = shifts[down, 1] * m + shifts[across, 1]
            width = shifts[across, 2]
            for line in range(shifts[down, 2]):
                stay_scalar()
                copy_range(P, source + line * m, out, first + line * m, width)
    for rank in range(len(mixing)):
        i = uintp(mixing[rank])
        row[:] = 0.0  # It becomes row i of T P.
        for entry in range(starts[i], starts[i + 1]):
            add_scaled(T[i, columns[entry]], P[columns[entry]], row)
        for run in range(len(shifts)):
            first, source = uintp(shifts[run, 0]), uintp(shifts[run, 1])
            for offset in range(uintp(shifts[run, 2])):
                stay_scalar()
                out[i, first + offset] = out[first + offset, i] = row[source + offset]
        for earlier in range(rank + 1):
            j = mixing[earlier]
            out[i, uintp(j)] = out[uintp(j), i] = _row_times(T, j, sparsity, row)


@inner_jit
def pull_back(T: Array, sparsity: Sparsity, X: Array, out: Array) -> None:
    """Set ``out`` to ``T' X``, as the backward passes need."""
    starts, columns = sparsity.starts, sparsity.columns
    if sparsity.is_dense and X.shape[1] >= _BLAS_FROM:
        _blas_transposed(T, X, out)
        return
    for i in range(out.size):
        out.flat[i] = 0.0
    for i in range(len(X)):
        for entry in range(starts[i], starts[i + 1]):
            add_scaled(T[i, columns[entry]], X[i], out[columns[entry]])


@inner_allocating_jit
def _blas_transposed(T: Array, X: Array, out: Array) -> None:
    np.dot(T.T, X, out)
