"""Which observed rows each regression sees: the covariate set C_t."""

from typing import NamedTuple

import numpy as np

from sksignal._utils.typing import Array

#: The offset of a slot that no row fills.
EMPTY = -(2**40)
#: The lead of a smoother, which sees every later row.
UNLIMITED = 2**40


class Window(NamedTuple):
    """The ``size`` observed rows nearest to ``t`` among those up to ``t + lead``.

    For a filter the lead is 0 and, without gaps, this is equation 5 of the filter
    paper: C_t = y_{s:t} with s = max(t - W + 1, 1). A forecast has a negative lead,
    and a smoother (appendix A) a positive one.
    """

    size: int
    lead: int

    @property
    def usual(self) -> Array:
        """The offsets from ``t`` where there are no gaps and no end is near."""
        last = min(self.size - 1 - self.size // 2, self.lead)
        return np.arange(last - self.size + 1, last + 1)

    @property
    def back(self) -> int:
        """How far the usual window looks back, which is the first row that fills it."""
        return max(-int(self.usual[0]), 0)

    @property
    def ahead(self) -> int:
        """How far the usual window looks ahead."""
        return max(int(self.usual[-1]), 0)

    def slots(self, observed: Array, t: Array) -> Array:
        """Return the window at each ``t``, as indices into the sorted ``observed``.

        The result has shape (len(t), size). Empty slots come first, and hold -1.
        """
        limit = np.searchsorted(observed, t + self.lead, side="right")
        first = np.maximum(np.searchsorted(observed, t) - self.size // 2, 0)
        stop = np.minimum(first + self.size, limit)
        return np.maximum(stop[:, None] + np.arange(-self.size, 0), -1)

    def gapless_offsets(self, t: Array, end: int | Array) -> Array:
        """Return the offsets (len(t), size) in a series of ``end`` rows without gaps."""
        stop = np.maximum(t - self.size // 2, 0) + self.size
        stop = np.minimum(stop, np.minimum(t + self.lead + 1, end))
        rows = stop[:, None] + np.arange(-self.size, 0)
        return np.where(rows < 0, EMPTY, rows - t[:, None])


class WindowPatterns(NamedTuple):
    """Which cells of a series the estimates at several rows see, without the values.

    Attributes
    ----------
    t : ndarray of shape (n,)
        The positions of the rows that are estimated.
    offsets : ndarray of shape (n, size)
        The positions of each window's rows minus ``t``, or ``EMPTY``.
    seen : ndarray of shape (n, size, n_observations)
        Which cells of those rows are observed.
    gapless : ndarray of shape (n,)
        Whether the pattern is the one that a series without gaps would give.
    """

    t: Array
    offsets: Array
    seen: Array
    gapless: Array

    @classmethod
    def of(
        cls, window: Window, seen: Array, observed: Array, t: Array, end: int
    ) -> "WindowPatterns":
        """Return the patterns at the rows ``t`` of a series of ``end`` rows.

        ``observed`` holds the positions of the rows that have any observed cell, and
        ``seen`` (len(observed), p) flags those cells.
        """
        slots = window.slots(observed, t)
        # An empty slot is -1, and so points at the padding after the last row.
        positions = np.append(observed, 0)[slots]
        cells = np.vstack([seen, np.zeros(seen.shape[1], dtype=bool)])[slots]
        offsets = np.where(slots < 0, EMPTY, positions - t[:, None])
        no_missing_cell = (cells.all(axis=2) | (slots < 0)).all(axis=1)
        no_missing_row = (offsets == window.gapless_offsets(t, end)).all(axis=1)
        return cls(t, offsets, cells, no_missing_cell & no_missing_row)

    @classmethod
    def without_gaps(
        cls, window: Window, t: Array, end: int | Array, n_columns: int
    ) -> "WindowPatterns":
        """Return the patterns at the rows ``t`` of a complete series of ``end`` rows."""
        offsets = window.gapless_offsets(t, end)
        seen = np.repeat((offsets != EMPTY)[..., None], n_columns, axis=2)
        return cls(t, offsets, seen, np.ones(len(t), dtype=bool))

    @classmethod
    def joined(cls, parts: "list[WindowPatterns]") -> "WindowPatterns":
        """Concatenate patterns."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array | slice) -> "WindowPatterns":
        """Return some of the patterns."""
        return WindowPatterns(*(array[rows] for array in self))


def group_rows(*columns: Array) -> list[Array]:
    """Group the rows that agree in all of ``columns``, and return each group's indices."""
    n = len(columns[0])
    table = np.hstack(
        [np.ascontiguousarray(c).reshape(n, -1).view(np.uint8) for c in columns]
    )
    # Neighbours mostly agree, so only the first row of each run is sorted.
    heads = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    keys = table[heads].view(f"V{table.shape[1]}").ravel()
    _, head_labels = np.unique(keys, return_inverse=True)
    labels = np.repeat(head_labels, np.diff(heads, append=n))
    return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])
