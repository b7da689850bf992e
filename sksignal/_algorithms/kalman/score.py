"""The gradient of the log-likelihood in a model's matrices, from one smoothing pass.

After Koopman and Shephard (1992), "Exact score for time series models in state space
form". With ``r`` and ``N`` at the predicted state, ``u`` and ``D`` their counterparts at
a cell, and ``x`` the smoothed state, each row adds::

    dl/dc = r    dl/dQ = (r r' - N) / 2    dl/dT = r x[t-1]' - N T P[t-1]
    dl/dd = u    dl/dH = (u u' - D) / 2    dl/dz = u x' - (K - P N K)'

No covariance is inverted, so noise of variance zero does no harm. Under a diffuse start
the products are summed over the lanes, which takes their mean over ``delta``.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.backward_pass import (
    multiply,
    undo_cell_cov,
    undo_cell_means,
    undo_transition_cov,
)
from sksignal._algorithms.kalman.cells import Cells, decorrelated
from sksignal._algorithms.kalman.forward_pass import forward_pass
from sksignal._algorithms.kalman.predict import Sparsity, pull_back
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._core.system import Start
from sksignal._utils.jit import inner_jit, lean_jit
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled, copy_into, dot
from sksignal.distributions._protocol import Affine


class Varying(NamedTuple):
    """Which of the costly parts of the gradient are needed. The rest are left zero.

    Attributes
    ----------
    transition_matrix, transition_cov : ndarray of shape (n_entries, 2)
        The entries of ``T`` and of ``Q``, as ``np.argwhere`` gives them.
    observation_matrix : bool
        Whether the gradient in ``Z`` is needed.
    observation_correlations : bool
        Whether the gradient in the entries of ``H`` off its diagonal is needed.
    """

    transition_matrix: Array
    transition_cov: Array
    observation_matrix: bool
    observation_correlations: bool


class Score(NamedTuple):
    """The log-likelihood and its gradient.

    Each array has the shape of the one that it is the gradient in. The two halves of a
    covariance count as separate entries, so ``sum(gradient * change)`` is what a
    symmetric ``change`` adds.
    """

    log_likelihood: float
    transition: Affine
    observation: Affine
    initial_mean: Array
    initial_cov: Array


def score(system: System, start: Start, values: Array, varying: Varying) -> Score:
    """Return the log-likelihood of a whole series (n, p), and its gradient."""
    cells, transforms = decorrelated(system, values[..., None])
    with_states = varying.observation_matrix or len(varying.transition_matrix) > 0
    state = State.initial(start).for_series(1)
    passed = forward_pass(system, cells, 0, state, covs=with_states, spread=True)
    X, _, P, errors, f, K = passed.trace
    n, m, n_lanes = X.shape
    p = values.shape[1]

    transition = Affine(*map(np.zeros_like, system.transition))
    by_cell = (
        np.zeros_like(cells.loadings),
        np.zeros((n, p)),
        np.zeros((len(cells.noise), p, p)),
    )
    r, N = np.zeros((m, n_lanes)), np.zeros((m, m))
    with_cross = varying.observation_correlations or transforms is not None
    wanted = (
        np.ascontiguousarray(varying.transition_matrix, np.intp),
        np.ascontiguousarray(varying.transition_cov, np.intp),
        bool(varying.observation_matrix),
        bool(with_cross),
    )
    scratch = (
        np.empty((2, m, n_lanes)),
        np.empty((p, n_lanes)),
        np.empty((2, m, m)),
        np.empty((p + 1, m)),
    )
    length = system.rows_per_call(n_lanes, cubic=True)
    for stop in range(n, 0, -length):
        _score_rows(
            system.transition.matrix,
            system.sparsity,
            cells,
            (X, P, errors, f, K),
            (max(stop - length, 0), stop),
            (r, N),
            wanted,
            (*transition, *by_cell),
            scratch,
        )
    observation = _in_the_columns(system, cells, transforms, *by_cell)
    log_likelihood = float(passed.log_likelihood[0])
    return Score(log_likelihood, transition, observation, r[:, 0], (r @ r.T - N) / 2)


def _in_the_columns(
    system: System,
    cells: Cells,
    transforms: Array | None,
    dZ: Array,
    dd: Array,
    dH: Array,
) -> Affine:
    """Turn the gradient for the cells ``M (y - d)`` into that in ``Z``, ``d`` and ``H``."""
    if transforms is not None:
        transposed = transforms.swapaxes(1, 2)
        dZ, dH = transposed @ dZ, transposed @ dH @ transforms
        dd = np.einsum("nij,ni->nj", transforms[cells.pattern], dd)
    return Affine(
        *(
            gradient.sum(axis=0, keepdims=True) if len(array) == 1 else gradient
            for gradient, array in zip((dZ, dd, dH), system.observation, strict=True)
        )
    )


@lean_jit
def _score_rows(
    T: Array,
    sparsity: Sparsity,
    cells: Cells,
    passed: tuple[Array, Array, Array, Array, Array],
    rows: tuple[int, int],
    carried: tuple[Array, Array],
    wanted: tuple[Array, Array, bool, bool],
    gradients: tuple[Array, Array, Array, Array, Array, Array],
    scratch: tuple[Array, Array, Array, Array],
) -> None:
    """Add the rows in ``range(*rows)`` to the ``gradients``, from last to first.

    ``passed`` and the ``carried`` pair ``(r, N)`` are as in ``smooth_rows``. The
    gradients in the observation's matrices are those of the decorrelated cells.
    """
    X, P, errors, f, K = passed
    r, N = carried
    T_entries, Q_entries, with_loadings, with_cross = wanted
    dT, dc, dQ, dZ, dd, dH = gradients
    m, p = len(r), f.shape[1]
    Z, pattern = cells.loadings, cells.pattern
    lanes, u, squares, vectors = scratch
    x, pulled = lanes[0], lanes[1]
    NT, cell_P = squares[0], squares[1]
    NK = vectors[0]
    # Row j is the covariance of r with u[j], a later cell of the same row.
    links = vectors[1:]
    for t in range(rows[1] - 1, rows[0] - 1, -1):
        now = pattern[t] if len(pattern) else t
        now_Z, now_dZ = Z[min(now, len(Z) - 1)], dZ[min(now, len(Z) - 1)]
        now_dH = dH[min(now, len(dH) - 1)]
        if with_loadings:
            _smoothed(X[t], P[t], r, x)
            copy_into(P[t], cell_P)
        for j in range(p - 1, -1, -1):
            if not f[t, j] > 0.0:
                continue
            z, gain = now_Z[j], K[t, j]
            undo_cell_means(z, gain, f[t, j], errors[t, j], r, u[j])
            D = undo_cell_cov(z, gain, f[t, j], N, NK)
            dd[t, j] = u[j, 0]
            now_dH[j, j] += 0.5 * (dot(u[j], u[j]) - D)
            if with_loadings:
                for i in range(m):
                    now_dZ[j, i] += dot(u[j], x[i]) - gain[i] + dot(cell_P[i], NK)
                    # Undo the cell's update of P, for the cell before it.
                    add_scaled(f[t, j] * gain[i], gain, cell_P[i])
            if not with_cross:
                continue
            for i in range(m):
                links[j, i] = D * z[i] - NK[i]
            for later in range(j + 1, p):
                if f[t, later] > 0.0:
                    D = -dot(gain, links[later])
                    add_scaled(D, z, links[later])
                    now_dH[j, later] += 0.5 * (dot(u[j], u[later]) - D)
                    now_dH[later, j] = now_dH[j, later]
        if t == 0:
            break

        for i in range(m):
            dc[min(t, len(dc) - 1), i] += r[i, 0]
        for entry in range(len(Q_entries)):
            i, k = Q_entries[entry, 0], Q_entries[entry, 1]
            dQ[min(t, len(dQ) - 1), i, k] += 0.5 * (dot(r[i], r[k]) - N[i, k])
        now = min(t, len(T) - 1)
        pull_back(T[now], sparsity, r, pulled)
        undo_transition_cov(T[now], sparsity, N, NT)
        if len(T_entries):
            _smoothed(X[t - 1], P[t - 1], pulled, x)
        for entry in range(len(T_entries)):
            i, k = T_entries[entry, 0], T_entries[entry, 1]
            dT[now, i, k] += dot(r[i], x[k]) - dot(NT[i], P[t - 1, k])
        copy_into(pulled, r)


@inner_jit
def _smoothed(X: Array, P: Array, r: Array, out: Array) -> None:
    """Set ``out`` to the smoothed means ``X + P r``."""
    multiply(P, r, out)
    for i in range(len(X)):
        add_scaled(1.0, X[i], out[i])
