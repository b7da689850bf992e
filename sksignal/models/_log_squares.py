"""Moment estimates of stochastic volatility, in closed form.

Squaring a return and taking its logarithm makes the model linear in the log variance::

    log(y[t]**2) = x[t] + log(N(0, 1)**2)

See Harvey, Ruiz and Shephard (1994), "Multivariate stochastic variance models".
"""

from typing import Any

import numpy as np

from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine
from sksignal.models._linear import LinearGaussian

#: The mean of the log square of a standard normal variable.
_BIAS = -1.2703628454614782

#: Long lags have few pairs and little of the state left in them, so one lag is used
#: for every so many rows, up to a limit. A ratio of autocovariances needs two.
_ROWS_PER_LAG = 20
_MIN_LAGS = 2
_MAX_LAGS = 60
#: The lags' weights depend on the persistence. They start from a value that is usual
#: for returns, and are then recomputed a few times.
_START_PERSISTENCE = 0.9
_N_REWEIGHTINGS = 4
#: Sample moments need not be those of any model. These bounds keep the state
#: persistent and stationary, its variance positive, and both matrices invertible.
_PERSISTENCE_BOUNDS = (0.05, 0.998)
_MIN_STATE_VARIANCE = 1e-5
_MIN_STATE_EIGENVALUE = 1e-3
_MIN_RETURN_EIGENVALUE = 1e-2
#: Keeps a denominator positive.
_TINY = 1e-12


def log_squares(returns: Array) -> Array:
    """Return unbiased estimates of each log variance, and NaN for a zero return."""
    return 2 * np.log(np.where(returns == 0, np.nan, np.abs(returns))) - _BIAS


def log_square_model(dynamics: Affine, correlation: Array) -> LinearGaussian:
    """Return the model of the log squares, with their noise taken to be Gaussian.

    The log squares of two standard normal variables with correlation ``r`` have the
    covariance ``2 arcsin(r)**2``.
    """
    return LinearGaussian(
        transition_matrix=dynamics.matrix,
        observation_matrix=np.eye(len(correlation)),
        transition_cov=dynamics.cov,
        observation_cov=2 * np.arcsin(correlation.clip(-1, 1)) ** 2,
        initial_cov="stationary",
        transition_offset=dynamics.offset,
    )


def _lagged_products(values: Array, lag: int) -> Array:
    """Return the means of ``values[t, i] * values[t - lag, j]`` over the pairs seen."""
    seen = (~np.isnan(values)).astype(float)
    filled = np.nan_to_num(values)
    earlier = slice(len(values) - lag)
    n_pairs = seen[lag:].T @ seen[earlier]
    return filled[lag:].T @ filled[earlier] / n_pairs.clip(1)


def _nearest_valid(matrix: Array, floor: float) -> Array:
    """Make a covariance positive definite, while keeping its diagonal.

    The eigenvalues of its correlation matrix are raised to at least ``floor``.
    """
    std = np.sqrt(matrix.diagonal())
    eigenvalues, axes = np.linalg.eigh(matrix / np.outer(std, std))
    factor = axes * np.sqrt(eigenvalues.clip(floor))
    factor *= (std / np.linalg.norm(factor, axis=1))[:, None]
    return factor @ factor.T


def _persistence(autocovariances: Array) -> Array:
    """Estimate each series' persistence from its autocovariances (n_lags, d).

    Beyond lag 0 the noise drops out, so that ``g[k+1] = phi g[k]``. Each lag is
    weighted by how much of the state it still holds::

        phi = sum_k phi**k g[k+1] / sum_k phi**k g[k]
    """
    n_lags, n_series = autocovariances.shape
    lags = np.arange(1, n_lags)[:, None]
    phi = np.full(n_series, _START_PERSISTENCE)
    for _ in range(_N_REWEIGHTINGS):
        weights = phi**lags
        later = (weights * autocovariances[1:]).sum(axis=0)
        earlier = (weights * autocovariances[:-1]).sum(axis=0)
        phi = np.clip(later / np.maximum(earlier, _TINY), *_PERSISTENCE_BOUNDS)
    return phi


def _innovation_cov(lagged_covs: Array, phi: Array) -> Array:
    """Estimate the covariance ``Q`` of the state's innovations.

    The covariances ``G`` (n_lags, d, d) give the stationary covariance ``P`` by least
    squares, over the lags and over both orders of a pair::

        G[k][i, j] = phi[i]**k P[i, j]
        Q[i, j] = (1 - phi[i] phi[j]) P[i, j]
    """
    lags = np.arange(1, len(lagged_covs) + 1)[:, None]
    decay = (phi**lags)[:, :, None]
    squares = (decay**2).sum(axis=0) + _TINY
    products = (decay * lagged_covs).sum(axis=0)
    stationary_cov = (products + products.T) / (squares + squares.T)
    cov = stationary_cov * (1 - np.outer(phi, phi))
    np.fill_diagonal(cov, cov.diagonal().clip(_MIN_STATE_VARIANCE))
    return _nearest_valid(cov, _MIN_STATE_EIGENVALUE)


def _return_correlation(returns: Array) -> Array:
    """Estimate the returns' correlation from their signs, which no volatility changes.

    For Gaussian variables with the correlation ``r``::

        E[sign(y[i]) sign(y[j])] = 2 / pi * arcsin(r[i, j])
    """
    signs = np.where(returns == 0, np.nan, np.sign(returns))
    agreement = _lagged_products(signs, 0)
    return _nearest_valid(np.sin(np.pi / 2 * agreement), _MIN_RETURN_EIGENVALUE)


def moment_estimates(returns: Array, persistence: Any = None) -> dict[str, Array]:
    """Estimate a multivariate model with one persistence for each series.

    A ``persistence`` that is given as a number or a vector is kept.
    """
    log_variances = log_squares(returns)
    if np.isnan(log_variances).all(axis=0).any():
        raise ValueError("A column of returns is zero or missing throughout. Drop it.")
    mean = np.nanmean(log_variances, axis=0)
    centred = log_variances - mean
    n_lags = int(np.clip(len(returns) // _ROWS_PER_LAG, _MIN_LAGS, _MAX_LAGS))
    lagged_covs = np.array([_lagged_products(centred, k) for k in range(1, n_lags + 1)])
    if np.ndim(persistence) < 2 and np.asarray(persistence).dtype.kind in "fi":
        phi = np.broadcast_to(persistence, mean.shape)
    else:
        phi = _persistence(lagged_covs.diagonal(axis1=1, axis2=2))
    return {
        "mean": mean,
        "persistence": phi,
        "state_cov": _innovation_cov(lagged_covs, phi),
        "correlation": _return_correlation(returns),
    }
