"""Random patterns of gaps, on which one regression is trained to serve them all.

They do not depend on the data, so a later gap cannot change an earlier estimate. The
chances here only share out the training rows among the kinds of gaps met in practice.
"""

import numpy as np

from sksignal._algorithms.xmc.windowed.windows import Window, WindowPatterns
from sksignal._utils.typing import Array

_KINDS = ("cells", "rows", "mixed frequencies", "outage")
#: A pattern's share of missing values is one of these rates, times a factor that is
#: uniform between these limits.
_RATES = (0.03, 0.1, 0.3, 0.6)
_RATE_FACTORS = (0.5, 1.5)
#: The periods, in rows, of columns at mixed frequencies. Common ones are listed again.
_PERIODS = (1, 1, 1, 2, 3, 3, 4, 5, 7, 12)
#: Their least common multiple, so that every alignment of the columns can occur.
_CYCLE = 420
#: The chance that an outage includes a given column.
_OUTAGE_CHANCE = 0.5
#: Every forecast is a run of empty rows, so such runs are common. Most come with no
#: other gap, and most end at the window's last row, as a forecast's do.
_RUN_CHANCE = 0.4
_ONLY_RUN_CHANCE = 0.6
_EARLIER_RUN_CHANCE = 0.4
#: The chance that a smoother's series ends within the window.
_END_CHANCE = 0.2


def _random_gaps(rng: np.random.Generator, n_steps: int, n_columns: int) -> Array:
    """Draw a mask (n_steps, n_columns) of the cells that are observed."""
    rate = rng.choice(_RATES) * rng.uniform(*_RATE_FACTORS)
    seen = np.ones((n_steps, n_columns), dtype=bool)
    kind = _KINDS[rng.integers(len(_KINDS))]
    if kind == "cells":
        seen = rng.random(seen.shape) > rate
    elif kind == "rows":
        seen[rng.random(n_steps) < rate] = False
    elif kind == "mixed frequencies":
        periods = rng.choice(_PERIODS, n_columns)
        seen = (np.arange(n_steps)[:, None] + rng.integers(_CYCLE)) % periods == 0
    else:
        # An outage may begin before the series does, or outlast it.
        ends = rng.integers(-n_steps // 2, n_steps + n_steps // 2, 2)
        start, stop = np.sort(ends).clip(0)
        seen[start:stop, rng.random(n_columns) < _OUTAGE_CHANCE] = False
    return seen


def _add_empty_run(
    seen: Array, window: Window, t: int, rng: np.random.Generator
) -> None:
    """Blank a run of rows near ``t``, whose length is uniform on a log scale."""
    if rng.random() < _ONLY_RUN_CHANCE:
        seen[:] = True
    stop = t + 1 + window.usual[-1]
    shift = rng.integers(window.size)
    if rng.random() < _EARLIER_RUN_CHANCE:
        stop -= shift
    length = int(len(seen) ** rng.random())
    seen[max(stop - length, 0) : max(stop, 0)] = False


def random_patterns(
    window: Window, times: Array, n_steps: int, n_columns: int, rng: np.random.Generator
) -> WindowPatterns:
    """Draw one pattern with gaps for each of ``times``."""
    patterns = []
    for t in times:
        seen = _random_gaps(rng, n_steps, n_columns)
        if rng.random() < _RUN_CHANCE:
            _add_empty_run(seen, window, t, rng)
        if window.lead > 0 and rng.random() < _END_CHANCE:
            seen[t + 1 + rng.integers(window.size) :] = False
        observed = np.flatnonzero(seen.any(axis=1))
        patterns.append(
            WindowPatterns.of(window, seen[observed], observed, np.array([t]), n_steps)
        )
    return WindowPatterns.joined(patterns)
