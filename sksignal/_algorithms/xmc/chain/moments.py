"""From probabilities of cells or bins to means, deviations and quantiles."""

from typing import NamedTuple

import numpy as np

from sksignal._utils.jit import jit
from sksignal._utils.typing import Array

#: A variance below this share of the mean square is rounding: the bin has one value.
_ROUNDING = 1e-10
#: Equal masses at the mean and at sqrt(3/2) deviations either side have a bin's moments.
_POINTS = np.array([-1, 0, 1])
_POINT_VARIANCE = 1.5


class BinMoments(NamedTuple):
    """The mean and variance of some quantities within each bin, each (n_bins, k)."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, bins: Array, values: Array, n_bins: int) -> "BinMoments":
        """Average ``values`` (n, k) by their ``bins`` (n,)."""
        bins = bins.astype(np.intp)
        counts = np.bincount(bins, minlength=n_bins)[:, None].clip(1)

        def moment(power: int) -> Array:
            sums = [
                np.bincount(bins, column.astype(float) ** power, n_bins)
                for column in values.T
            ]
            return np.column_stack(sums) / counts

        mean, square = moment(1), moment(2)
        variance = square - mean**2
        return cls(mean, np.where(variance > _ROUNDING * square, variance, 0.0))

    def std(self, p: Array, mean: Array) -> Array:
        """Return the standard deviations under the probabilities ``p`` (n, n_bins)."""
        return np.sqrt((p @ (self.variance + self.mean**2) - mean**2).clip(0))

    def quantiles(self, p: Array, levels: tuple[float, ...]) -> Array:
        """Return quantiles (n, k, n_levels). Three points stand for each bin."""
        result = np.empty((len(p), self.mean.shape[1], len(levels)))
        for j in range(self.mean.shape[1]):
            variance = self.variance[:, j]
            reach = np.sqrt(_POINT_VARIANCE * variance)
            points = (self.mean[:, j, None] + reach[:, None] * _POINTS).ravel()
            order = points.argsort(kind="stable")
            bins = order // len(_POINTS)
            result[:, j] = _quantiles(
                p, bins, points[order], variance[bins] == 0, np.array(levels)
            )
        return result


@jit
def _quantiles(
    p: Array, bins: Array, points: Array, discrete: Array, levels: Array
) -> Array:
    """Invert the distribution function of sorted points, each with its bin's mass.

    Unless it is discrete, a point's mass is spread halfway to its neighbours.
    """
    result = np.empty((len(p), len(levels)))
    cumulative = np.empty(len(points))
    for i in range(len(p)):
        total = 0.0
        for k in range(len(points)):
            total += p[i, bins[k]]
            cumulative[k] = total
        for j in range(len(levels)):
            k = min(np.searchsorted(cumulative, levels[j] * total), len(points) - 1)
            result[i, j] = points[k]
            if not discrete[k]:
                share = 0.5 - (cumulative[k] - levels[j] * total) / p[i, bins[k]]
                other = min(k + 1, len(points) - 1) if share > 0 else max(k - 1, 0)
                result[i, j] += abs(share) * (points[other] - points[k])
    return result
