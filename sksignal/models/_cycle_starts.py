"""A rough fit of a cycle to the periodogram, beside a trend and noise.

The periodogram ``I`` is about exponential around the spectrum ``S``, which is a sum of
known shapes times variances. So Whittle's likelihood is::

    log L = -sum(log S + I / S)

Its maximum over the variances is found for a grid of periods and dampings at once. See
Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter".
"""

from typing import NamedTuple

import numpy as np

from sksignal._utils.typing import Array

#: Periods are tried at ratios of about this, from just over the shortest possible to
#: half of the series. A peak at the lowest damping is wider than such a step.
_PERIOD_RATIO = 1.15
_SHORTEST_PERIOD = 2.2
_DAMPINGS = (0.7, 0.9, 0.97)
#: A sharp peak would slip through the grid, so the periodogram's highest are tried too.
_N_PEAKS = 3
#: This many updates of the variances are enough to rank the cycles.
_N_UPDATES = 25
#: A longer periodogram is averaged down to about this many bands.
_N_BANDS = 256


class Periodogram(NamedTuple):
    """The mean ``power`` of a series in bands of ``counts`` frequencies, at ``angles``."""

    angles: Array
    power: Array
    counts: Array


class CycleFit(NamedTuple):
    """The cycle that fits best.

    ``shape`` is its spectrum at unit variance. ``variances`` has an entry for each of the
    other shapes, and the cycle's own last.
    """

    period: float
    damping: float
    shape: Array
    variances: Array


def periodogram(series: Array) -> Periodogram:
    """Return the periodogram of a series of mean zero, whose gaps count as zero."""
    n_seen = (~np.isnan(series)).sum()
    power = np.abs(np.fft.rfft(np.nan_to_num(series))[1:]) ** 2 / n_seen
    angles = 2 * np.pi * np.arange(1, len(power) + 1) / len(series)
    if len(power) <= _N_BANDS:
        return Periodogram(angles, power, np.ones(len(power)))
    # The bands widen with the frequency, so that long cycles stay apart.
    edges = np.unique(np.geomspace(1, len(power) + 1, _N_BANDS).round().astype(int)) - 1
    counts = np.diff(edges)
    angles, power = (np.add.reduceat(v, edges[:-1]) / counts for v in (angles, power))
    return Periodogram(angles, power, counts.astype(float))


def fit_cycle(
    observed: Periodogram,
    others: list[Array],
    gain: Array,
    period: float | None,
    damping: float | None,
) -> CycleFit:
    """Fit a cycle beside the spectral shapes ``others``, at any values that are given.

    ``gain`` is the factor by which differencing has multiplied each spectrum.
    """
    periods = _periods_to_try(observed) if period is None else [period]
    # The peak of an undamped cycle is infinite, so the sharpest on the grid stands in.
    dampings = _DAMPINGS if damping is None else [min(damping, _DAMPINGS[-1])]
    grid = np.array([(p, d) for p in periods for d in dampings])
    shapes = np.empty((len(grid), len(others) + 1, len(gain)))
    for i, shape in enumerate(others):
        shapes[:, i] = shape
    shapes[:, -1] = gain * _cycle_spectrum(observed.angles, grid[:, :1], grid[:, 1:])

    # Each shape starts with an equal share. Every update then raises the likelihood.
    #     variance *= sum(shape I / S**2) / sum(shape / S)
    sizes = np.mean(shapes / np.median(observed.power), axis=2)
    variances = 1 / sizes / shapes.shape[1]
    weighted = shapes * observed.counts
    for _ in range(_N_UPDATES):
        precision = 1 / (variances[:, None] @ shapes).swapaxes(1, 2)
        excess = weighted @ (observed.power[:, None] * precision**2)
        variances *= (excess / (weighted @ precision))[..., 0]
    spectra = (variances[:, None] @ shapes)[:, 0]
    best = np.argmin((np.log(spectra) + observed.power / spectra) @ observed.counts)
    return CycleFit(grid[best, 0], grid[best, 1], shapes[best, -1], variances[best])


def _periods_to_try(observed: Periodogram) -> Array:
    """Return a geometric grid of periods, and those of the highest peaks."""
    longest = max(np.pi / observed.angles[0], _SHORTEST_PERIOD)
    n_steps = int(np.log(longest / _SHORTEST_PERIOD) / np.log(_PERIOD_RATIO))
    grid = np.geomspace(_SHORTEST_PERIOD, longest, n_steps + 1)
    peaks = 2 * np.pi / observed.angles[np.argsort(observed.power)[-_N_PEAKS:]]
    return np.concatenate([grid, peaks.clip(_SHORTEST_PERIOD, longest)])


def _cycle_spectrum(angles: Array, period: Array, damping: Array) -> Array:
    """Return the spectrum of a cycle with unit noise: the mean of two shifted AR(1)s."""
    turn = 2 * np.pi / period
    below = 1 + damping**2 - 2 * damping * np.cos(angles - turn)
    above = 1 + damping**2 - 2 * damping * np.cos(angles + turn)
    return (1 / below + 1 / above) / 2
