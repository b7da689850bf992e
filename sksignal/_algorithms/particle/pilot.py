"""The pilot of the bandwidth criterion: two Gaussians fitted to the particles by EM."""

import math

import numpy as np

from sksignal._algorithms.particle.small import (
    centred,
    covariance,
    inverse_lower,
    lower_root,
    product,
    weighted_covariance,
)
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array

#: The shares (2,), means (2, d) and covariances (2, d, d) of the two components.
Pilot = tuple[Array, Array, Array]

# The pilot only steers b, and is fitted at every row, so its cost is capped. One
# column has five parameters, and needs fewer points and iterations than many columns.
_POINTS_ONE_COLUMN = 256
_POINTS_MANY_COLUMNS = 2000
_ITERATIONS_ONE_COLUMN = 10
_ITERATIONS_MANY_COLUMNS = 20
#: Each iteration can magnify a change in the particles, so a fit that must move
#: smoothly with them takes few.
_ITERATIONS_CONTINUOUS = 5
# The slope of the first log odds, per standard deviation. The split is soft, so that
# it moves continuously with the particles, yet steep enough to part the components.
_SLOPE_ONE_COLUMN = 2.0
_SLOPE_MANY_COLUMNS = 4.0
#: Beyond these log odds a responsibility is 0 or 1 to double precision.
_LARGEST_LOG_ODDS = 40.0
#: Added to each responsibility, so that no component is ever empty.
_LEAST_RESPONSIBILITY = 1e-12
#: Added to the whitened variances, so that no component shrinks onto one point.
_RIDGE = 1e-6
#: Keeps the division finite when the two particles that set the split coincide.
_LEAST_NORM = 1e-300


@fast_jit
def fit_pilot(z: Array, continuous: bool) -> Pilot:
    """Fit two Gaussians by EM to a thinned, whitened copy of ``z`` (d, n)."""
    d = len(z)
    if d == 1:
        n_points, n_iterations = _POINTS_ONE_COLUMN, _ITERATIONS_ONE_COLUMN
    elif continuous:
        n_points, n_iterations = _POINTS_MANY_COLUMNS, _ITERATIONS_CONTINUOUS
    else:
        n_points, n_iterations = _POINTS_MANY_COLUMNS, _ITERATIONS_MANY_COLUMNS
    stride = max(z.shape[1] // n_points, 1)
    z = np.ascontiguousarray(z[:, stride // 2 :: stride])
    n = z.shape[1]
    z = centred(z, np.full(n, 1 / n))[0]
    z = product(inverse_lower(lower_root(covariance(z, z))), z)

    log_odds = _first_log_odds(z, continuous)  # Of component 1 against component 0.
    responsibilities = np.empty((2, n))
    shares, means, covs = np.empty(2), np.empty((2, d)), np.empty((2, d, d))
    for _ in range(n_iterations):
        # The E step.
        for i in range(n):
            bounded = min(max(log_odds[i], -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS)
            first = 1 / (1 + math.exp(bounded)) + _LEAST_RESPONSIBILITY
            responsibilities[0, i] = first
            responsibilities[1, i] = 1 + 2 * _LEAST_RESPONSIBILITY - first
            log_odds[i] = 0.0
        for c in range(2):
            # The M step.
            shares[c] = responsibilities[c].sum() / n
            weights = responsibilities[c] / (shares[c] * n)
            deviations, means[c] = centred(z, weights)
            covs[c] = weighted_covariance(deviations, weights) + _RIDGE * np.eye(d)
            # The component's log density enters the next odds.
            root = lower_root(covs[c])
            white = product(inverse_lower(root), deviations)
            sign = 1.0 if c == 1 else -1.0
            for j in range(d):
                constant = math.log(shares[c]) / d - math.log(root[j, j])
                for i in range(n):
                    log_odds[i] += sign * (constant - 0.5 * white[j, i] ** 2)
    return shares, means, covs


@fast_jit
def _first_log_odds(z: Array, continuous: bool) -> Array:
    """Split the points along the last row, which is the leading principal component.

    That jumps when eigenvalues cross, so a ``continuous`` fit splits along the line
    between two fixed particles.
    """
    d, n = z.shape
    direction = np.zeros((1, d))
    if continuous and d > 1:
        direction[0] = z[:, 0] - z[:, n // 2]
        direction /= math.sqrt((direction**2).sum()) + _LEAST_NORM
    else:
        direction[0, d - 1] = 1.0
    slope = _SLOPE_ONE_COLUMN if d == 1 else _SLOPE_MANY_COLUMNS
    return slope * product(direction, z)[0]
