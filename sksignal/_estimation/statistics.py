"""The default statistics of simulated moments.

A model that can only be simulated may have no finite moments, as under stable noise. So
each statistic is the mean of a bounded or logarithmic function of the data.

The constants choose what is looked at. Any values give a consistent estimate, so long as
the statistics tell the parameters apart: they bear on its efficiency.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale
from sksignal.models._moments import observed_columns

#: Where the distribution function is matched: the centre, the shoulders and the tails.
_QUANTILE_LEVELS = (0.03, 0.15, 0.5, 0.85, 0.97)
#: The indicator of lying above a quantile is smoothed over a third of the spread, to
#: give it a derivative.
_STEP_SHARPNESS = 3.0
#: Soft clipping leaves standardised values well below this size nearly unchanged, and
#: keeps all below it.
_SOFT_LIMIT = 2.0
#: Keeps the square of a standardised value far from overflow.
_HARD_LIMIT = 1e30
#: Added to a square, so that a value near zero is no outlier of its logarithm.
_SQUARE_OFFSET = 0.2
#: A second log square resolves values down to a fifth of the spread.
_FINE_SQUARE_FACTOR = 25.0
#: Recent volatility is an exponentially weighted mean over about ten rows.
_RECENT_WEIGHT = 0.1
#: A Gaussian value is hardly ever this many times its recent size.
_OUTLIER_SIZE = 4.0
#: Autocovariances are averaged between these lags. The spans double, so that a few
#: statistics see both short and long memory.
_LAG_EDGES = (1, 2, 3, 5, 10, 20, 40, 80, 160)
#: A lag is used only if the series is this many times as long.
_ROWS_PER_LAG = 8
#: Volatility has the longest memory and takes every span; levels and changes take fewer.
_LEVEL_SPANS = 4
_CHANGE_SPANS = 2


class _ColumnScale(NamedTuple):
    """Robust measures of one observed column, which standardise every simulated one."""

    centre: float
    spread: float
    change_spread: float
    quantiles: Array

    @classmethod
    def of(cls, column: Array) -> "_ColumnScale":
        centre, spread = np.ravel(robust_scale(column[:, None]))
        changes = np.diff(column, prepend=column[0])
        _, change_spread = np.ravel(robust_scale(changes[:, None]))
        return cls(centre, spread, change_spread, np.quantile(column, _QUANTILE_LEVELS))


class DefaultStatistics:
    """Describes each column's law, tails and memory, and its dependence on the next.

    Parameters
    ----------
    values : ndarray of shape (n_rows, n_columns)
        The data, whose scale makes the statistics free of units.
    """

    def __init__(self, values: Array) -> None:
        self.scales = [_ColumnScale.of(column) for column in observed_columns(values)]

    def __call__(self, y: Array) -> Array:
        """Return the statistics (n_paths, n_statistics) of ``y`` (n_paths, n, p)."""
        longest_lag = max(y.shape[1] // _ROWS_PER_LAG, 2)
        edges = [lag for lag in _LAG_EDGES if lag <= longest_lag]
        statistics, levels, log_squares = [], [], []
        for j, scale in enumerate(self.scales):
            z = (y[..., j] - scale.centre) / scale.spread
            z = z.clip(-_HARD_LIMIT, _HARD_LIMIT)
            level = _soft_clip(z)
            log_square = np.log(z * z + _SQUARE_OFFSET)
            difference = np.diff(z, axis=1, prepend=np.nan)
            change = _soft_clip(difference * (scale.spread / scale.change_spread))

            statistics += _distribution_function(z, scale)
            statistics += [
                _mean(log_square),
                _mean(log_square**2),
                _mean(change**2),
                _mean(np.log1p(z * z * _FINE_SQUARE_FACTOR)),
            ]
            statistics += _outlier_rates(z, log_square)
            statistics += _autocovariances(level, edges[: _LEVEL_SPANS + 1])
            statistics += _autocovariances(log_square, edges)
            statistics += _autocovariances(change, edges[: _CHANGE_SPANS + 1])
            levels.append(level)
            log_squares.append(log_square)
        for columns in (levels, log_squares):
            statistics += [_mean(left * right) for left, right in pairwise(columns)]
        return np.column_stack(statistics)


def _distribution_function(z: Array, scale: _ColumnScale) -> list[Array]:
    """Return the smoothed balance of values above and below each observed quantile."""
    cuts = (scale.quantiles - scale.centre) / scale.spread
    return [_mean(_soft_sign(_STEP_SHARPNESS * (z - cut))) for cut in cuts]


def _outlier_rates(z: Array, log_square: Array) -> list[Array]:
    """Return how often a value is far below, and far above, its recent size.

    This tells a heavy tail from a spell of high volatility.
    """
    recent = lfilter(
        [_RECENT_WEIGHT], [1, _RECENT_WEIGHT - 1], np.nan_to_num(log_square), axis=1
    )
    relative = z[:, 1:] * np.exp(-recent[:, :-1] / 2)
    return [_mean(_soft_sign(side * relative - _OUTLIER_SIZE)) for side in (-1, 1)]


def _autocovariances(values: Array, edges: list[int]) -> list[Array]:
    """Return the autocovariance averaged over each span of lags, ``first <= lag < end``.

    The sum of a span's lagged values is a difference of two cumulative sums, so a long
    span costs no more than a short one.
    """
    centred = np.nan_to_num(values - _mean(values)[:, None])
    n_rows = centred.shape[1]
    padding = max(edges)
    cumulative = np.pad(centred.cumsum(axis=1), ((0, 0), (padding, 0)))

    def sum_up_to(lag: int) -> Array:
        return cumulative[:, padding - lag : padding - lag + n_rows]

    return [
        (centred * (sum_up_to(first) - sum_up_to(end))).mean(axis=1) / (end - first)
        for first, end in pairwise(edges)
    ]


def _soft_clip(z: Array) -> Array:
    return z / np.sqrt(1 + z * z / _SOFT_LIMIT**2)


def _soft_sign(z: Array) -> Array:
    return z / np.sqrt(1 + z * z)


def _mean(values: Array) -> Array:
    """Return each path's mean over its observed rows, or zero if it has none."""
    seen = ~np.isnan(values)
    return np.where(seen, values, 0.0).sum(axis=-1) / seen.sum(axis=-1).clip(1)
