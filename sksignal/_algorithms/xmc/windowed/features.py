"""Where a window's values go among the features, and what is added to them.

A row of features holds, in this order:

1. outside the usual group, the least squares estimate for that very pattern, so that a
   learner need only learn the departures from it;
2. the window's values, latest first, with NaN for what is missing;
3. the context: the row's time and, outside the usual group, the distances to the
   nearest rows beyond the usual window.

Stored regressions were fitted to this layout, and hold for no other.
"""

import numpy as np

from sksignal._algorithms.xmc.windowed.groups import Group, Grouping, Kind
from sksignal._algorithms.xmc.windowed.least_squares import check_reach
from sksignal._algorithms.xmc.windowed.windows import EMPTY, Window, WindowPatterns
from sksignal._utils.typing import Array

#: The rows beyond the usual window that get features of their own. Further ones count
#: through the least squares estimate only, which keeps the table narrow.
_MAX_ROWS_BEYOND = 8


def layout(window: Window, group: Group, patterns: WindowPatterns) -> Array:
    """Return the slot that fills each place of the features, or -1 if none does.

    The result has shape (n_patterns, n_places). A row within the span of the usual
    window keeps the place that it would have without gaps, so that a place always means
    the same. Further places hold the nearest observed rows beyond that span.
    """
    offsets = patterns.offsets
    if group.kind == Kind.USUAL:
        return np.broadcast_to(np.arange(window.size), offsets.shape)
    first, last = window.usual[[0, -1]]
    within = np.full(offsets.shape, -1)
    pattern, slot = np.nonzero((offsets >= first) & (offsets <= last))
    within[pattern, offsets[pattern, slot] - first] = slot

    beyond = np.arange(min(window.size, _MAX_ROWS_BEYOND))
    before = (offsets < first).sum(axis=1, keepdims=True) - 1 - beyond
    parts = [before[:, ::-1].clip(-1), within]
    if window.lead > last:
        after = (offsets <= last).sum(axis=1, keepdims=True) + beyond
        parts.insert(0, np.where(after < window.size, after, -1))
    slots = np.hstack(parts)
    return np.where(np.take_along_axis(offsets, slots, axis=1) == EMPTY, -1, slots)


def context(grouping: Grouping, group: Group, patterns: WindowPatterns) -> Array:
    """Return the features (n_patterns, k) that describe each pattern itself.

    They are an indicator for each of the group's times. Outside the usual group they
    also hold the distances to the nearest rows beyond the usual window and, if the
    group is pooled, the time up to the steady state.
    """
    data = grouping.data
    offsets = patterns.offsets
    parts = [np.empty((len(offsets), 0))]
    if len(group.times) > 1:
        parts.append(patterns.t[:, None] == np.array(group.times))
    if group.kind != Kind.USUAL:
        first, last = grouping.window.usual[[0, -1]]
        before = np.where(offsets < first, offsets, EMPTY).max(axis=1)
        after = np.where(offsets > last, offsets, -EMPTY).min(axis=1)
        distances = np.column_stack([before, after]).clip(-data.n_steps, data.n_steps)
        parts.append(np.arcsinh(distances))
        if not group.times:
            nearest = np.abs(offsets).min(axis=1)
            furthest = nearest[(offsets != EMPTY).any(axis=1)].max(initial=0)
            check_reach(furthest, data.n_steps, data)
            age = np.minimum(patterns.t, grouping.steady_state or 0)
            parts.append(np.log1p(age)[:, None])
    return np.hstack(parts).astype(np.float32)
