"""The filtered means of many short series of a small model, each with gaps of its own.

Such series cannot share a covariance, and filtering them one by one would spend most of
the time in Python. Their diffuse first rows have few patterns of gaps, so those are
filtered in groups. The rest of each series then takes one call of the small kernel.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from sksignal._algorithms.kalman.cells import as_cells
from sksignal._algorithms.kalman.filtering import Wanted, kalman_filter
from sksignal._algorithms.kalman.recursion import NO_TRACE, Trace
from sksignal._algorithms.kalman.small import run_small, suits_small_kernel
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._core.rows import Rows
from sksignal._utils.typing import Array

#: A diffuse start takes this many rows at a time. They have few patterns of gaps, and
#: mostly suffice for a small model. The number doubles for the series that need more.
_FIRST_ROWS = 4


def filter_each(
    system: System, series: Sequence[tuple[State, Rows]]
) -> list[Array] | None:
    """Return each series' means (n, m), or None if this way does not suit them.

    The matrices of ``system`` must be the same at all rows.
    """
    lengths = [len(rows) for _, rows in series]
    if max(lengths) > system.rows_per_call(1):
        return None
    cells = as_cells(system, np.vstack([rows.values for _, rows in series])[..., None])
    if not suits_small_kernel(cells, NO_TRACE):
        return None
    trace = Trace.allocate(cells, 1)
    bounds = list(pairwise([0, *np.cumsum(lengths).tolist()]))
    means = [trace.means[first:stop, :, 0] for first, stop in bounds]
    starts = _past_diffuse_rows(system, series, means)
    for (first, stop), (_, rows), (state, n_done) in zip(
        bounds, series, starts, strict=True
    ):
        if first + n_done < stop:
            rest = slice(first + n_done, stop)
            mean, cov = state.mean.copy(), state.cov.copy()
            own = Trace(trace.means[rest])
            run_small(system, cells.during(rest), rows.start + n_done, mean, cov, own)
    return means


def _past_diffuse_rows(
    system: System, series: Sequence[tuple[State, Rows]], means: list[Array]
) -> list[tuple[State, int]]:
    """Filter each series until its state is no longer diffuse, and fill in its ``means``.

    Return each series' state at that point, with the number of rows that were filtered.
    """
    starts = [(state, 0) for state, _ in series]
    waiting = [i for i, (state, _) in enumerate(series) if state.diffuse is not None]
    n_rows = _FIRST_ROWS
    while waiting:
        groups: dict[tuple[int, int, bytes], list[int]] = {}
        for i in waiting:
            state, rows = series[i]
            key = id(state), rows.start, np.isnan(rows.values[:n_rows]).tobytes()
            groups.setdefault(key, []).append(i)
        waiting = []
        for members in groups.values():
            state, rows = series[members[0]]
            values = np.stack([series[i][1].values[:n_rows] for i in members], axis=2)
            filtered = kalman_filter(system, state, values, rows.start, Wanted())
            end = filtered.end
            n_done = len(values)
            for lane, i in enumerate(members):
                means[i][:n_done] = filtered.moments.means[..., lane]
                starts[i] = State(end.mean[:, lane : lane + 1], end.cov), n_done
                if end.diffuse is not None and n_done < len(means[i]):
                    waiting.append(i)
        n_rows *= 2
    return starts
