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
#: is far below its standard error.
_LOADING_TOLERANCE = 1e-3
#: EM converges slowly near a boundary, so the number of steps is limited.
_MAX_STEPS = 50
#: Each column keeps this share of its variance as noise, since a search that starts at
#: a variance of zero cannot leave it.
_LEAST_NOISE = 0.01
#: A factor starts with at least this variance, in units of a column's.
_LEAST_EIGENVALUE = 0.05
#: A component with this share of the variance of the weakest chosen one rivals it.
_RIVAL_SHARE = 0.5
_MOST_RIVALS = 2
#: With as many factors as columns, this share of a column's variance starts as noise.
_DEFAULT_NOISE = 0.5
#: A start nearer to zero than this share of its natural scale is moved out to it,
#: because the search measures an unbounded value against the size of its start.
_LEAST_START = 0.01
#: Beyond this condition number, given loadings do not tell the factors apart.
_WORST_CONDITION = 1e6


class FactorFit(NamedTuple):
    """The parameters of a fitted factor model, and its residuals.

    Attributes
    ----------
    loadings : ndarray of shape (n_columns, n_factors)
        Lower triangular, with a positive diagonal.
    coefficients : ndarray of shape (order, n_factors, n_factors)
    noise : ndarray of shape (n_columns,)
        The variances of the errors.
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
    """Return ``starts``, with any that is tiny against ``scale`` moved off zero."""
    least = _LEAST_START * scale
    return np.where(np.abs(starts) < least, least, starts)


def root_mean_squares(values: Array) -> Array:
    """Return each column's root mean square over its observed cells, or 1 for none."""
    counts = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    size = np.sqrt(np.nansum(values**2, axis=0) / counts)
    return np.where(size > 0, size, 1.0)


class _Iterate(NamedTuple):
    """One EM iterate: the parameters for standardised columns, and their common part."""

    loadings: Array
    coefficients: Array
    noise: Array
    common: Array
    log_likelihood: float = -np.inf


def fit_factors(centred: Array, n_factors: int, order: int) -> FactorFit:
    """Fit the model to columns (n_rows, n_columns) of mean zero, which may have gaps."""
    scale = root_mean_squares(centred)
    seen = ~np.isnan(centred)
    cells = np.where(seen, centred / scale, 0.0)
    iterates = []
    for loadings in _principal_loadings(cells, seen, n_factors):
        noise = np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_NOISE)
        static = np.zeros((order, n_factors, n_factors))
        first = _Iterate(loadings, static, noise, np.zeros(cells.shape))
        iterates.append(_run_em(first, cells, seen))
    loadings, coefficients, noise, common, _ = max(
        iterates, key=lambda iterate: iterate.log_likelihood
    )
    # Rotate the factors, so that the loadings are lower triangular.
    rotation, triangle = np.linalg.qr(loadings.T)
    rotation = rotation * np.where(triangle.diagonal() < 0, -1.0, 1.0)
    loadings = np.tril(away_from_zero(loadings @ rotation, 1.0))
    return FactorFit(
        loadings * scale[:, None],
        rotation.T @ coefficients @ rotation,
        noise * scale**2,
        centred - common * scale,
    )


def _principal_loadings(cells: Array, seen: Array, n_factors: int) -> list[Array]:
    """Return the loadings of the first principal components of standardised columns.

    The likelihood may have a peak for each choice among components of similar variance,
    so each close rival takes the place of the weakest in a start of its own.
    """
    pairs = seen.T.astype(float) @ seen
    eigenvalues, vectors = np.linalg.eigh(cells.T @ cells / np.maximum(pairs, 1))
    eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
    # The mean of the other eigenvalues is noise, which the leading ones hold too.
    others = eigenvalues[n_factors:]
    signals = eigenvalues - (others.mean() if len(others) else _DEFAULT_NOISE)
    loadings = vectors * np.sqrt(np.maximum(signals, _LEAST_EIGENVALUE))
    *strong, weakest = range(n_factors)
    is_rival = others[:_MOST_RIVALS] > _RIVAL_SHARE * eigenvalues[weakest]
    rivals = n_factors + np.flatnonzero(is_rival)
    return [loadings[:, [*strong, last]] for last in [weakest, *rivals]]


def _run_em(iterate: _Iterate, cells: Array, seen: Array) -> _Iterate:
    """Take EM steps until the loadings settle."""
    for _ in range(_MAX_STEPS):
        filled = np.where(seen, cells, iterate.common)
        smoothed = _smooth(filled, iterate)
        loadings, noise = _regress_columns(cells, seen, smoothed)
        common = smoothed.factors @ loadings.T
        # Fitting the innovations' covariance too, and scaling it back to the identity,
        # makes EM far quicker than holding it there.
        coefficients, innovation_cov = _yule_walker(smoothed.moments)
        root = np.linalg.cholesky(innovation_cov)
        loadings = loadings @ root
        coefficients = np.linalg.inv(root) @ coefficients @ root
        change = np.abs(loadings - iterate.loadings).max()
        iterate = _Iterate(loadings, coefficients, noise, common)
        if change < _LOADING_TOLERANCE:
            break
    return iterate._replace(log_likelihood=_log_likelihood(cells, seen, iterate))


def _precisions(iterate: _Iterate, n_rows: int) -> tuple[Array, Array]:
    """Return the factors' precision at each frequency, prior and posterior."""
    n_factors = iterate.loadings.shape[1]
    polynomial = np.concatenate([np.eye(n_factors)[None], -iterate.coefficients])
    transfer = np.fft.rfft(polynomial, n_rows, axis=0)
    prior = transfer.conj().swapaxes(1, 2) @ transfer
    information = iterate.loadings.T @ (iterate.loadings / iterate.noise[:, None])
    return prior, prior + information


def _log_likelihood(cells: Array, seen: Array, iterate: _Iterate) -> float:
    """Return the log-likelihood up to a constant, as if the gaps were spread evenly.

    With the factors' means ``f``, and sums over the observed cells or the frequencies::

        -2 log L = sum(log noise + y (y - loadings @ f) / noise)
                   + sum(log det posterior precision - log det prior precision)
    """
    n_rows = len(cells)
    factors = _smooth(np.where(seen, cells, iterate.common), iterate).factors
    errors = cells - factors @ iterate.loadings.T
    misfit = (seen * np.log(iterate.noise) + cells * errors / iterate.noise).sum()
    # A column with gaps tells as much as a complete one with more noise.
    counts = np.maximum(seen.sum(axis=0), 1)
    thinned = iterate._replace(noise=iterate.noise * n_rows / counts)
    prior, posterior = _precisions(thinned, n_rows)
    log_det_ratio = np.linalg.slogdet(posterior)[1] - np.linalg.slogdet(prior)[1]
    return float(-(misfit + n_rows * log_det_ratio.mean()) / 2)


class _Smoothed(NamedTuple):
    """The factors' means, their errors' covariance, and ``E f[t] f[t-h]'`` by lag."""

    factors: Array
    error_cov: Array
    moments: Array


def _smooth(filled: Array, iterate: _Iterate) -> _Smoothed:
    """Return the law of the factors, given the series.

    At each frequency, where the lag polynomial is ``A`` and the series ``Y``::

        V = inv(loadings' inv(noise) loadings + A* A)
        F = V loadings' inv(noise) Y
    """
    n_rows = len(filled)
    order = len(iterate.coefficients)
    weights = iterate.loadings / iterate.noise[:, None]
    spectrum = np.linalg.inv(_precisions(iterate, n_rows)[1])
    transform = spectrum @ np.fft.rfft(filled @ weights, axis=0)[..., None]
    factors = np.fft.irfft(transform[..., 0], n_rows, axis=0)
    error_covs = np.fft.irfft(spectrum, n_rows, axis=0)
    moments = [
        factors.T @ np.roll(factors, lag, axis=0) / n_rows + error_covs[lag]
        for lag in range(order + 1)
    ]
    return _Smoothed(factors, error_covs[0], np.array(moments))


def _regress_columns(
    cells: Array, seen: Array, smoothed: _Smoothed
) -> tuple[Array, Array]:
    """Return each column's loadings and noise variance, from its observed rows."""
    factors, error_cov, _ = smoothed
    n_rows, n_factors = factors.shape
    counts = np.maximum(seen.sum(axis=0), 1)[:, None]
    products = (factors[:, :, None] * factors[:, None, :]).reshape(n_rows, -1)
    gram = (seen.T @ products / counts).reshape(-1, n_factors, n_factors) + error_cov
    cross = cells.T @ factors / counts
    loadings = np.linalg.solve(gram, cross[..., None])[..., 0]
    return loadings, np.maximum(1 - (loadings * cross).sum(axis=1), _LEAST_NOISE)


def _yule_walker(moments: Array) -> tuple[Array, Array]:
    """Return the coefficients and the innovations' covariance, from autocovariances."""
    order = len(moments) - 1
    n_factors = moments.shape[1]
    if not order:
        return moments[1:], moments[0]
    lags = np.arange(order)
    # The autocovariances by lag, so that a negative index gives a negative lag.
    both_ways = np.concatenate([moments, moments[:0:-1].swapaxes(1, 2)])
    gram = both_ways[lags - lags[:, None]].swapaxes(1, 2).reshape(order * n_factors, -1)
    cross = moments[1:].swapaxes(0, 1).reshape(n_factors, -1)
    wide = np.linalg.solve(gram, cross.T).T
    coefficients = wide.reshape(n_factors, order, n_factors).swapaxes(0, 1)
    return coefficients, moments[0] - wide @ cross.T
