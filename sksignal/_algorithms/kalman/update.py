"""Conditioning a Gaussian state on one cell, ``y = z x + N(0, h)``::

    f = z P z' + h          K = P z' / f
    x = x + K (y - z x)     P = P - f K K'

Taking cells one at a time needs no matrix inverse (Koopman and Durbin, 2000, "Fast
filtering and smoothing for multivariate state space models").
"""  # noqa: D400

import math

from sksignal._utils.jit import inner_jit
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled, dot

#: A cell is *sharp* if its noise is under this share of its variance ``f``. The short
#: update of P would lose digits there, so Joseph's form is used.
SHARP = 1e-3
#: A variance this much smaller than the terms that it is the sum of is rounding error.
_ROUNDING = 1e-13
#: If a cell without noise leaves under this share of a state's variance, what it leaves
#: is rounding error.
_REMAINDER = 1e-14


@inner_jit
def update_cov(P: Array, z: Array, h: float, K: Array, work: Array) -> float:
    """Update ``P``, leave the gain in ``K``, and return ``f``.

    ``f`` is 0 where the past determines the cell. ``work`` (2, m) is scratch.
    """
    m = len(P)
    Pz = work[0]
    Pz[:] = 0.0
    size = 0.0
    for i in range(m):
        if z[i] != 0.0:
            add_scaled(z[i], P[i], Pz)
            size += z[i] * z[i] * P[i, i]
    f = max(dot(z, Pz), 0.0) + h
    if h == 0.0 and f <= _ROUNDING * size:
        K[:] = 0.0
        return 0.0
    precision = 1.0 / f
    for i in range(m):
        K[i] = Pz[i] * precision
    if h < SHARP * f:
        _joseph(P, z, h, Pz, K, work[1])
        return f
    root = math.sqrt(precision)
    for i in range(m):
        Pz[i] *= root  # So that the product below is exactly symmetric.
    for i in range(m):
        add_scaled(-Pz[i], Pz, P[i])
    return f


@inner_jit
def _joseph(P: Array, z: Array, h: float, Pz: Array, K: Array, before: Array) -> None:
    """Set ``P`` to ``(I - K z) P (I - K z)' + h K K'``, which keeps its digits."""
    m = len(P)
    for i in range(m):
        before[i] = P[i, i]
        add_scaled(-K[i], Pz, P[i])
        # Taken from the rounded row, so that its rounding error cancels.
        add_scaled(-dot(P[i], z), K, P[i])
    for i in range(m):
        for j in range(i + 1):
            P[i, j] = P[j, i] = 0.5 * (P[i, j] + P[j, i]) + h * K[i] * K[j]
    # A state that is now known exactly has no covariance with any other.
    for i in range(m):
        if P[i, i] <= (_REMAINDER * before[i] if h == 0.0 else 0.0):
            for j in range(m):
                P[i, j] = P[j, i] = 0.0


@inner_jit
def update_means(X: Array, z: Array, K: Array, errors: Array) -> None:
    """Update the means ``X`` (m, n_lanes) in place, by the gain ``K``.

    ``errors`` holds each lane's ``y`` on entry, and its error ``y - z x`` on return.
    """
    m, n_lanes = X.shape
    if n_lanes == 1:
        error = errors[0]
        for i in range(m):
            error -= z[i] * X.flat[i]
        for i in range(m):
            X.flat[i] += K[i] * error
        errors[0] = error
        return
    for i in range(m):
        if z[i] != 0.0:
            add_scaled(-z[i], X[i], errors)
    for i in range(m):
        if K[i] != 0.0:
            add_scaled(K[i], errors, X[i])
