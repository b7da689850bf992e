"""The least squares regression for each pattern of rows and gaps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.windowed.moments import (
    CHUNK_PATHS,
    LeastSquaresFit,
    Moments,
    Span,
    affordable_rows,
    pooled_times,
)
from sksignal._algorithms.xmc.windowed.windows import (
    EMPTY,
    Window,
    WindowPatterns,
    group_rows,
)
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers

#: This takes the place of a time, for a regression that is pooled over the steady
#: state.
POOLED = -1
#: To span a gap, paths may be up to this many times as long as the fitted ones. This
#: bounds the memory that one long gap can take.
_MAX_STRETCH = 64
#: Patterns with different gaps share the moments of one span of consecutive rows. That
#: span has at most this many cells (a matrix of 20 MB), and is no longer than this many
#: windows plus a few spare rows.
_MAX_SHARED_CELLS = 1600
_MAX_SHARED_WINDOWS = 4
_SPARE_SHARED_ROWS = 16
#: A rare pattern, as inside a long gap, serves few estimates and gets this many times
#: fewer rows.
_RARE_DIVISOR = 20
#: A series with many patterns of gaps must not fill the memory with fits or moments.
_MAX_CACHED_BYTES = 2e8
#: Accumulating moments holds about this many copies of a chunk and of the matrix.
_WORKING_COPIES = 3
#: The quantiles of the errors are taken from as many rows as hold this many covariate
#: values. The limits on the rows keep the tails well estimated and the sorting cheap.
_ERROR_VALUES = 5e6
_MIN_ERROR_ROWS, _MAX_ERROR_ROWS = 20_000, 100_000
#: Standardised errors below this are float32 rounding, and have no shape to test.
_ROUNDING = 1e-7
#: Errors pass as Gaussian if the Jarque-Bera statistic, which is chi-squared with 2
#: degrees of freedom, is below a limit that chance almost never reaches. The limit
#: grows with the rows, since very many rows would detect a departure too small to
#: matter.
_JARQUE_BERA_LIMIT = 30
_JARQUE_BERA_PER_ROW = 1e-3

#: The time (or POOLED), and the bytes of a pattern's ``offsets`` and of its ``seen``.
FitKey = tuple[int, bytes, bytes]


def fit_key(time: int, offsets: Array, seen: Array) -> FitKey:
    """Return what identifies the regression for one pattern."""
    return time, offsets.astype(np.int64, copy=False).tobytes(), seen.tobytes()


class _Location(NamedTuple):
    """The paths and the span that hold a pattern, and its cells within that span."""

    paths: PathArrays
    span: Span
    cells: Array


@dataclass
class LinearRegressions:
    """Equation 4 over linear functions, solved for each pattern that is asked for.

    Attributes
    ----------
    of : {"states", "observations", "pairs"}
        The responses.
    steady_state : int or None
        The row from which regressions are pooled over time.
    """

    data: TrainingSet
    window: Window
    of: str
    steady_state: int | None
    fits: Cache[FitKey, LeastSquaresFit] = field(
        default_factory=partial(Cache, max_bytes=_MAX_CACHED_BYTES)
    )
    _moments: Cache[tuple[int, Span, range], Moments] = field(
        default_factory=partial(Cache, transient=True, max_bytes=_MAX_CACHED_BYTES)
    )

    def prepare(self, workers: Workers) -> None:
        """Fit the regressions that a series without gaps needs."""
        n_steps = n_times = self.data.n_steps
        if self.steady_state is not None:
            n_times = min(self.steady_state + 1, n_steps)
        patterns = WindowPatterns.without_gaps(
            self.window, np.arange(n_times), n_steps, self.data.n_observations
        )
        tasks = [(patterns, i) for i in range(n_times)]
        # In this process: each is a few products, on moments that the others share.
        serial = Workers(n_jobs=1, verbose=workers.verbose)
        list(serial.map(self.fit, tasks, n_times, "Regressing"))

    def fit(self, patterns: WindowPatterns, i: int) -> LeastSquaresFit:
        """Return the regression for the ``i``-th pattern, on its cells that are seen."""

        def regress() -> LeastSquaresFit:
            paths, span, cells = self._locate(patterns, i)
            moments = self.moments(paths, span, paths.training)
            return moments.regress(cells, self.data.n_responses(self.of))

        key = fit_key(self._time(patterns, i), patterns.offsets[i], patterns.seen[i])
        return self.fits.get(key, regress)

    def moments(self, paths: PathArrays, span: Span, numbers: range) -> Moments:
        """Return the moments of a span, over the paths whose indices are ``numbers``."""

        def accumulate() -> Moments:
            width = len(span.offsets) * self.data.n_observations
            n_values = _WORKING_COPIES * width * (width + CHUNK_PATHS)
            check_memory(8.0 * n_values, "Least squares", "Lower window.")
            return Moments.of(span.gather(paths, self.of, numbers))

        return self._moments.get((paths.n_steps, span, numbers), accumulate)

    def predict(
        self, patterns: WindowPatterns, values: Array, request: Request
    ) -> Result:
        """Return estimates (n_series, n, k) from the windows (n_series, n, size, p)."""
        shape = (*values.shape[:2], self.data.n_responses(self.of))
        mean = np.empty(shape)
        std = np.empty(shape) if request.spread else None
        quantiles = np.empty((*shape, len(request.levels))) if request.levels else None
        covariance = np.empty((*shape, shape[2])) if request.covariance else None
        for rows, fit, fitted in self.by_fit(patterns, values):
            mean[:, rows] = fitted
            if covariance is not None:
                covariance[:, rows] = (fit.cov + fit.cov.T) / 2
            if std is not None:
                std[:, rows] = fit.std
            if quantiles is not None:
                errors = self._errors(patterns, rows[0])
                shifts = np.quantile(errors, request.levels, axis=0).T
                quantiles[:, rows] = fitted[..., None] + shifts
        return Result(mean, std, quantiles, covariance=covariance)

    def by_fit(
        self, patterns: WindowPatterns, values: Array
    ) -> Iterator[tuple[Array, LeastSquaresFit, Array]]:
        """Yield each set of rows that share a regression, with it and its fitted values."""
        for rows in group_rows(self._times(patterns), patterns.offsets, patterns.seen):
            fit = self.fit(patterns, rows[0])
            seen = patterns.seen[rows[0]].ravel()
            X = values[:, rows].reshape(len(values), len(rows), -1)
            yield rows, fit, fit.predict(X if seen.all() else X[..., seen])

    def has_gaussian_errors(self) -> bool:
        """Test the skewness and kurtosis of the errors at the last time."""
        n_steps = self.data.n_steps
        last = WindowPatterns.without_gaps(
            self.window, np.array([n_steps - 1]), n_steps, self.data.n_observations
        )
        errors = self._errors(last, 0)
        z = errors[:, errors.std(axis=0) > _ROUNDING]
        z = (z - z.mean(axis=0)) / z.std(axis=0)
        skewness = (z**3).mean(axis=0)
        excess_kurtosis = (z**4).mean(axis=0) - 3
        jarque_bera = len(z) * (skewness**2 / 6 + excess_kurtosis**2 / 24)
        limit = _JARQUE_BERA_LIMIT + _JARQUE_BERA_PER_ROW * len(z)
        return bool((jarque_bera < limit).all())

    def _errors(self, patterns: WindowPatterns, i: int) -> Array:
        """Return the errors of the ``i``-th pattern's regression on training paths."""
        paths, span, cells = self._locate(patterns, i)
        fit = self.fit(patterns, i)
        affordable = _ERROR_VALUES / (len(cells) + 1)
        n_rows = int(np.clip(affordable, _MIN_ERROR_ROWS, _MAX_ERROR_ROWS))
        n_times = math.ceil(n_rows / len(paths.training))
        span = span._replace(times=span.times[:n_times])
        chunks = span.gather(paths, self.of, paths.training[:n_rows])
        return np.concatenate(
            [y - X[:, cells] @ fit.slopes - fit.intercept for X, y in chunks]
        )

    def _times(self, patterns: WindowPatterns) -> Array:
        """Return the time at which each pattern is fitted, or POOLED."""
        if self.steady_state is None:
            return patterns.t
        is_full = patterns.offsets[:, 0] != EMPTY
        is_steady = is_full & (patterns.t >= self.steady_state)
        latest = _MAX_STRETCH * self.data.n_steps - 1
        return np.where(is_steady, POOLED, np.minimum(patterns.t, latest))

    def _time(self, patterns: WindowPatterns, i: int) -> int:
        return int(self._times(patterns.take(slice(i, i + 1)))[0])

    def _locate(self, patterns: WindowPatterns, i: int) -> _Location:
        """Find where in the paths the ``i``-th pattern is fitted."""
        data = self.data
        n_columns = data.n_observations
        filled = patterns.offsets[i] != EMPTY
        reach = _MAX_STRETCH * data.n_steps // 2
        offsets = _within_reach(patterns.offsets[i][filled], reach, data)
        back = -int(offsets.min(initial=0))
        ahead = int(offsets.max(initial=1 if self.of == "pairs" else 0))
        time = self._time(patterns, i)
        if time != POOLED:
            time = max(time, back)
        paths = data.paths(max(time, back) + ahead + 1)

        if shared := self._shared_extent(time, back, ahead, paths.n_steps):
            back, ahead = shared
            rows = np.arange(-back, ahead + 1)
        else:
            rows = offsets
        n_rows = affordable_rows(len(rows) * n_columns)
        if not shared and not np.array_equal(patterns.offsets[i], self.window.usual):
            n_rows /= _RARE_DIVISOR
        times = pooled_times(paths, back, ahead, n_rows) if time == POOLED else (time,)
        first_cells = np.searchsorted(rows, offsets)[:, None] * n_columns
        cells = (first_cells + np.arange(n_columns))[patterns.seen[i][filled]]
        return _Location(paths, Span(times, tuple(rows.tolist())), cells)

    def _shared_extent(
        self, time: int, back: int, ahead: int, n_steps: int
    ) -> tuple[int, int] | None:
        """Return how far back and ahead the shared span reaches, or None if it is too wide.

        The pattern's own reach is rounded up to whole windows, so that patterns with
        different gaps get the same span.
        """
        size = self.window.size

        def rounded(reach: int) -> int:
            whole_windows = math.ceil(reach / size) * size
            return min(whole_windows, n_steps - 1) if reach > 1 else reach

        back, ahead = rounded(back), rounded(ahead)
        if time != POOLED:
            back = min(back, time)
            ahead = min(ahead, n_steps - 1 - time)
        n_rows = back + ahead + 1
        most_rows = min(n_steps, _MAX_SHARED_WINDOWS * size + _SPARE_SHARED_ROWS)
        if n_rows > most_rows or n_rows * self.data.n_observations > _MAX_SHARED_CELLS:
            return None
        return back, ahead


def check_reach(distance: int, reach: int, data: TrainingSet) -> None:
    """Refuse to estimate a nonstationary state from rows over ``reach`` away."""
    if data.time_invariant and data.traits.nonstationary and distance > reach:
        raise ValueError(
            f"A gap or forecast of {distance} rows is too long for paths of "
            f"n_steps={data.n_steps}. Raise n_steps or, for least squares, window."
        )


def _within_reach(offsets: Array, reach: int, data: TrainingSet) -> Array:
    """Return a pattern's offsets, with those beyond ``reach`` rows moved in to it.

    A stationary process is almost independent of rows that far away, so their exact
    distance does not matter.
    """
    if not data.time_invariant or np.abs(offsets).max(initial=0) <= reach:
        return offsets
    check_reach(np.abs(offsets).min(), reach, data)
    rank = np.arange(len(offsets))  # Keeps the rows distinct and in order.
    return offsets.clip(rank - reach, rank + reach - len(offsets))
