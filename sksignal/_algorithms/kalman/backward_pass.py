"""The smoother's pass back over the rows.

It carries ``r``, the gradient of the later rows' log density in the filtered mean, and
``N``, its variance (de Jong, 1989, "Smoothing and interpolation with the state-space
model"). With the filtered ``x`` and ``P``::

    smoothed mean = x + P r        smoothed covariance = P - P N P

That difference loses its digits where ``P`` is far larger than the result. Such rows
are conditioned on the next state instead (Rauch, Tung and Striebel, 1965), which only
adds variances. That form is not used at every row, since over a long run it amplifies
the rounding errors of a state that the data determine exactly.
"""

import numpy as np

from sksignal._algorithms.kalman.cells import Cells, eliminate
from sksignal._algorithms.kalman.predict import Sparsity, blas_product, pull_back
from sksignal._algorithms.kalman.update import update_cov, update_means
from sksignal._utils.jit import fast_jit, inner_allocating_jit, inner_jit
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled, copy_into, dot, stay_scalar

#: A variance that smoothing cuts to this share has lost too many digits.
_CANCELS = 1e-3
#: ``N`` itself has lost too many once ``P``, times the terms summed in ``N``, exceeds
#: this.
_SWAMPS = 1e10
#: From this many multiplications, a product of matrices is worth a call of BLAS.
_BLAS_FROM = 500


@inner_jit
def multiply(A: Array, B: Array, out: Array) -> None:
    """Set ``out`` to ``A @ B``."""
    if A.size * B.shape[1] >= _BLAS_FROM:
        blas_product(A, B, out)
        return
    for i in range(len(A)):
        for j in range(B.shape[1]):
            total = 0.0
            for k in range(len(B)):
                stay_scalar()
                total += A[i, k] * B[k, j]
            out[i, j] = total


@inner_jit
def undo_cell_means(
    z: Array, K: Array, f: float, errors: Array, r: Array, u: Array
) -> None:
    """Move ``r`` back past a cell: ``u = v / f - K' r``, then ``r = r + z' u``."""
    for lane in range(len(u)):
        u[lane] = errors[lane] / f
    if len(u) == 1:
        for i in range(len(r)):
            u[0] -= K[i] * r.flat[i]
    else:
        for i in range(len(r)):
            add_scaled(-K[i], r[i], u)
    for i in range(len(r)):
        if z[i] != 0.0:
            add_scaled(z[i], u, r[i])


@inner_jit
def undo_cell_cov(z: Array, K: Array, f: float, N: Array, NK: Array) -> float:
    """Move ``N`` back past a cell. Leave ``N K`` in ``NK``, and return ``u``'s variance.

    That is ``D = 1 / f + K' N K``, and ``N`` gains ``D z' z - z' (N K)' - (N K) z``.
    """
    for i in range(len(N)):
        NK[i] = dot(N[i], K)
    D = 1.0 / f + dot(K, NK)
    for i in range(len(N)):
        if z[i] != 0.0:
            for j in range(len(N)):
                stay_scalar()
                change = z[i] * (0.5 * D * z[j] - NK[j])
                N[i, j] += change
                N[j, i] += change
    return D


@inner_jit
def undo_transition_cov(T: Array, sparsity: Sparsity, N: Array, NT: Array) -> None:
    """Set ``NT`` to ``N T``, and then ``N`` to ``T' N T``."""
    pull_back(T, sparsity, N, NT)
    for i in range(len(N)):
        for j in range(i):
            stay_scalar()
            NT[i, j], NT[j, i] = NT[j, i], NT[i, j]
    pull_back(T, sparsity, NT, N)


@fast_jit
def smooth_rows(
    transition: tuple[Array, Array, Array],
    sparsity: Sparsity,
    cells: Cells,
    passed: tuple[Array, Array, Array, Array, Array],
    rows: tuple[int, int],
    r: Array,
    N: Array,
) -> None:
    """Smooth the rows in ``range(*rows)`` from last to first, updating ``r`` and ``N``.

    ``passed`` holds the filter's means, covariances, errors, error variances and gains.
    The means and covariances are overwritten by the smoothed ones. If ``N`` is empty,
    only the means are.
    """
    T, c, Q = transition
    X, P, errors, f, K = passed
    m, n_lanes = r.shape
    Z, pattern = cells.loadings, cells.pattern
    spare, u, NK = np.empty((m, n_lanes)), np.empty(n_lanes), np.empty(m)
    PN, PNP = np.empty((m, m)), np.empty((m, m))
    # The size of what the nearest observed row added to each diagonal entry of N.
    terms = np.zeros(m)
    for t in range(rows[1] - 1, rows[0] - 1, -1):
        cancels = False
        if len(N):
            multiply(P[t], N, PN)
            multiply(PN, P[t], PNP)
            for i in range(m):
                cancels |= P[t, i, i] - PNP[i, i] < _CANCELS * P[t, i, i]
                cancels |= P[t, i, i] * terms[i] > _SWAMPS
        if cancels:
            later = t + 1
            law = (
                T[min(later, len(T) - 1)],
                c[min(later, len(c) - 1)],
                Q[min(later, len(Q) - 1)],
            )
            _condition_on_next(law, cells.values.shape[2], X[t : t + 2], P[t : t + 2])
        else:
            multiply(P[t], r, spare)
            for i in range(m):
                add_scaled(1.0, spare[i], X[t, i])
                for j in range(i + 1 if len(N) else 0):
                    P[t, i, j] = P[t, j, i] = P[t, i, j] - PNP[i, j]

        # Move r and N back past the row's cells, and then past its transition.
        now_Z = Z[min(pattern[t] if len(pattern) else t, len(Z) - 1)]
        is_first_cell = True
        for j in range(f.shape[1] - 1, -1, -1):
            if f[t, j] > 0.0:
                undo_cell_means(now_Z[j], K[t, j], f[t, j], errors[t, j], r, u)
                if len(N):
                    D = undo_cell_cov(now_Z[j], K[t, j], f[t, j], N, NK)
                    for i in range(m):
                        earlier = 0.0 if is_first_cell else terms[i]
                        terms[i] = earlier + D * now_Z[j, i] ** 2
                    is_first_cell = False
        now_T = T[min(t, len(T) - 1)]
        pull_back(now_T, sparsity, r, spare)
        copy_into(spare, r)
        if len(N):
            undo_transition_cov(now_T, sparsity, N, PN)


@inner_allocating_jit
def _condition_on_next(
    law: tuple[Array, Array, Array], n_series: int, X: Array, P: Array
) -> None:
    """Smooth the first of two rows, treating the next state as an observation of it.

    With the smoother's gain ``J``, and the next row's smoothed ``x'`` and ``V``::

        x = x + J (x' - T x - c)        P = (P - J T P) + J V J'

    The next state's cells enter one at a time, as a row's do. Applying the same updates
    to lanes that observe the identity matrix gives ``J``.
    """
    T, c, Q = law
    _, m, n_lanes = X.shape
    loadings, noise, transform = np.empty((m, m)), np.empty(m), np.empty((m, m))
    J, JV = np.zeros((m, m)), np.empty((m, m))
    K, work = np.empty(m), np.empty((2, m))
    eliminate(T, Q, np.zeros((m, 1)), loadings, noise, transform, JV)
    observed = np.empty(n_lanes)
    for j in range(m):
        update_cov(P[0], loadings[j], noise[j], K, work)
        observed[:] = 0.0
        for i in range(j + 1):
            add_scaled(transform[j, i], X[1, i], observed)
        shift = dot(transform[j], c)
        for lane in range(n_series):
            observed[lane] -= shift
        update_means(X[0], loadings[j], K, observed)
        update_means(J, loadings[j], K, transform[j])
    multiply(J, P[1], JV)
    for i in range(m):
        for j in range(i + 1):
            P[0, i, j] = P[0, j, i] = P[0, i, j] + dot(JV[i], J[j])
