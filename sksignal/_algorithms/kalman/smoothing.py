"""The Kalman smoother, and draws of whole paths."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import unidentified_draw
from sksignal._algorithms.kalman.backward_pass import smooth_rows
from sksignal._algorithms.kalman.cells import fewest_cells
from sksignal._algorithms.kalman.forward_pass import forward_pass
from sksignal._algorithms.kalman.predict import Sparsity, predict_means
from sksignal._algorithms.kalman.state import Moments, State
from sksignal._algorithms.kalman.system import System
from sksignal._utils.jit import fast_jit
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled
from sksignal.distributions._protocol import Affine

#: If only means are wanted, the covariances are still smoothed where they may cancel.
#: That can happen if an error variance is over this many times the least in its column.
_VAST_PREDICTION = 1e4


class Smoothed(NamedTuple):
    """The state at each row given all of them, and each series' log-likelihood."""

    moments: Moments
    log_likelihood: Array


def kalman_smoother(
    system: System, state: State, values: Array, start: int, spread: bool
) -> Smoothed:
    """Smooth series (n, p, n_series) that share their gaps, all from one ``state``.

    Without ``spread``, the moments hold only the means and the diffuse directions.
    """
    return _smooth(system, state.for_series(values.shape[2]), values, start, spread)


def _smooth(
    system: System, state: State, values: Array, start: int, spread: bool
) -> Smoothed:
    """Smooth from a ``state`` that has a lane for each series. It is changed in place."""
    n, _, n_series = values.shape
    cells, log_rest = fewest_cells(system, values)
    passed = forward_pass(system, cells, start, state, covs=True, spread=spread)
    X, _, P, errors, f, K = passed.trace
    m, n_lanes = X.shape[1:]
    with_covs = spread or _may_cancel(f)
    r = np.zeros((m, n_lanes))
    N = np.zeros((m if with_covs else 0, m))
    transition = tuple(system.transition)
    length = system.rows_per_call(n_lanes, cubic=with_covs)
    for stop in range(n, 0, -length):
        rows = max(stop - length, 0), stop
        smooth_rows(
            transition, system.sparsity, cells, (X, P, errors, f, K), rows, r, N
        )
    means, roots = X[..., :n_series], X[..., n_series:]
    moments = Moments(means, diffuse_basis=passed.diffuse_basis)
    if spread:
        moments = moments._replace(covs=P, roots=roots)
    rest = 0.0 if log_rest is None else log_rest.sum(axis=0)
    return Smoothed(moments, passed.log_likelihood + rest)


def _may_cancel(error_variances: Array) -> bool:
    """Tell whether the smoothed covariances may lose their digits at some row."""
    f = np.where(error_variances > 0, error_variances, np.nan)
    return bool((np.fmax.reduce(f) > _VAST_PREDICTION * np.fmin.reduce(f)).any())


def require_identified(moments: Moments, start: int) -> None:
    """Refuse to draw a state that is still diffuse; the first row is at ``start``."""
    unknown = moments.diffuse_basis.any(axis=(1, 2))
    if unknown.any():
        raise unidentified_draw(start + int(unknown.argmax()))


def draw_deviations(
    system: System,
    state: State,
    values: Array,
    start: int,
    rng: np.random.Generator,
    n_draws: int,
) -> Array:
    """Draw paths less their smoothed mean, given the gaps of ``values`` (n, p).

    Each is a path of the model, with all its means set to zero, less that path's own
    smoothed mean (Durbin and Koopman, 2002, "A simple and efficient simulation smoother
    for state space time series analysis"). The shape is (n_draws, n, m).
    """
    centred = System(*map(_centred, (system.transition, system.observation)))
    centred.sparsity = system.sparsity
    x, y = _simulate(centred, state.cov, len(values), start, rng, n_draws)
    y[np.isnan(values)] = np.nan
    lanes = state._replace(mean=np.zeros_like(state.mean)).for_series(n_draws)
    if lanes.diffuse is not None:
        # The simulated delta is zero, so earlier rows' evidence of it is pure noise.
        evidence = lanes.diffuse.evidence
        k = len(evidence.floors)
        evidence.shift[:] = 0.0
        is_filled = evidence.triangle[:, :k].any(axis=1, keepdims=True)
        evidence.triangle[:, k:] = is_filled * rng.standard_normal((k, n_draws))
    x -= _smooth(centred, lanes, y, start, spread=False).moments.means
    return np.ascontiguousarray(np.moveaxis(x, 2, 0))


def _centred(law: Affine) -> Affine:
    return law._replace(offset=np.zeros_like(law.offset[:1]))


def _simulate(
    system: System,
    cov: Array,
    n: int,
    start: int,
    rng: np.random.Generator,
    n_draws: int,
) -> tuple[Array, Array]:
    """Draw states (n, m, n_draws) and observations (n, p, n_draws), without offsets.

    ``cov`` is that of the state before the first row or, if ``start`` is 0, at it.
    """
    T, _, Q = system.transition
    Z, _, H = system.observation
    _, p, m = Z.shape
    x = covariance_root(Q) @ rng.standard_normal((n, m, n_draws))
    first = covariance_root(cov) @ rng.standard_normal((m, n_draws))
    x[0] = x[0] + T[0] @ first if start else first
    _accumulate(T, system.sparsity, x)
    return x, Z @ x + covariance_root(H) @ rng.standard_normal((n, p, n_draws))


@fast_jit
def _accumulate(T: Array, sparsity: Sparsity, x: Array) -> None:
    """Turn each row's noise into its state: ``x[t] += T x[t-1]``."""
    moved, no_offset = np.empty(x.shape[1:]), np.zeros(x.shape[1])
    for t in range(1, len(x)):
        predict_means(T[min(t, len(T) - 1)], no_offset, sparsity, x[t - 1], 0, moved)
        for i in range(len(moved)):
            add_scaled(1.0, moved[i], x[t, i])
