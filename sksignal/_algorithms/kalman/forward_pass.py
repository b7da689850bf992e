"""The forward pass that a backward pass needs: every row kept, and no collapse."""

from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.diffuse import regress, run_augmented, without_rounding
from sksignal._algorithms.kalman.gap import Leg, cross_gap, leading_gap
from sksignal._algorithms.kalman.reach import Reach, reach_of
from sksignal._algorithms.kalman.recursion import Trace, run_rows
from sksignal._algorithms.kalman.regression import solve
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array

#: A diffuse state also gets a proper variance, at this share of what one row's state noise
#: does to the cells. That changes nothing, since flat plus Gaussian is flat. But from a
#: variance of zero, the gains of a model without observation noise can stay on an
#: unstable fixed point, from which the lanes would explode.
_PADDING = 1e-4
#: Further back in a leading gap than where its lanes pass this size, a state that decays
#: is reported as unidentified.
_VAST = 1e140
#: Many models have forgotten their diffuse start after this many rows. That is looked for
#: then, and whenever the rows have doubled.
_ROWS_TO_FORGET = 1000


@dataclass
class ForwardPass:
    """A filter's trace, with ``delta`` replaced by its law given all the rows.

    The first lanes are the series, at the mean of ``delta``. Each further lane is one
    standard deviation of ``delta``, so any covariance gains the sum of their squares.

    Attributes
    ----------
    trace : Trace
    flats : ndarray of shape (n or 0, m, any)
        The directions that the rows never identify.
    log_likelihood : ndarray of shape (n_series,)
    """

    trace: Trace
    flats: Array
    log_likelihood: Array


def forward_pass(
    system: System, cells: Cells, start: int, state: State, *, covs: bool, spread: bool
) -> ForwardPass:
    """Filter from a ``state`` that has a lane for each series, and may be changed.

    ``covs`` keeps the covariances, and ``spread`` the lanes of ``delta``'s deviations.
    """
    if state.diffuse is not None:
        return _from_diffuse(system, cells, start, state, covs, spread)
    n, _, n_series = cells.values.shape
    trace = Trace.allocate(cells, n_series, covs=covs, errors=True, gains=True)
    length = system.rows_per_call(n_series)
    for at in range(0, n, length):
        rows = slice(at, at + length)
        own = system.during(rows), cells.during(rows)
        run_rows(*own, start + at, state.mean, state.cov, trace.during(rows))
    return ForwardPass(trace, np.empty((0, 0, 0)), _log_likelihood(trace))


def _log_likelihood(trace: Trace) -> Array:
    """Return the log density of each lane's errors."""
    is_random = trace.error_variances > 0
    f, errors = trace.error_variances[is_random], trace.errors[is_random]
    return -0.5 * (len(f) * LOG_2PI + np.log(f).sum() + (1 / f) @ errors**2)


def _from_diffuse(
    system: System, cells: Cells, start: int, state: State, covs: bool, spread: bool
) -> ForwardPass:
    assert state.diffuse is not None
    (n, _, n_series), k = cells.values.shape, state.diffuse.basis.shape[1]
    reach = reach_of(system, cells)
    trace = Trace.allocate(cells, n_series + k, covs=covs, errors=True, gains=True)
    n_empty = leading_gap(state, cells)
    legs: list[Leg] = []
    if n_empty:
        rows = slice(n_empty)
        own = system.during(rows), cells.during(rows)
        state, legs = cross_gap(*own, start, state, trace.during(rows))
    assert state.diffuse is not None
    evidence, volume = state.diffuse.evidence, state.diffuse.log_volume
    if state.diffuse.is_unobserved and not n_empty:
        state = _padded(state, reach)
    before = solve(evidence, False).log_likelihood
    at, longest = n_empty, system.rows_per_call(n_series + k, cubic=True)
    while at < n:
        rows = slice(at, at + min(max(at, _ROWS_TO_FORGET), longest))
        own_cells, own_trace = cells.during(rows), trace.during(rows)
        after = run_augmented(
            system.during(rows), own_cells, start + at, state, own_trace
        )
        assert state.diffuse is not None
        if state.diffuse.basis.any() or (own_trace.error_variances == 0).any():
            regress(state, own_cells, own_trace, reach, start + at)
        else:
            # The state has forgotten delta, so these rows say nothing more of it.
            evidence.totals[0] += _log_likelihood(own_trace)[:n_series]
        state, at = after, rows.stop
    solution = solve(evidence, True)

    lanes, errors = trace.means[..., n_series:], trace.errors[..., n_series:]
    lost = _in_final_basis(lanes, legs)
    null = solution.null[:, solution.null.any(axis=0)]
    flats = np.empty((0, 0, 0))
    if null.size or lost is not None:
        flats = without_rounding(lanes @ null, reach)
        flats = flats if lost is None else np.concatenate([flats, lost], axis=2)
    delta = np.hstack([solution.mean, solution.root]) if spread else solution.mean
    means, combined = _times(lanes, delta), _times(errors, delta)
    means[..., :n_series] += trace.means[..., :n_series]
    combined[..., :n_series] += trace.errors[..., :n_series]
    log_likelihood = solution.log_likelihood - before + volume
    return ForwardPass(
        trace._replace(means=means, errors=combined), flats, log_likelihood
    )


def _times(stack: Array, matrix: Array) -> Array:
    """Return ``stack @ matrix`` by one call of BLAS."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)


def _padded(state: State, reach: Reach) -> State:
    assert state.diffuse is not None
    basis = state.diffuse.basis
    effects = (reach.effects @ np.abs(basis)) ** 2
    is_felt = (effects > 0) & (reach.state_noise[:, None] > 0)
    ratios = reach.state_noise[:, None] / np.where(is_felt, effects, 1.0)
    variances = np.where(is_felt, ratios, np.inf).min(axis=0)
    root = basis * np.sqrt(_PADDING * np.where(is_felt.any(axis=0), variances, 0.0))
    return state._replace(cov=state.cov + root @ root.T)


def _in_final_basis(lanes: Array, legs: list[Leg]) -> Array | None:
    """Change the lanes of a leading gap to its last basis, in place.

    Returns the directions that are lost on the way back, by overflow or because the
    transition forgets them, for each row; or None if there are none.
    """
    k = lanes.shape[2]
    change, lost = np.eye(k), None
    for leg in reversed(legs):
        change = leg.change @ change
        is_vast = np.abs(change).max() > _VAST
        if is_vast or not change.any(axis=0).all():
            lost = np.zeros(lanes.shape) if lost is None else lost
            forgotten = (
                np.eye(k) if is_vast else np.eye(k) - change @ np.linalg.pinv(change)
            )
            lost[leg.rows] = lanes[leg.rows] @ forgotten.round(10)
        change = np.zeros((k, k)) if is_vast else change
        lanes[leg.rows] = lanes[leg.rows] @ change
    return lost
