"""A rough fit of a factor model, by principal components and EM steps.

::

    y[t] = loadings @ f[t] + N(0, diag(noise))
    f[t] = coefficients[0] @ f[t-1] + ... + N(0, I)

The steps treat the series as circular, so that smoothing is one small solve at each
frequency. That is wrong at the two ends only, which the exact search puts right. See
Watson and Engle (1983), "Alternative algorithms for the estimation of dynamic factor,
MIMIC and varying coefficient regression models".
"""

from typing import NamedTuple

import numpy as np

from sksignal._utils.typing import Array

#: The steps end when no loading of a standardised column moves by more than this, which
#: is far below its standard error. EM creeps near a boundary, hence the limit.
_LOADING_TOLERANCE = 1e-3
_MAX_STEPS = 50
#: Each column keeps this share of its variance as noise, since a search that starts at
#: a variance of zero cannot leave it.
_LEAST_NOISE = 0.01
#: A factor starts with at least this variance, in units of a column's.
_LEAST_EIGENVALUE = 0.05
#: A start nearer to zero than this share of its natural scale is moved out to it,
#: because the search measures an unbounded value against the size of its start.
_LEAST_START = 0.01
#: Beyond this condition number, given loadings do not tell the factors apart.
_WORST_CONDITION = 1e6


class FactorFit(NamedTuple):
    """The values of a factor model, and what it leaves of the series.

    Attributes
    ----------
    loadings : ndarray of shape (n_columns, n_factors)
        Lower triangular, with a positive diagonal.
    coefficients : ndarray of shape (order, n_factors, n_factors)
    noise : ndarray of shape (n_columns,)
        Variances.
    residuals : ndarray of shape (n_rows, n_columns)
    """

    loadings: Array
    coefficients: Array
    noise: Array
    residuals: Array

    def coefficients_under(self, loadings: Array) -> Array:
        """Return the coefficients of the factors that have about these ``loadings``."""
        weights = self.noise[:, None] ** -0.5
        change = np.linalg.lstsq(weights * self.loadings, weights * loadings)[0]
        if not np.linalg.cond(change) < _WORST_CONDITION:
            return self.coefficients
        return np.linalg.inv(change) @ self.coefficients @ change


def away_from_zero(starts: Array, scale: Array | float) -> Array:
    """Return ``starts`` with none tiny against its ``scale``."""
    least = _LEAST_START * scale
    return np.where(np.abs(starts) < least, least, starts)


def root_mean_squares(values: Array) -> Array:
    """Return each column's root mean square over its observed cells, or 1 for none."""
    counts = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    size = np.sqrt(np.nansum(values**2, axis=0) / counts)
    return np.where(size > 0, size, 1.0)


def fit_factors(centred: Array, n_factors: int, order: int) -> FactorFit:
    """Fit the model to columns (n_rows, n_columns) without a mean, and with any gaps."""
    scale = root_mean_squares(centred)
    seen = ~np.isnan(centred)
    cells = np.where(seen, centred / scale, 0.0)
    loadings = _principal_loadings(cells, seen, n_factors)
    noise = np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_NOISE)
    coefficients = np.zeros((order, n_factors, n_factors))
    common = np.zeros(cells.shape)
    for _ in range(_MAX_STEPS):
        filled = np.where(seen, cells, common)
        factors, error_cov, moments = _smooth(filled, loadings, noise, coefficients)
        previous = loadings
        loadings, noise = _regress_columns(cells, seen, factors, error_cov)
        common = factors @ loadings.T
        # Fitting the innovations' covariance too, and scaling it back to the identity,
        # makes EM far quicker than holding it there.
        coefficients, innovation_cov = _yule_walker(moments)
        root = np.linalg.cholesky(innovation_cov)
        loadings = loadings @ root
        coefficients = np.linalg.inv(root) @ coefficients @ root
        if np.abs(loadings - previous).max() < _LOADING_TOLERANCE:
            break
    rotation, triangle = np.linalg.qr(loadings.T)
    rotation = rotation * np.where(triangle.diagonal() < 0, -1.0, 1.0)
    loadings = np.tril(away_from_zero(loadings @ rotation, 1.0))
    return FactorFit(
        loadings * scale[:, None],
        rotation.T @ coefficients @ rotation,
        noise * scale**2,
        centred - common * scale,
    )


def _principal_loadings(cells: Array, seen: Array, n_factors: int) -> Array:
    """Return the loadings of the first principal components of standardised columns."""
    pairs = seen.T.astype(float) @ seen
    eigenvalues, vectors = np.linalg.eigh(cells.T @ cells / np.maximum(pairs, 1))
    # The mean of the other eigenvalues is noise, which the leading ones hold too.
    others = eigenvalues[:-n_factors]
    leading = eigenvalues[::-1][:n_factors] - (others.mean() if len(others) else 0.5)
    lengths = np.sqrt(np.maximum(leading, _LEAST_EIGENVALUE))
    return vectors[:, ::-1][:, :n_factors] * lengths


def _smooth(
    filled: Array, loadings: Array, noise: Array, coefficients: Array
) -> tuple[Array, Array, Array]:
    """Return the factors' means, their errors' covariance, and ``E f[t] f[t-h]'``.

    At each frequency, where the lag polynomial is ``A`` and the series ``Y``::

        V = inv(loadings' inv(noise) loadings + A* A)
        F = V loadings' inv(noise) Y
    """
    n_rows = len(filled)
    order, n_factors, _ = coefficients.shape
    polynomial = np.concatenate([np.eye(n_factors)[None], -coefficients])
    transfer = np.fft.rfft(polynomial, n_rows, axis=0)
    weights = loadings / noise[:, None]
    spectrum = np.linalg.inv(
        loadings.T @ weights + transfer.conj().swapaxes(1, 2) @ transfer
    )
    waves = spectrum @ np.fft.rfft(filled @ weights, axis=0)[..., None]
    factors = np.fft.irfft(waves[..., 0], n_rows, axis=0)
    error_covs = np.fft.irfft(spectrum, n_rows, axis=0)
    moments = [
        factors.T @ np.roll(factors, lag, axis=0) / n_rows + error_covs[lag]
        for lag in range(order + 1)
    ]
    return factors, error_covs[0], np.array(moments)


def _regress_columns(
    cells: Array, seen: Array, factors: Array, error_cov: Array
) -> tuple[Array, Array]:
    """Return each column's loadings and noise variance, from its observed rows."""
    n_rows, n_factors = factors.shape
    counts = np.maximum(seen.sum(axis=0), 1)[:, None]
    products = (factors[:, :, None] * factors[:, None, :]).reshape(n_rows, -1)
    gram = (seen.T @ products / counts).reshape(-1, n_factors, n_factors) + error_cov
    cross = cells.T @ factors / counts
    loadings = np.linalg.solve(gram, cross[..., None])[..., 0]
    return loadings, np.maximum(1 - (loadings * cross).sum(axis=1), _LEAST_NOISE)


def _yule_walker(moments: Array) -> tuple[Array, Array]:
    """Return the coefficients and the innovations' covariance, from autocovariances."""
    order, n_factors = len(moments) - 1, moments.shape[1]
    if not order:
        return moments[1:], moments[0]
    lags = range(order)
    gram = np.block(
        [[moments[j - i] if j >= i else moments[i - j].T for j in lags] for i in lags]
    )
    cross = np.hstack(list(moments[1:]))
    wide = np.linalg.solve(gram, cross.T).T
    coefficients = wide.reshape(n_factors, order, n_factors).swapaxes(0, 1)
    return coefficients, moments[0] - wide @ cross.T
