"""The Kalman filter's pass over the rows."""

import math
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.kalman.update import (
    accumulate,
    decorrelate,
    observe,
    predict,
    predict_flat,
)
from sksignal._core.rows import Rows
from sksignal._core.system import Start
from sksignal._utils.errors import RowError
from sksignal._utils.jit import fast_jit, lean_jit
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

_SKIP_1D, _SKIP_2D, _SKIP_3D = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
#: The factor by which the variances may cancel in an observation, at a diffuse start.
STRAIN = 1e6
_IMPOSSIBLE, _OVERFLOW, _STRAINED = 1, 2, 3
_REASONS = {
    _IMPOSSIBLE: "the observation is impossible: the model leaves it no variance, and "
    "it differs from its prediction. Give the observations or the states some noise.",
    _OVERFLOW: "the state overflowed. Check that the transition matrix is stable.",
    _STRAINED: "the diffuse states are too nearly collinear to tell apart. Centre the "
    "regressors, use fewer harmonics, or give the observations some noise.",
}


class IllConditioned(RowError):
    """The covariance would be too vast to keep its digits."""


class System(NamedTuple):
    """The matrices, each with a leading axis of length one or one per row."""

    transition: Affine
    observation: Affine


class State(NamedTuple):
    """``N(mean, cov)`` plus a flat law along the first ``rank`` rows of ``flat``.

    Where ``split`` is set, it holds the same law with more digits.
    """

    mean: Array
    cov: Array
    flat: Array
    rank: int
    split: Any = None

    @classmethod
    def initial(cls, start: Start) -> "State":
        """Return the state at the first row, before it is observed."""
        order = np.argsort(~start.diffuse, kind="stable")
        flat = np.diag(start.diffuse.astype(float))[order]
        return cls(start.mean, start.cov, flat, int(start.diffuse.sum()))


class Moments(NamedTuple):
    """The state at each row. ``flats`` covers the leading rows that are diffuse."""

    means: Array
    covs: Array
    flats: Array


class Filtered(NamedTuple):
    """The filter's output; what was not asked for is empty.

    ``gains`` (n, m, p) and ``precisions`` (n, p, p) act on the errors of whole rows,
    with zeros for missing cells. ``innovations`` are standardised.
    """

    moments: Moments
    variances: Array
    log_density: Array
    innovations: Array
    gains: Array
    precisions: Array
    end: State


def kalman_filter(
    system: System,
    state: State,
    rows: Rows,
    *,
    variances: bool = False,
    covs: bool = False,
    likelihood: bool = False,
    gains: bool = False,
    strain: float = STRAIN,
) -> Filtered:
    """Filter ``rows`` from ``state``, which is predicted first unless at row 0."""
    (n, p), m = rows.values.shape, len(state.mean)
    a, P, A = state.mean.copy(), state.cov.copy(), state.flat.copy()
    means = np.empty((n, m))
    # Only the pages of the diffuse rows are ever touched.
    flats = np.zeros((n, m, m)) if state.rank and (covs or variances) else _SKIP_3D
    all_covs = np.empty((n, m, m)) if covs else _SKIP_3D
    outputs = (
        np.empty((n, m)) if variances else _SKIP_2D,
        np.zeros(n) if likelihood else _SKIP_1D,
        np.full((n, p), np.nan) if likelihood else _SKIP_2D,
        np.zeros((n, m, p)) if gains else _SKIP_3D,
        np.zeros((n, p, p)) if gains else _SKIP_3D,
    )
    kernel = _filter_scalar if m == p == 1 else _allocate_and_filter
    status, row, rank, n_flat = kernel(
        *system.transition, *system.observation, rows.values, rows.start == 0,
        a, P, A, state.rank, strain, means, all_covs, flats, *outputs,
    )  # fmt: skip
    if status:
        error = IllConditioned if status == _STRAINED else RowError
        raise error(rows.start + row, _REASONS[status])
    moments = Moments(means, all_covs, flats[:n_flat])
    return Filtered(moments, *outputs, State(a, P, A, rank))


@fast_jit
def _allocate_and_filter(*arguments: Array) -> tuple[int, int, int, int]:
    _, p, m = arguments[3].shape
    scratch = (
        np.empty((2, m)), np.empty((m, m)), np.empty((m, p)), np.empty((p, m)),
        np.empty((p, p)), np.empty((p, p)), np.empty(p), np.empty(p), np.full(p, -1),
    )  # fmt: skip
    return _filter(scratch, *arguments)


@lean_jit
def _filter(
    scratch: tuple[Array, ...],
    T: Array, c: Array, Q: Array, Z: Array, d: Array, H: Array, y: Array, first: bool,
    a: Array, P: Array, A: Array, rank: int, strain: float,
    means: Array, covs: Array, flats: Array, variances: Array, log_density: Array,
    innovations: Array, gains: Array, precisions: Array,
) -> tuple[int, int, int, int]:  # fmt: skip
    (n_rows, p), m = y.shape, len(a)
    work, TP, row_gains, loads, noise, mix, centred, error, seen = scratch
    varying = len(Z) > 1 or len(H) > 1
    n_ready = n_flat = 0
    for t in range(n_rows):
        if t or not first:
            predict(T, c, Q, t, a, P, work, TP)
            if rank:
                rank = predict_flat(T[min(t, len(T) - 1)], A, rank)

        n, stale = 0, varying
        for k in range(p):
            if not math.isnan(y[t, k]):
                stale |= n >= n_ready or seen[n] != k
                seen[n], centred[n] = k, y[t, k] - d[min(t, len(d) - 1), k]
                n += 1
        if stale and n:
            now_Z, now_H = Z[min(t, len(Z) - 1)], H[min(t, len(H) - 1)]
            decorrelate(now_Z, now_H, seen, n, loads, noise, mix)
            n_ready = n
        if len(gains):
            row_gains[:] = 0.0

        for j in range(n):
            v = size = 0.0
            for k in range(j + 1):
                v += mix[j, k] * centred[k]
            for i in range(m):
                v -= loads[j, i] * a[i]
            f, flat = observe(P, A, rank, loads, j, noise[j, j], work)
            if f == 0.0:
                for k in range(j + 1):
                    size += abs(mix[j, k] * centred[k])
                for i in range(m):
                    size += abs(loads[j, i] * a[i])
                if abs(v) > 1e-6 * size:
                    return _IMPOSSIBLE, t, rank, n_flat
                continue
            rank -= flat
            for i in range(m if flat else 0):
                if (loads[j, i] * work[0, i]) ** 2 > strain:
                    return _STRAINED, t, rank, n_flat
            for i in range(m):
                a[i] += work[0, i] * v
            if len(log_density):
                log_density[t] -= 0.5 * (LOG_2PI + math.log(f))
                if not flat:
                    innovations[t, seen[j]] = v / math.sqrt(f)
                    log_density[t] -= 0.5 * v * v / f
            if len(gains):
                accumulate(loads, mix, j, n, work, row_gains, error)
                for i in range(0 if flat else n):
                    for k in range(n):
                        precisions[t, seen[i], seen[k]] += error[i] * error[k] / f

        for i in range(m):
            means[t, i] = a[i]
            if not math.isfinite(a[i] + P[i, i]):
                return _OVERFLOW, t, rank, n_flat
            if len(variances):
                variances[t, i] = P[i, i]
            for k in range(m if len(covs) else 0):
                covs[t, i, k] = P[i, k]
            for k in range(m if rank and len(flats) else 0):
                flats[t, i, k] = A[i, k]
            for k in range(n if len(gains) else 0):
                gains[t, i, seen[k]] = row_gains[i, k]
        n_flat += rank > 0
    return 0, n_rows, rank, n_flat


@fast_jit
def _filter_scalar(
    T: Array, c: Array, Q: Array, Z: Array, d: Array, H: Array, y: Array, first: bool,
    mean: Array, cov: Array, flat: Array, rank: int, strain: float,
    means: Array, covs: Array, flats: Array, variances: Array, log_density: Array,
    innovations: Array, gains: Array, precisions: Array,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Do as ``_filter`` for one state and one column, in registers: far faster."""
    a, P, A, n_flat = mean[0], cov[0, 0], flat[0, 0], 0
    for t in range(len(y)):
        if t or not first:
            slope = T[min(t, len(T) - 1), 0, 0]
            a, A = slope * a + c[min(t, len(c) - 1), 0], slope * A
            P = slope * slope * P + Q[min(t, len(Q) - 1), 0, 0]
        z, h = Z[min(t, len(Z) - 1), 0, 0], H[min(t, len(H) - 1), 0, 0]
        v, f = y[t, 0] - d[min(t, len(d) - 1), 0] - z * a, z * z * P + h
        gain = precision = 0.0
        if math.isnan(v):
            pass
        elif z * A != 0.0:
            gain, P, f, A = 1 / z, h / (z * z), (z * A) ** 2, 0.0
        elif f > 0.0:
            precision = 1 / f
            gain, P = z * P * precision, P * h * precision
        elif abs(v) > 1e-6 * (abs(v + z * a) + abs(z * a)):
            return _IMPOSSIBLE, t, 0, n_flat
        if gain != 0.0 or precision != 0.0:
            a += gain * v
            if len(log_density):
                log_density[t] = -0.5 * (LOG_2PI + math.log(f) + v * v * precision)
                innovations[t, 0] = v * math.sqrt(precision) if precision else np.nan
        if not math.isfinite(a + P):
            return _OVERFLOW, t, 0, n_flat
        means[t, 0], n_flat = a, n_flat + (A != 0.0)
        if len(variances):
            variances[t, 0] = P
        if len(covs):
            covs[t, 0, 0] = P
        if len(gains):
            gains[t, 0, 0], precisions[t, 0, 0] = gain, precision
        if A != 0.0 and len(flats):
            flats[t, 0, 0] = A
    mean[0], cov[0, 0], flat[0, 0] = a, P, A
    return 0, len(y), int(A != 0.0), n_flat
