"""The smoother's forward pass, which keeps every row and never collapses a diffuse start."""

from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.diffuse import regress, run_augmented, without_rounding
from sksignal._algorithms.kalman.effects import StateEffects, state_effects
from sksignal._algorithms.kalman.gap import Segment, cross_gap, leading_gap
from sksignal._algorithms.kalman.recursion import Trace, run_rows
from sksignal._algorithms.kalman.regression import solve
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array

#: A diffuse state also gets a proper variance, at this share of what one row's state
#: noise adds to the cells. That changes nothing, since flat plus Gaussian is flat. But
#: from a variance of zero, the gains of a model without observation noise can stay on
#: an unstable fixed point, from which the lanes would explode.
_PADDING = 1e-4
#: Going back through a leading gap, the lanes of a state that decays grow without
#: bound. Once they pass this size, the state is reported as unidentified.
_VAST = 1e140
#: Many models have forgotten their diffuse start after this many rows, which saves the
#: regression. The pass checks for that then, and whenever the rows have doubled.
_ROWS_TO_FORGET = 1000
#: A projection is rounded to this many decimals, so that its zeros are exact.
_PROJECTION_DECIMALS = 10


@dataclass
class ForwardPass:
    """A filter's trace, with ``delta`` replaced by its law given all the rows.

    The first lanes are the series, at the mean of ``delta``. Each further lane is one
    standard deviation of ``delta``, so any covariance gains the sum of their squares.

    Attributes
    ----------
    trace : Trace
    diffuse_basis : ndarray of shape (n or 0, m, any)
        The directions that the rows never identify.
    log_likelihood : ndarray of shape (n_series,)
    """

    trace: Trace
    diffuse_basis: Array
    log_likelihood: Array


def forward_pass(
    system: System, cells: Cells, start: int, state: State, *, covs: bool, spread: bool
) -> ForwardPass:
    """Filter from a ``state`` that has a lane for each series. It is changed in place.

    ``covs`` says to keep the covariances, and ``spread`` to keep the lanes that hold
    the standard deviations of ``delta``.
    """
    if state.diffuse is not None:
        return _from_diffuse(system, cells, start, state, covs, spread)
    n, _, n_series = cells.values.shape
    trace = Trace.allocate(cells, n_series, covs=covs, errors=True, gains=True)
    length = system.rows_per_call(n_series)
    for at in range(0, n, length):
        rows = slice(at, at + length)
        own, own_cells = system.during(rows), cells.during(rows)
        run_rows(own, own_cells, start + at, state.mean, state.cov, trace.during(rows))
    return ForwardPass(trace, np.empty((0, 0, 0)), _log_likelihood(trace))


def _log_likelihood(trace: Trace) -> Array:
    """Return ``-sum(log(2 pi f) + v**2 / f) / 2`` for each lane's errors ``v``."""
    is_random = trace.error_variances > 0
    f, errors = trace.error_variances[is_random], trace.errors[is_random]
    return -0.5 * (len(f) * LOG_2PI + np.log(f).sum() + (1 / f) @ errors**2)


def _from_diffuse(
    system: System, cells: Cells, start: int, state: State, covs: bool, spread: bool
) -> ForwardPass:
    """Run the augmented filter over all the rows, then solve for ``delta``."""
    assert state.diffuse is not None
    n, _, n_series = cells.values.shape
    n_lanes = n_series + state.diffuse.basis.shape[1]
    effects = state_effects(system, cells)
    trace = Trace.allocate(cells, n_lanes, covs=covs, errors=True, gains=True)
    n_empty = leading_gap(state, cells)
    segments: list[Segment] = []
    if n_empty:
        rows = slice(n_empty)
        own, own_cells = system.during(rows), cells.during(rows)
        state, segments = cross_gap(own, own_cells, start, state, trace.during(rows))
    elif state.diffuse is not None and state.diffuse.is_unobserved:
        state = _padded(state, effects)
    assert state.diffuse is not None
    evidence = state.diffuse.evidence
    log_volume = state.diffuse.log_volume
    before = solve(evidence, False).log_likelihood

    longest = system.rows_per_call(n_lanes, cubic=True)
    at = n_empty
    while at < n:
        rows = slice(at, at + min(max(at, _ROWS_TO_FORGET), longest))
        own_cells, own_trace = cells.during(rows), trace.during(rows)
        after = run_augmented(
            system.during(rows), own_cells, start + at, state, own_trace
        )
        assert state.diffuse is not None
        if state.diffuse.basis.any() or (own_trace.error_variances == 0).any():
            regress(state, own_cells, own_trace, effects, start + at)
        else:
            # The state has forgotten delta, so these rows say nothing more of it.
            evidence.totals[0] += _log_likelihood(own_trace)[:n_series]
        state = after
        at = rows.stop
    solution = solve(evidence, True)

    lanes = trace.means[..., n_series:]
    lost = _to_final_basis(lanes, segments)
    null = solution.null[:, solution.null.any(axis=0)]
    diffuse_basis = np.empty((0, 0, 0))
    if null.size or lost is not None:
        diffuse_basis = without_rounding(lanes @ null, effects)
    if lost is not None:
        diffuse_basis = np.concatenate([diffuse_basis, lost], axis=2)
    delta = np.hstack([solution.mean, solution.root]) if spread else solution.mean
    log_likelihood = solution.log_likelihood - before + log_volume
    return ForwardPass(
        _substituted(trace, delta, n_series), diffuse_basis, log_likelihood
    )


def _substituted(trace: Trace, delta: Array, n_series: int) -> Trace:
    """Multiply the diffuse lanes by ``delta``, and add the series' own lanes to that."""
    means = _times(trace.means[..., n_series:], delta)
    means[..., :n_series] += trace.means[..., :n_series]
    errors = _times(trace.errors[..., n_series:], delta)
    errors[..., :n_series] += trace.errors[..., :n_series]
    return trace._replace(means=means, errors=errors)


def _times(stack: Array, matrix: Array) -> Array:
    """Return ``stack @ matrix`` by one call of BLAS."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)


def _padded(state: State, effects: StateEffects) -> State:
    """Give each diffuse direction a small proper variance too; see ``_PADDING``."""
    assert state.diffuse is not None
    basis = state.diffuse.basis
    squares = (effects.sizes @ np.abs(basis)) ** 2
    has_effect = (squares > 0) & (effects.state_noise[:, None] > 0)
    ratios = effects.state_noise[:, None] / np.where(has_effect, squares, 1.0)
    variances = np.where(has_effect, ratios, np.inf).min(axis=0)
    root = basis * np.sqrt(_PADDING * np.where(has_effect.any(axis=0), variances, 0.0))
    return state._replace(cov=state.cov + root @ root.T)


def _to_final_basis(lanes: Array, segments: list[Segment]) -> Array | None:
    """Change the lanes of a leading gap to its last basis, in place.

    Returns the directions that are lost on the way back, by overflow or because the
    transition forgets them, for each row; or None if there are none.
    """
    k = lanes.shape[2]
    change = np.eye(k)
    lost = None
    for segment in reversed(segments):
        change = segment.change @ change
        is_vast = np.abs(change).max() > _VAST
        if is_vast or not change.any(axis=0).all():
            lost = np.zeros(lanes.shape) if lost is None else lost
            forgotten = (
                np.eye(k) if is_vast else np.eye(k) - change @ np.linalg.pinv(change)
            )
            lost[segment.rows] = lanes[segment.rows] @ forgotten.round(
                _PROJECTION_DECIMALS
            )
        change = np.zeros((k, k)) if is_vast else change
        lanes[segment.rows] = lanes[segment.rows] @ change
    return lost
