"""Conditioning a Gaussian state on linear observations, and moving it in time.

A state is ``N(a, P)`` plus a flat law along the first ``rank`` rows of ``A``. Keeping
that factor, and not a diffuse covariance, makes the number of unidentified directions
an exact count. Observations enter one at a time (Koopman and Durbin, 2000, "Fast
filtering and smoothing for multivariate state space models").
"""

import math

import numpy as np

from sksignal._utils.jit import fast_jit, inline
from sksignal._utils.typing import Array

#: A sum is zero when this much smaller than its terms: a test that is free of units.
CANCELLED = 1e-11
#: Below this ratio of noise to total variance, the short update loses digits.
_SHARP = 1e-3
_BLAS_FROM = 8


@fast_jit
def decorrelate(
    Z: Array, H: Array, seen: Array, n: int, loads: Array, noise: Array, mix: Array
) -> None:
    """Eliminate the correlation among the ``n`` observed cells listed in ``seen``.

    ``mix @ y[seen]`` has the rows ``loads`` and independent noise, whose variances
    are left on the diagonal of ``noise``. ``mix`` is unit lower triangular.
    """
    for i in range(n):
        for k in range(Z.shape[1]):
            loads[i, k] = Z[seen[i], k]
        for k in range(n):
            noise[i, k] = H[seen[i], seen[k]]
            mix[i, k] = i == k
    for j in range(n):
        if noise[j, j] <= 1e-14 * H[seen[j], seen[j]]:
            noise[j, j] = 0.0
            continue
        for i in range(j + 1, n):
            ratio = noise[i, j] / noise[j, j]
            if ratio == 0.0:
                continue
            for k in range(j + 1, n):
                noise[i, k] -= ratio * noise[j, k]
            for k in range(j + 1):
                mix[i, k] -= ratio * mix[j, k]
            for k in range(Z.shape[1]):
                rest = loads[i, k] - ratio * loads[j, k]
                loads[i, k] = rest if abs(rest) > 1e-13 * abs(loads[i, k]) else 0.0


@fast_jit
def project_flat(matrix: Array, A: Array, rank: int) -> Array:
    """Return ``A[:rank] @ matrix.T``, with sums that cancel set to exactly zero."""
    result = np.zeros((rank, len(matrix)))
    for r in range(rank):
        for i in range(len(matrix)):
            total = size = 0.0
            for k in range(A.shape[1]):
                total += matrix[i, k] * A[r, k]
                size += abs(matrix[i, k] * A[r, k])
            if abs(total) > CANCELLED * size:
                result[r, i] = total
    return result


@fast_jit
def identify(A: Array, rank: int, z: Array, gain: Array) -> float:
    """Remove from ``A`` the flat direction that the row ``z`` observes, if any.

    Returns the diffuse variance of the observation; if it is positive, ``gain`` is
    set and the rank has fallen by one.
    """
    w = project_flat(z, A, rank)[:, 0]
    last = rank - 1
    for r in range(last):
        if w[r] == 0.0:
            continue
        length = math.hypot(w[r], w[last])
        c, s = w[last] / length, w[r] / length
        w[last] = length
        for k in range(A.shape[1]):
            u, v = A[r, k], A[last, k]
            rest, joint = c * u - s * v, s * u + c * v
            A[r, k] = rest if abs(rest) > CANCELLED * abs(c * u) else 0.0
            A[last, k] = joint if abs(joint) > CANCELLED * abs(c * v) else 0.0
    if w[last] != 0.0:
        for k in range(A.shape[1]):
            gain[k] = A[last, k] / w[last]
            A[last, k] = 0.0
    return w[last] ** 2


@fast_jit
def joseph(P: Array, z: Array, h: float, Pz: Array, gain: Array) -> None:
    """Set ``P`` to ``(I - gain z) P (I - gain z)' + h gain gain'``."""
    m = len(P)
    before = np.empty(m)
    for i in range(m):
        before[i] = P[i, i]
        # Taken from the rounded product, so that its rounding error cancels.
        rest = 0.0
        for k in range(m):
            P[i, k] -= gain[i] * Pz[k]
            rest += P[i, k] * z[k]
        for k in range(m):
            P[i, k] -= rest * gain[k]
    for i in range(m):
        for k in range(i + 1):
            P[i, k] = P[k, i] = 0.5 * (P[i, k] + P[k, i]) + h * gain[i] * gain[k]
    for i in range(m):
        if P[i, i] <= (1e-14 * before[i] if h == 0.0 else 0.0):
            for k in range(m):
                P[i, k] = P[k, i] = 0.0


@inline
def observe(
    P: Array, A: Array, rank: int, loads: Array, j: int, h: float, work: Array
) -> tuple[float, bool]:
    """Update ``P`` and ``A`` for the row ``loads[j]`` with noise variance ``h``.

    The gain is left in ``work[0]``. Returns the variance of the observation, which is
    0 if the past determines it, and whether that is the variance of a flat direction.
    """
    m = len(P)
    f = h
    for i in range(m):
        total = 0.0
        for k in range(m):
            total += P[i, k] * loads[j, k]
        work[1, i] = total
        f += total * loads[j, i]
    if rank:
        flat = identify(A, rank, loads[j : j + 1], work[0])
        if flat > 0.0:
            joseph(P, loads[j], h, work[1], work[0])
            return flat, True
    if h == 0.0:
        size = 0.0
        for i in range(m):
            size += loads[j, i] ** 2 * P[i, i]
        f = f if f > 1e-13 * size else 0.0
    f = max(f, h)
    inverse = 1.0 / f if f > 0.0 else 0.0
    for i in range(m):
        work[0, i] = work[1, i] * inverse
    if h < _SHARP * f:
        joseph(P, loads[j], h, work[1], work[0])
    else:
        for i in range(m):
            gain = work[0, i]
            for k in range(m):
                P[i, k] -= gain * work[1, k]
    return f, False


@inline
def accumulate(
    loads: Array, mix: Array, j: int, n: int, work: Array, gains: Array, error: Array
) -> None:
    """Add the ``j``-th update to ``gains``, the map from raw errors to the state.

    ``error`` receives the map from raw errors to this observation's own error.
    """
    for k in range(n):
        error[k] = mix[j, k]
        for i in range(len(gains)):
            error[k] -= loads[j, i] * gains[i, k]
    for i in range(len(gains)):
        for k in range(n):
            gains[i, k] += work[0, i] * error[k]


@fast_jit
def _sandwich(T: Array, P: Array, product: Array) -> None:
    np.dot(T, P, product)
    np.dot(product, T.T, P)


@inline
def predict(
    T: Array, c: Array, Q: Array, t: int, a: Array, P: Array, work: Array, TP: Array
) -> None:
    """Move ``a`` and ``P`` into row ``t``; the matrices have an axis of time."""
    m = len(a)
    tT, tc, tQ = min(t, len(T) - 1), min(t, len(c) - 1), min(t, len(Q) - 1)
    for i in range(m):
        total = c[tc, i]
        for k in range(m):
            total += T[tT, i, k] * a[k]
        work[0, i] = total
    for i in range(m):
        a[i] = work[0, i]
    if m >= _BLAS_FROM:
        _sandwich(T[tT], P, TP)
        for i in range(m):
            for j in range(i + 1):
                P[i, j] = P[j, i] = P[i, j] + Q[tQ, i, j]
        return
    for i in range(m):
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += T[tT, i, k] * P[j, k]
            TP[i, j] = total
    for i in range(m):
        for j in range(i + 1):
            total = Q[tQ, i, j]
            for k in range(m):
                total += TP[i, k] * T[tT, j, k]
            P[i, j] = P[j, i] = total


@fast_jit
def predict_flat(T: Array, A: Array, rank: int) -> int:
    """Move the flat directions through ``T``, and return how many survive."""
    moved = project_flat(T, A, rank)
    A[:] = 0.0
    kept = 0
    for r in range(rank):
        if np.any(moved[r] != 0.0):
            for k in range(A.shape[1]):
                A[kept, k] = moved[r, k]
            kept += 1
    return kept
