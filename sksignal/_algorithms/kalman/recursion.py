"""The Kalman filter's loop: predict, then update by each cell, over many lanes."""

import math
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.predict import Sparsity, predict_cov, predict_means
from sksignal._algorithms.kalman.system import System
from sksignal._algorithms.kalman.update import update_cov, update_means
from sksignal._utils.errors import RowError
from sksignal._utils.jit import fast_jit, inner_jit
from sksignal._utils.typing import Array
from sksignal._utils.vectors import copy_into, stay_scalar

#: The covariance has converged when a row changes it by no more than rounding does.
CONVERGED = 2e-14
#: A cell with no variance may miss its prediction by this share, for rounding.
EXACT_TOLERANCE = 1e-6
#: Diffuse lanes that decay below this are set to zero, since arithmetic on denormal
#: numbers is very slow.
_NEGLIGIBLE = 1e-150
#: The lanes are searched for such entries once in this many rows.
_ROWS_BETWEEN_FLUSHES = 16

#: The statuses by which a kernel reports a failure. Success is 0.
IMPOSSIBLE, OVERFLOW = 1, 2
_REASONS = {
    IMPOSSIBLE: "the observation is impossible: the model leaves it no variance, and "
    "it differs from its prediction. Give the observations or the states some noise.",
    OVERFLOW: "the state overflowed. Check that the transition matrix is stable.",
}


class Trace(NamedTuple):
    """What the filter records at each row. An array that is empty is not filled.

    Attributes
    ----------
    means : ndarray of shape (n, m, n_lanes)
    variances, covs : ndarray of shape (n, m) and (n, m, m)
        The filtered means, variances and covariances.
    errors : ndarray of shape (n, p, n_lanes)
        Each cell's prediction error ``v``, given the cells before it; 0 if missing.
    error_variances : ndarray of shape (n, p)
        Its variance ``f``; NaN if missing.
    gains : ndarray of shape (n, p, m)
    """

    means: Array = np.empty((0, 0, 0))
    variances: Array = np.empty((0, 0))
    covs: Array = np.empty((0, 0, 0))
    errors: Array = np.empty((0, 0, 0))
    error_variances: Array = np.empty((0, 0))
    gains: Array = np.empty((0, 0, 0))

    @classmethod
    def allocate(
        cls,
        cells: Cells,
        n_lanes: int,
        *,
        means: bool = True,
        variances: bool = False,
        covs: bool = False,
        errors: bool = False,
        gains: bool = False,
    ) -> "Trace":
        """Return the arrays for a pass over ``cells`` that keeps what is asked for."""
        n, p, _ = cells.values.shape
        m = cells.loadings.shape[2]
        return cls(
            np.empty((n, m, n_lanes)) if means else NO_TRACE.means,
            np.empty((n, m)) if variances else NO_TRACE.variances,
            np.empty((n, m, m)) if covs else NO_TRACE.covs,
            np.zeros((n, p, n_lanes)) if errors else NO_TRACE.errors,
            np.full((n, p), np.nan) if errors else NO_TRACE.error_variances,
            np.zeros((n, p, m)) if gains else NO_TRACE.gains,
        )

    @property
    def spread(self) -> Array:
        """The covariances if they were kept, and otherwise the variances."""
        return self.covs if len(self.covs) else self.variances

    def during(self, rows: slice) -> "Trace":
        """Return views of the arrays at some of the rows."""
        return Trace(*(array[rows] for array in self))


#: The trace of a pass that records nothing.
NO_TRACE = Trace()


def check_status(status: int, row: int) -> None:
    """Raise the error that a kernel's status stands for, if any."""
    if status:
        raise RowError(row, _REASONS[status])


def run_rows(
    system: System, cells: Cells, start: int, X: Array, P: Array, trace: Trace
) -> None:
    """Filter ``cells``, updating the means ``X`` (m, n_lanes) and covariance ``P`` in place.

    The first row is at position ``start``, and the state is predicted into it unless
    that is 0. The first lanes are the series. Any others belong to a diffuse start:
    they observe zeros and take no offsets.
    """
    status, row = _allocate_and_run(
        *system.transition, *system.sparsity, *cells, start == 0, X, P, *trace
    )
    check_status(status, start + row)


@fast_jit
def _allocate_and_run(*arguments: Any) -> tuple[int, int]:
    # Numba takes plain arrays from Python several times faster than named tuples.
    transition = arguments[:3]
    sparsity = Sparsity(*arguments[3:9])
    cells = Cells(*arguments[9:14])
    first, X, P = arguments[14:17]
    trace = Trace(*arguments[17:])
    m, n_lanes = X.shape
    p = cells.values.shape[1]
    scratch = (
        np.empty((3, m, m)),
        np.empty((m, n_lanes)),
        np.empty((2, m)),
        np.empty((p, m)),
        np.full(p, np.nan),
        np.empty(n_lanes),
    )
    return _run(transition, sparsity, cells, first, X, P, trace, scratch)


@inner_jit
def _run(
    transition: tuple[Array, Array, Array],
    sparsity: Sparsity,
    cells: Cells,
    first: bool,
    final_X: Array,
    final_P: Array,
    trace: Trace,
    scratch: tuple[Array, ...],
) -> tuple[int, int]:
    """Run the loop, and return its status with the number of rows that it finished.

    Once ``P`` repeats itself the filter is in its steady state, and reuses the gains
    for as long as the rows have the same matrices and gaps. Comparing whole covariances
    is costly, so it is done only after the error variances ``f`` have settled.
    """
    T, c, Q = transition
    y, Z, h, d, pattern = cells
    squares, spare_X, work, K, f, error = scratch
    n, p, n_series = y.shape
    n_lanes = final_X.shape[1]
    X, P = final_X, final_P
    spare_P, last_P = squares[0], squares[1]
    is_constant = len(T) == len(Q) == 1 and (len(pattern) > 0 or len(Z) == len(h) == 1)
    is_steady = had_settled = False
    for t in range(n):
        now = pattern[t] if len(pattern) else t
        now_Z, now_h = Z[min(now, len(Z) - 1)], h[min(now, len(h) - 1)]
        is_like_last = is_constant and t > 0
        if is_like_last and len(pattern):
            is_like_last = now == pattern[t - 1]
        for j in range(p):
            is_like_last &= math.isnan(y[t, j, 0]) == math.isnan(f[j])
        is_steady &= is_like_last

        if t or not first:
            now_T = T[min(t, len(T) - 1)]
            predict_means(now_T, c[min(t, len(c) - 1)], sparsity, X, n_series, spare_X)
            X, spare_X = spare_X, X
            if not is_steady:
                predict_cov(
                    now_T, Q[min(t, len(Q) - 1)], sparsity, P, spare_P, squares[2]
                )
                P, spare_P = spare_P, P
        repeats = had_settled and is_like_last and not is_steady and _agree(P, last_P)
        if had_settled and not is_steady:
            copy_into(P, last_P)

        has_settled = is_like_last
        for j in range(p):
            if math.isnan(y[t, j, 0]):
                f[j] = np.nan
                continue
            if not is_steady:
                before = f[j]
                f[j] = update_cov(P, now_Z[j], now_h[j], K[j], work)
                has_settled &= abs(f[j] - before) <= CONVERGED * before
            offset = d[min(t, len(d) - 1), j]
            for lane in range(n_lanes):
                error[lane] = y[t, j, lane] - offset if lane < n_series else 0.0
            update_means(X, now_Z[j], K[j], error)
            if (
                f[j] == 0.0
                and n_lanes == n_series
                and _contradicts(y[t, j], now_Z[j], X, error)
            ):
                return IMPOSSIBLE, t
            if len(trace.errors):
                copy_into(error, trace.errors[t, j])
                trace.error_variances[t, j] = f[j]
            if len(trace.gains):
                copy_into(K[j], trace.gains[t, j])
        if has_settled and not had_settled:
            last_P[0, 0] = np.nan  # It is out of date, and must agree with no P.
        is_steady = is_steady or repeats
        had_settled = has_settled

        if n_lanes > n_series and t % _ROWS_BETWEEN_FLUSHES == 0:
            _flush_to_zero(X, n_series)
        if not _record(t, X, P, trace):
            return OVERFLOW, t
    copy_into(X, final_X)
    copy_into(P, final_P)
    return 0, n


@inner_jit
def _agree(P: Array, other: Array) -> bool:
    """Tell whether two covariances are equal but for rounding, in any units."""
    for i in range(len(P)):
        for j in range(i + 1):
            change = P[i, j] - other[i, j]
            if change != 0.0 and not change**2 < CONVERGED**2 * P[i, i] * P[j, j]:
                return False
    return True


@inner_jit
def _contradicts(y: Array, z: Array, X: Array, errors: Array) -> bool:
    """Tell whether a cell that has no variance differs from its prediction."""
    for lane in range(len(errors)):
        size = abs(y[lane])
        for i in range(len(z)):
            size += abs(z[i] * X[i, lane])
        if abs(errors[lane]) > EXACT_TOLERANCE * size:
            return True
    return False


@inner_jit
def _flush_to_zero(X: Array, n_series: int) -> None:
    """Set the negligible entries of the diffuse lanes to zero."""
    for i in range(X.shape[0]):
        for lane in range(n_series, X.shape[1]):
            if abs(X[i, lane]) < _NEGLIGIBLE:
                X[i, lane] = 0.0


@inner_jit
def _record(t: int, X: Array, P: Array, trace: Trace) -> bool:
    """Record row ``t``'s state in the trace, and tell whether it is finite."""
    total = 0.0
    for i in range(len(P)):
        stay_scalar()
        total += X[i, 0] + X[i, -1] + P[i, i]
        if len(trace.variances):
            trace.variances[t, i] = P[i, i]
    if len(trace.means):
        copy_into(X, trace.means[t])
    if len(trace.covs):
        copy_into(P, trace.covs[t])
    return math.isfinite(total)
