"""The observed rows that windows are cut from."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.windowed.windows import Window, WindowPatterns
from sksignal._core.rows import Rows
from sksignal._utils.typing import Array

#: The windows are built this many values at a time, 32 MB, however long the series is.
_CHUNK_VALUES = 4_000_000


class RecentRows(NamedTuple):
    """The carry: the positions of the last observed rows, and their values."""

    positions: Array
    values: Array


class History(NamedTuple):
    """The observed rows, carried and new, of series that have the same gaps.

    Attributes
    ----------
    positions : ndarray of shape (n_observed,)
        The positions of the rows that have any observed cell.
    values : ndarray of shape (n_series, n_observed + 1, p)
        Their values. The last row is NaN, for empty slots to point at.
    rows : Rows
        The new rows of the first series, at which estimates are wanted.
    """

    positions: Array
    values: Array
    rows: Rows

    @classmethod
    def of(cls, series: Sequence[tuple[RecentRows | None, Rows]]) -> "History":
        """Stack series whose gaps and carried positions are the same."""
        first_carry, first_rows = series[0]
        observed = first_rows.observed
        positions = first_rows.start + np.flatnonzero(observed)
        if first_carry is not None:
            positions = np.concatenate([first_carry.positions, positions])
        blank = np.full((1, first_rows.values.shape[1]), np.nan)
        values = []
        for carry, rows in series:
            carried = [] if carry is None else [carry.values]
            values.append(np.concatenate([*carried, rows.values[observed], blank]))
        return cls(positions, np.stack(values), first_rows)

    def chunks(self, window: Window) -> Iterator[tuple[slice, WindowPatterns, Array]]:
        """Yield slices of rows, their patterns and values (n_series, n, size, p)."""
        n_series, _, n_columns = self.values.shape
        step = max(_CHUNK_VALUES // (n_series * window.size * n_columns), 1)
        seen = ~np.isnan(self.values[0, :-1])
        first, end = self.rows.start, self.rows.stop
        for start in range(0, len(self.rows), step):
            t = np.arange(first + start, min(first + start + step, end))
            patterns = WindowPatterns.of(window, seen, self.positions, t, end)
            slots = window.slots(self.positions, t)
            yield slice(start, start + step), patterns, self.values[:, slots]

    def windows(self, window: Window) -> tuple[WindowPatterns, Array]:
        """Return the patterns and values of all rows at once."""
        _, patterns, values = zip(*self.chunks(window), strict=True)
        return WindowPatterns.joined(list(patterns)), np.concatenate(values, axis=1)

    def recent(self, series: int, size: int) -> RecentRows:
        """Return the carry of one series: its last ``size`` observed rows."""
        values = self.values[series, -size - 1 : -1]
        return RecentRows(self.positions[-size:].copy(), values.copy())
