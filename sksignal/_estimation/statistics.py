"""The default statistics of simulated moments. All are bounded or logarithmic."""

from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale
from sksignal.models._moments import observed_columns

_LAG_EDGES = (1, 2, 3, 5, 10, 20, 40, 80, 160)


def _bounded(z: Array) -> Array:
    return z / np.sqrt(1 + z * z / 4)


def _soft_step(z: Array) -> Array:
    return z / np.sqrt(1 + z * z)


def _mean(values: Array) -> Array:
    seen = ~np.isnan(values)
    return np.where(seen, values, 0.0).sum(axis=-1) / seen.sum(axis=-1).clip(1)


def _autocovariances(values: Array, edges: list[int]) -> list[Array]:
    """Return the covariances averaged over each span of lags."""
    centred = np.nan_to_num(values - _mean(values)[:, None])
    sums = np.pad(centred.cumsum(axis=1), ((0, 0), (max(edges), 0)))
    n, pad = centred.shape[1], max(edges)
    return [
        (
            centred * (sums[:, pad - a : pad - a + n] - sums[:, pad - b : pad - b + n])
        ).mean(axis=1)
        / (b - a)
        for a, b in pairwise(edges)
    ]


class DefaultStatistics:
    """Describes each column's law, memory, changes and tails, in the data's own units."""

    def __init__(self, values: Array) -> None:
        columns = observed_columns(values)
        self.scales = [np.ravel(robust_scale(c[:, None])) for c in columns]
        self.changes = [
            robust_scale(np.diff(c, prepend=c[0])[:, None])[1][0] for c in columns
        ]
        self.cuts = [np.quantile(c, [0.03, 0.15, 0.5, 0.85, 0.97]) for c in columns]

    def __call__(self, y: Array) -> Array:
        """Return the statistics (n_paths, n_statistics) of ``y`` (n_paths, n, p)."""
        edges = [lag for lag in _LAG_EDGES if lag <= max(y.shape[1] // 8, 2)]
        found, levels, sizes = [], [], []
        for j, (centre, spread) in enumerate(self.scales):
            z = ((y[..., j] - centre) / spread).clip(-1e30, 1e30)
            level, size = _bounded(z), np.log(z * z + 0.2)
            change = _bounded(
                np.diff(z, axis=1, prepend=np.nan) * (spread / self.changes[j])
            )
            # Beside the recent size, a large value is a heavy tail and not high volatility.
            recent = lfilter([0.1], [1, -0.9], np.nan_to_num(size), axis=1)
            sudden = z[:, 1:] * np.exp(-recent[:, :-1] / 2)
            found += [
                _mean(_soft_step(3 * (z - (cut - centre) / spread)))
                for cut in self.cuts[j]
            ]
            found += [
                _mean(size),
                _mean(size**2),
                _mean(change**2),
                _mean(np.log1p(z * z * 25)),
            ]
            found += [_mean(_soft_step(side * sudden - 4)) for side in (-1, 1)]
            found += _autocovariances(level, edges[:5]) + _autocovariances(size, edges)
            found += _autocovariances(change, edges[:3])
            levels.append(level)
            sizes.append(size)
        for forms in (levels, sizes):
            found += [_mean(a * b) for a, b in pairwise(forms)]
        return np.column_stack(found)
