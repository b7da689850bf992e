"""Moment estimates of stochastic volatility, in closed form."""

from typing import Any

import numpy as np

from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine
from sksignal.models._linear import LinearGaussian

#: The mean of the log square of a standard normal variable.
_BIAS = -1.2703628454614782
_MOST_LAGS = 60


def log_squares(returns: Array) -> Array:
    """Return unbiased readings of the log variance; a zero return gives none."""
    return 2 * np.log(np.where(returns == 0, np.nan, np.abs(returns))) - _BIAS


def log_square_model(dynamics: Affine, correlation: Array) -> LinearGaussian:
    """Return the model of the log squares, with Gaussian noise in place of theirs.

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
    seen, filled = (~np.isnan(values)).astype(float), np.nan_to_num(values)
    earlier = slice(len(values) - lag)
    return filled[lag:].T @ filled[earlier] / (seen[lag:].T @ seen[earlier]).clip(1)


def _nearest_valid(matrix: Array, floor: float) -> Array:
    """Raise small eigenvalues of the correlations to ``floor``, keeping the diagonal."""
    std = np.sqrt(matrix.diagonal())
    eigenvalues, axes = np.linalg.eigh(matrix / np.outer(std, std))
    factor = axes * np.sqrt(eigenvalues.clip(floor))
    factor *= (std / np.linalg.norm(factor, axis=1))[:, None]
    return factor @ factor.T


def moment_estimates(returns: Array, persistence: Any = None) -> dict[str, Array]:
    """Estimate a multivariate model with one persistence for each series.

    Beyond lag 0 the noise drops out of the covariances of the log squares, which then
    decay by the persistence. The signs of two returns agree as their correlation
    dictates, whatever the volatilities.
    """
    readings = log_squares(returns)
    if np.isnan(readings).all(axis=0).any():
        raise ValueError("A column of returns is zero or missing throughout. Drop it.")
    mean = np.nanmean(readings, axis=0)
    n_lags = int(np.clip(len(returns) // 20, 2, _MOST_LAGS))
    lags = np.arange(1, n_lags + 1)[:, None]
    covs = np.array(
        [_lagged_products(readings - mean, k) for k in range(1, n_lags + 1)]
    )
    own, phi = covs.diagonal(axis1=1, axis2=2), np.full(len(mean), 0.9)
    for _ in range(4):  # Lags are weighted by how much of the state they still hold.
        later, earlier = (
            (phi ** lags[:-1] * part).sum(axis=0) for part in (own[1:], own[:-1])
        )
        phi = np.clip(later / np.maximum(earlier, 1e-12), 0.05, 0.998)
    if np.ndim(persistence) < 2 and np.asarray(persistence).dtype.kind in "fi":
        phi = np.broadcast_to(persistence, phi.shape)
    decay = (phi**lags)[:, :, None]
    squares = (decay**2).sum(axis=0) + np.zeros(len(mean)) + 1e-12
    weighted = (decay * covs).sum(axis=0)
    state_cov = (
        (weighted + weighted.T) / (squares + squares.T) * (1 - np.outer(phi, phi))
    )
    np.fill_diagonal(state_cov, state_cov.diagonal().clip(1e-5))
    agreement = _lagged_products(np.where(returns == 0, np.nan, np.sign(returns)), 0)
    return {
        "mean": mean,
        "persistence": phi,
        "state_cov": _nearest_valid(state_cov, 1e-3),
        "correlation": _nearest_valid(np.sin(np.pi / 2 * agreement), 1e-2),
    }
