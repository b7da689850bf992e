"""The optimiser that the likelihood routes share.

It has four stages: scale the coordinates, climb to a maximum, check the bounds, and
take the curvature there. Steps are measured in standard errors and tolerances in
log-likelihood, so that a search is the same in any units. How each stage is done
depends on the likelihood's :class:`~sksignal._estimation.surfaces.Surface`.
"""

import numpy as np

from sksignal._estimation.bounds import (
    find_on_bound,
    higher_off_a_bound,
    higher_on_a_bound,
    put_on_bounds,
)
from sksignal._estimation.curvature import conditional_scales
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.parameters import LIMIT
from sksignal._estimation.surfaces import NEGLIGIBLE, Surface
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array

#: One round is usually enough. The limit ends a search that keeps creeping along a
#: ridge.
_MAX_ROUNDS = 5


def maximise(
    log_likelihood: LogLikelihood,
    bounded: Array,
    surface: Surface,
    *,
    start: Array | None = None,
    cov: Array | None = None,
) -> Maximum:
    """Maximise a log-likelihood, and take the covariance of the estimate.

    Parameters
    ----------
    log_likelihood : LogLikelihood
    bounded : boolean ndarray of shape (k,)
        The coordinates that stand for a value with a bound.
    surface : Surface
        How smooth the likelihood is, which sets the method of each stage.
    start : ndarray of shape (k,), optional
        By default zero, which stands for the starting values.
    cov : ndarray of shape (k, k), optional
        The covariance at the maximum of a similar likelihood, which saves scaling.
    """
    point = np.zeros(len(bounded)) if start is None else start
    value = log_likelihood.at_start(point)
    if not len(point):
        return Maximum.without_search(point, value)

    # Scale: each column of the basis is a step of about one standard error.
    if cov is not None and cov.diagonal().all():
        basis = covariance_root(cov)
    else:
        basis = surface.scale(log_likelihood, point, bounded)

    found = _ascend(log_likelihood, point, basis, bounded, surface)

    # A climb along each bound is affordable only with a gradient.
    for _ in range(_MAX_ROUNDS if log_likelihood.has_gradient else 0):
        higher = higher_on_a_bound(log_likelihood, found, bounded, surface.bound_margin)
        if higher is None:
            break
        basis = surface.scale(log_likelihood, higher, bounded)
        found = _ascend(log_likelihood, higher, basis, bounded, surface)
    return found


def _ascend(
    log_likelihood: LogLikelihood,
    point: Array,
    basis: Array,
    bounded: Array,
    surface: Surface,
) -> Maximum:
    """Return the maximum that a climb from ``point`` reaches."""
    value = log_likelihood(point)
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        # Climb.
        candidate = surface.climb(log_likelihood, point, basis, bounded)
        rise = candidate.value - value
        point, value, basis = candidate.point, candidate.value, candidate.basis

        # Check the bounds. An estimate that is as good on its bound is put there.
        margin = surface.bound_margin
        # A likelihood that rises without end is steep, not flat, where it meets the limit.
        at_limit = bounded & (np.abs(point) >= LIMIT)
        suspects = surface.may_be_on_bound(basis, bounded) | at_limit
        sides = find_on_bound(log_likelihood, point, value, suspects, margin)
        point, on_bound = put_on_bounds(log_likelihood, point, value, sides, margin)
        if on_bound.any():
            value = log_likelihood(point)

        # Climb again if the search only stalled beside a bound, or gained by the move.
        better = None
        if surface.stalls_at_bounds:
            better = higher_off_a_bound(log_likelihood, point, value, sides, margin)
        if better is not None and rounds_left:
            point = better
            if log_likelihood.has_gradient:
                basis = surface.scale(log_likelihood, point, bounded)
            continue
        if value > candidate.value + max(margin, NEGLIGIBLE) and rounds_left:
            continue
        candidate = candidate._replace(point=point, value=value)

        # Take the curvature, and judge whether this is the maximum.
        found = surface.examine(log_likelihood, candidate, on_bound)
        if found.converged or not surface.worth_another_round(rise):
            break
    converged = found.converged and better is None
    return found._replace(converged=converged, scales=conditional_scales(basis))
