"""Counting the observations in each cell: P(bin of y_t | cell at t)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sksignal._algorithms.xmc.chain.moments import BinMoments
from sksignal._utils.typing import Array
from sksignal.learners._binning import bin_edges, find_bins

#: n values get sqrt(n) / 5 bins, so that bins and their counts grow together. The
#: limits keep some resolution for few paths, and the table small for many.
_BINS_DIVISOR = 5
_MIN_BINS, _MAX_BINS = 20, 200
#: One training path in this many is held out to choose the smoothing.
_HOLD_OUT_ONE_IN = 10
#: The amounts of smoothing that are tried, in roughly even ratios. A width is the
#: standard deviation of a Gaussian kernel, in bins. A round averages each cell with its
#: neighbours.
_WIDTHS = (0.0, 0.7, 1.5, 3.0, 6.0)
_ROUNDS = (0, 1, 3, 10, 30)
#: A kernel this narrow changes nothing, and stands for a width of 0.
_NO_WIDTH = 0.1
#: Tables by time are compared with a pooled one at this many times, to save work.
_N_TRIAL_TIMES = 7
#: A second, wide kernel spans one part in this many of the bins. It ranks the cells for
#: a bin that none of them has emitted, and its weight is too small to disturb the
#: counted probabilities.
_WIDE_DIVISOR = 20
_WIDE_WEIGHT = 2e-4
#: A still smaller floor, so that no bin is impossible in any cell.
_FLOOR = 5e-5
#: Jeffreys's prior count, for the marginal law of the bins.
_PRIOR_COUNT = np.float32(0.5)


class Emission(NamedTuple):
    """How one observed column depends on the cell.

    Attributes
    ----------
    edges : ndarray of shape (n_bins - 1,)
    table : ndarray of shape (1 or n_steps, n_bins, n_cells)
        The probability of each bin.
    moments : BinMoments
        The mean and variance of the values within each bin.
    """

    edges: Array
    table: Array
    moments: BinMoments

    @classmethod
    def of(
        cls, cells: Array, y: Array, neighbour_average: Any, time_invariant: bool
    ) -> "Emission":
        """Count the values ``y`` that each of ``cells`` emits; both are (n_steps, n_paths).

        Held-out paths decide how far to smooth and, for a model that changes with
        time, whether its observation law does.
        """
        wanted = np.clip(np.sqrt(y.size) / _BINS_DIVISOR, _MIN_BINS, _MAX_BINS)
        edges = bin_edges(y.ravel(), int(wanted))
        n_bins = len(edges) + 1
        bins = find_bins(edges, y.ravel()).reshape(y.shape)
        pairs = bins.astype(np.intp) * neighbour_average.shape[0] + cells
        counter = _Counter(pairs, n_bins, neighbour_average)

        times: list[Any] = [slice(None)]
        smoothing = counter.best_smoothing(times)
        if not time_invariant:
            spaced = np.linspace(0, len(y) - 1, _N_TRIAL_TIMES).astype(int)
            trial_times = np.unique(spaced).tolist()
            own = counter.best_smoothing(trial_times)
            if counter.gain_over_pooling(trial_times, own, smoothing) > 0:
                smoothing = own
                times = list(range(len(y)))
        tables = [counter.smoothed(counter.count(t), smoothing) for t in times]
        moments = BinMoments.of(bins.ravel(), y.reshape(-1, 1), n_bins)
        return cls(edges, np.stack(tables), moments)

    def log_widths(self, y: Array, bins: Array, count_spacing: float) -> Array:
        """Return the log width (n,) that turns a bin's probability into a density at ``y``.

        The outer bins are unbounded, and get a tail that falls like 1 / y**2. In a
        column of counts, a bin of one value is ``count_spacing`` wide.
        """
        if len(self.edges) < 2:
            return np.full(len(y), np.log(count_spacing or 1.0))
        inner = np.diff(self.edges)
        widths = np.concatenate([inner[:1], inner, inner[-1:]])[bins]
        beyond = np.maximum(self.edges[0] - y, y - self.edges[-1]).clip(0)
        if count_spacing:
            has_one_value = self.moments.variance[bins, 0] == 0
            is_that_value = np.abs(y - self.moments.mean[bins, 0]) < count_spacing / 2
            widths = np.where(has_one_value & is_that_value, count_spacing, widths)
            beyond = np.where(has_one_value & is_that_value, 0, beyond)
        return np.log(widths) + 2 * np.log1p(beyond / widths)


class _Smoothing(NamedTuple):
    """The kernel's width over bins, and the rounds of averaging over cells."""

    width: float
    rounds: int


@dataclass
class _Counter:
    """Counts and smooths tables of bins against cells.

    ``pairs`` (n_steps, n_paths) holds each row's bin * n_cells + cell.
    """

    pairs: Array
    n_bins: int
    neighbour_average: Any

    def count(self, times: Any, paths: slice = slice(None)) -> Array:
        """Return the counts (n_bins, n_cells) at one time or a slice of times."""
        size = self.n_bins * self.neighbour_average.shape[0]
        counts = np.bincount(self.pairs[times, paths].ravel(), minlength=size)
        return counts.reshape(self.n_bins, -1).astype(np.float32)

    def split(self, times: Any) -> tuple[Array, Array]:
        """Return the counts to learn from, and those held out."""
        n_held = max(self.pairs.shape[1] // _HOLD_OUT_ONE_IN, 1)
        return self.count(times, slice(n_held, None)), self.count(times, slice(n_held))

    def best_smoothing(self, times: list[Any]) -> _Smoothing:
        """Maximise the held-out likelihood over the width, then over the rounds."""
        splits = [self.split(t) for t in times]

        def score(smoothing: _Smoothing) -> float:
            return sum(
                _log_likelihood(self.smoothed(counts, smoothing), held)
                for counts, held in splits
            )

        width = max((_Smoothing(width, 1) for width in _WIDTHS), key=score).width
        return max((_Smoothing(width, rounds) for rounds in _ROUNDS), key=score)

    def gain_over_pooling(
        self, times: list[int], own: _Smoothing, pooled: _Smoothing
    ) -> float:
        """Return what a table for each time adds to the held-out log-likelihood."""
        shared = self.smoothed(self.split(slice(None))[0], pooled)
        return sum(
            _log_likelihood(self.smoothed(counts, own), held)
            - _log_likelihood(shared, held)
            for counts, held in map(self.split, times)
        )

    def smoothed(self, counts: Array, smoothing: _Smoothing) -> Array:
        """Return probabilities (n_bins, n_cells), smoothed over both, with a floor."""
        for _ in range(smoothing.rounds):
            counts = (self.neighbour_average @ counts.T).T
        identity = np.eye(self.n_bins, dtype=np.float32)
        near = gaussian_filter1d(
            identity, smoothing.width or _NO_WIDTH, mode="constant"
        )
        wide = gaussian_filter1d(identity, self.n_bins / _WIDE_DIVISOR, mode="constant")
        # Relative to the marginal law, which takes out the uneven widths of the bins.
        marginal = counts.sum(axis=1, keepdims=True) + _PRIOR_COUNT
        kernel = near / (near @ marginal) + _WIDE_WEIGHT * wide / (wide @ marginal)
        table = (kernel @ counts + _FLOOR / marginal.sum()) * marginal
        return (table / table.sum(axis=0)).astype(np.float32)


def _log_likelihood(table: Array, counts: Array) -> float:
    return float(np.sum(counts * np.log(table), dtype=float))
