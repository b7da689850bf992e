"""A rough fit of a seasonal ARMA process, by two regressions.

See Hannan and Rissanen (1982), "Recursive estimation of mixed autoregressive-moving
average order".
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz

from sksignal._parameters.polynomials import to_partial
from sksignal._utils.typing import Array

#: A start's partial autocorrelations stay within these, since the likelihood is flat in
#: the search's coordinates near a unit root. The regressions estimate an autoregression
#: far better than a moving average, so it may start nearer.
_LARGEST_AR = 0.995
_LARGEST_MA = 0.9
#: Until a start is within those limits, its inverse roots are shrunk by this factor.
_SHRINKAGE = 0.99
#: A regression needs this many rows for each coefficient.
_ROWS_PER_COEFFICIENT = 3


class ArmaFit(NamedTuple):
    """The coefficients of the four polynomials, and the innovations' standard deviation."""

    ar: Array
    seasonal_ar: Array
    ma: Array
    seasonal_ma: Array
    sigma: float


def fit_arma(
    series: Array,
    n_ar: tuple[int, int],
    n_ma: tuple[int, int] = (0, 0),
    period: int = 1,
) -> ArmaFit | None:
    """Fit a series of mean zero, or return None if it is too short or all zero.

    The orders are pairs, plain and seasonal. The residuals of a long autoregression stand
    for the innovations, and the series is regressed on its lags and on theirs.
    """
    seen = ~np.isnan(series)
    n_coefficients = sum(n_ar) + sum(n_ma)
    scale = np.abs(series[seen]).max(initial=0.0)
    if seen.sum() <= _ROWS_PER_COEFFICIENT * n_coefficients or not scale:
        return None
    series = series / scale
    design = _lagged(series, _lags(n_ar, period))
    if any(n_ma):
        longest_lag = max(n_ar[0], n_ma[0]) + period * max(n_ar[1], n_ma[1])
        innovations = _long_ar_residuals(series, longest_lag)
        design = np.hstack([design, _lagged(innovations, _lags(n_ma, period))])
    rows = seen & ~np.isnan(design).any(axis=1)
    if 2 * rows.sum() < seen.sum():
        rows = seen  # Most rows lack some lag, so missing lags are set to zero.
    design = np.nan_to_num(design[rows])
    coefficients = np.linalg.lstsq(design, series[rows])[0]
    sigma = np.sqrt(np.mean((series[rows] - design @ coefficients) ** 2))
    if not sigma:
        return None
    ar, seasonal_ar, ma, seasonal_ma = np.split(
        coefficients, np.cumsum([*n_ar, n_ma[0]])
    )
    return ArmaFit(
        ar=_made_stationary(ar, _LARGEST_AR),
        seasonal_ar=_made_stationary(seasonal_ar, _LARGEST_AR),
        ma=-_made_stationary(-ma, _LARGEST_MA),
        seasonal_ma=-_made_stationary(-seasonal_ma, _LARGEST_MA),
        sigma=float(sigma * scale),
    )


def _lags(orders: tuple[int, int], period: int) -> list[int]:
    """Return the plain lags, and then the seasonal ones."""
    plain, seasonal = orders
    return [*range(1, plain + 1), *range(period, period * seasonal + 1, period)]


def _lagged(series: Array, lags: list[int]) -> Array:
    """Return a column for each lag, with NaN before the first row."""
    columns = np.full((len(series), len(lags)), np.nan)
    for j, lag in enumerate(lags):
        columns[lag:, j] = series[:-lag]
    return columns


def _long_ar_residuals(series: Array, longest_lag: int) -> Array:
    """Return the residuals of a Yule-Walker fit with well over ``longest_lag`` lags."""
    n_rows = len(series)
    order = max(2 * longest_lag + 1, int(np.log(n_rows) ** 2 / 2))
    order = max(min(order, n_rows // _ROWS_PER_COEFFICIENT), 1)
    filled = np.nan_to_num(series)
    covs = np.correlate(np.append(filled, np.zeros(order)), filled, "valid")
    coefficients = solve_toeplitz(covs[:-1], covs[1:], check_finite=False)
    return series - np.convolve(filled, np.append(0.0, coefficients))[:n_rows]


def _made_stationary(coefficients: Array, largest: float) -> Array:
    """Shrink coefficients until no partial autocorrelation is beyond ``largest``."""
    factors = _SHRINKAGE ** np.arange(1, len(coefficients) + 1)
    while True:
        partials = to_partial(coefficients.tolist())
        if partials is not None and all(abs(value) <= largest for value in partials):
            return coefficients
        coefficients = coefficients * factors
