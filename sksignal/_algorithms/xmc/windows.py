"""Which observed rows each regression sees."""

from typing import NamedTuple

import numpy as np

from sksignal._utils.typing import Array

#: The offset of a slot that no row fills.
EMPTY = -(2**40)
#: The lead of a smoother, which sees every later row.
UNLIMITED = 2**40


class Window(NamedTuple):
    """The ``size`` observed rows nearest to ``t`` among those up to ``t + lead``.

    This is equation 5 for a filter (lead 0), its forecasts (negative), and appendix A
    for a smoother, of Moussa, Blasques and Koopman (2025).
    """

    size: int
    lead: int

    @property
    def usual(self) -> Array:
        """The offsets where there are no gaps and no end is near."""
        last = min(self.size - 1 - self.size // 2, self.lead)
        return np.arange(last - self.size + 1, last + 1)

    def slots(self, observed: Array, t: Array) -> Array:
        """Return, for each ``t``, its places in the sorted positions ``observed``.

        The result has shape (len(t), size). Empty slots come first, and hold -1.
        """
        limit = np.searchsorted(observed, t + self.lead, side="right")
        first = np.maximum(np.searchsorted(observed, t) - self.size // 2, 0)
        stop = np.minimum(first + self.size, limit)
        return np.maximum(stop[:, None] + np.arange(-self.size, 0), -1)


class Views(NamedTuple):
    """What the regressions at several rows see of a series, apart from its values.

    Attributes
    ----------
    t : ndarray of shape (n,)
    offsets : ndarray of shape (n, size)
        The window's rows, counted from ``t``.
    seen : ndarray of shape (n, size, n_observations)
    gapless : ndarray of shape (n,)
        Whether the view is the one that a series without gaps would give.
    """

    t: Array
    offsets: Array
    seen: Array
    gapless: Array

    @classmethod
    def of(
        cls, window: Window, seen: Array, observed: Array, t: Array, end: int
    ) -> "Views":
        """Look at a series of ``end`` rows, whose ``observed`` ones have ``seen`` cells."""
        slots = window.slots(observed, t)
        offsets = np.where(slots < 0, EMPTY, np.append(observed, 0)[slots] - t[:, None])
        cells = np.vstack([seen, np.zeros(seen.shape[1], dtype=bool)])[slots]
        whole = (cells.all(axis=2) | (slots < 0)).all(axis=1)
        plain = cls.plain_offsets(window, t, end)
        return cls(t, offsets, cells, whole & (offsets == plain).all(axis=1))

    @staticmethod
    def plain_offsets(window: Window, t: Array, end: int | Array) -> Array:
        """Return the offsets in a series of ``end`` rows without gaps."""
        stop = np.maximum(t - window.size // 2, 0) + window.size
        stop = np.minimum(stop, np.minimum(t + window.lead + 1, end))
        rows = stop[:, None] + np.arange(-window.size, 0)
        return np.where(rows < 0, EMPTY, rows - t[:, None])

    @classmethod
    def plain(
        cls, window: Window, t: Array, end: int | Array, n_columns: int
    ) -> "Views":
        """Look at a series without gaps."""
        offsets = cls.plain_offsets(window, t, end)
        seen = np.repeat((offsets != EMPTY)[..., None], n_columns, axis=2)
        return cls(t, offsets, seen, np.ones(len(t), dtype=bool))

    def take(self, rows: Array | slice) -> "Views":
        """Return some of the views."""
        return Views(*(array[rows] for array in self))

    @property
    def reach(self) -> tuple[Array, Array]:
        """How far each view looks back, and how far ahead."""
        filled = np.where(self.offsets == EMPTY, 0, self.offsets)
        return -filled.min(axis=1, initial=0), filled.max(axis=1, initial=0)


def group_rows(*columns: Array) -> list[Array]:
    """Return the numbers of the rows that agree in all of ``columns``, by group."""
    n = len(columns[0])
    table = np.hstack(
        [np.ascontiguousarray(c).reshape(n, -1).view(np.uint8) for c in columns]
    )
    # Neighbours mostly agree, so only the first row of each run is sorted.
    heads = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    keys = table[heads].view(f"V{table.shape[1]}").ravel()
    labels = np.repeat(
        np.unique(keys, return_inverse=True)[1], np.diff(heads, append=n)
    )
    return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])


def random_gaps(rng: np.random.Generator, n_steps: int, n_columns: int) -> Array:
    """Draw which cells of a series are seen, from the kinds of gaps met in practice."""
    rate = rng.choice([0.03, 0.1, 0.3, 0.6]) * rng.uniform(0.5, 1.5)
    seen = np.ones((n_steps, n_columns), dtype=bool)
    kind = rng.integers(4)
    if kind == 0:
        seen = rng.random(seen.shape) > rate
    elif kind == 1:
        seen[rng.random(n_steps) < rate] = False
    elif kind == 2:  # Mixed frequencies.
        periods = rng.choice([1, 1, 1, 2, 3, 3, 4, 5, 7, 12], n_columns)
        seen = (np.arange(n_steps)[:, None] + rng.integers(420)) % periods == 0
    else:  # Some columns are out for a while.
        start, stop = np.sort(rng.integers(-n_steps // 2, 3 * n_steps // 2, 2)).clip(0)
        seen[start:stop, rng.random(n_columns) < 0.5] = False
    return seen


def gap_views(
    window: Window, times: Array, n_steps: int, n_columns: int, rng: np.random.Generator
) -> Views:
    """Draw one view with gaps for each of ``times``.

    A regression trained on these serves every pattern of gaps. They do not depend on
    the data, so that a later gap cannot change an earlier estimate.
    """
    views = []
    for t in times:
        seen = random_gaps(rng, n_steps, n_columns)
        if rng.random() < 0.4:  # A run of empty rows close by, as in a forecast.
            seen |= rng.random() < 0.6
            stop = (
                t
                + 1
                + window.usual[-1]
                - rng.integers(window.size) * (rng.random() < 0.4)
            )
            seen[max(stop - int(n_steps ** rng.random()), 0) : max(stop, 0)] = False
        if window.lead > 0 and rng.random() < 0.2:  # The series ends.
            seen[t + 1 + rng.integers(window.size) :] = False
        observed = np.flatnonzero(seen.any(axis=1))
        views.append(Views.of(window, seen[observed], observed, np.array([t]), n_steps))
    return Views(*map(np.concatenate, zip(*views, strict=True)))
