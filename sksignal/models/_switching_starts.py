"""Starting values for a switching mean, in the data's own units."""

from typing import Any, NamedTuple

import numpy as np

from sksignal._parameters.polynomials import from_partial
from sksignal._utils.typing import Array
from sksignal.models._moments import observed_columns

#: The expected duration of a regime, in rows: at the first start, and in random ones.
_DURATION = 10.0
_RANDOM_DURATIONS = (2.0, 50.0)
#: A random start puts the means this far into the tails at most, where a rare regime lies.
_TAIL = 0.01
#: The spread of the log standard deviations between regimes, where those switch.
_LOG_SIGMA_SPREAD = 0.5
#: The regimes explain part of the spread, and this share is left to the noise.
_NOISE_SHARE = 0.6


class Settings(NamedTuple):
    """The settings of a ``MarkovSwitching`` model."""

    n_regimes: int
    order: int
    switching_variance: bool
    n_inputs: int


def switching_starts(
    settings: Settings,
    values: Array,
    exog: Array | None,
    rng: np.random.Generator | None = None,
) -> dict[str, Any]:
    """Return starts for all the parameters, which are random if ``rng`` is given.

    The means are quantiles of the data, at levels that are evenly spaced or random.
    """
    k = settings.n_regimes
    n_columns = values.shape[1]
    starts: dict[str, Any] = {}
    if exog is not None and settings.n_inputs:
        starts["coefficients"] = _regression(values[:, 0], exog)
        values = values - (exog @ starts["coefficients"])[:, None]
    columns = observed_columns(values)
    columns = [column if len(column) else np.zeros(1) for column in columns]
    spread = np.array([column.std() or 1.0 for column in columns])

    if rng is None:
        levels = np.tile((np.arange(k) + 0.5) / k, (n_columns, 1))
        durations = np.full(k, _DURATION)
        log_sigmas = np.linspace(-1, 1, k) * _LOG_SIGMA_SPREAD / 2
        ar_share = 0.0
    else:
        # The arcsine law favours the tails.
        levels = rng.beta(0.5, 0.5, (n_columns, k)).clip(_TAIL, 1 - _TAIL)
        levels[0].sort()
        low, high = np.log(_RANDOM_DURATIONS)
        durations = np.exp(rng.uniform(low, high, k))
        log_sigmas = rng.normal(0, _LOG_SIGMA_SPREAD, k)
        ar_share = rng.random()
    means = np.transpose(list(map(np.quantile, columns, levels)))
    sigma = _NOISE_SHARE * spread
    if settings.order:
        # The lags take over a random share of the persistence from the regimes.
        first = ar_share * _autocorrelation(columns[0])
        starts["ar"] = np.array(from_partial([first] + [0.0] * (settings.order - 1)))
        sigma = sigma * np.sqrt(1 - first**2)
    if settings.switching_variance:
        sigma = np.exp(log_sigmas)[:, None] * sigma
    matrix = np.tile(1 / durations[:, None] / (k - 1), k)
    np.fill_diagonal(matrix, 1 - 1 / durations)
    if n_columns == 1:
        means = means[:, 0]
        sigma = sigma[..., 0]
    return starts | {"means": means, "sigma": sigma, "transition_matrix": matrix}


def _regression(y: Array, exog: Array) -> Array:
    """Return the least squares effects of the inputs, beside a constant."""
    seen = ~np.isnan(y)
    centred = exog[seen] - exog[seen].mean(axis=0)
    scales = np.linalg.norm(centred, axis=0)
    scales[scales == 0] = 1.0
    return np.linalg.lstsq(centred / scales, y[seen] - y[seen].mean())[0] / scales


def _autocorrelation(y: Array) -> float:
    centred = y - y.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred or 1.0))
