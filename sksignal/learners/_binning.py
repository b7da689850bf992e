"""Bins that are fine both where values are dense and in the tails."""

import numpy as np

from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale

#: Edges need every distinct value and the tails, so they are taken from more values
#: than the centre and the spread are. Both limits bound the cost of sorting.
_EDGE_VALUES = 400_000
_SCALE_VALUES = 40_000
#: Evenly spaced bins widen beyond about this many spreads from the centre, so that a
#: heavy tail does not take them all.
_EVEN_RANGE = 4


def _thinned(values: Array, most: int) -> Array:
    """Return at most ``most`` of the values, at an odd stride."""
    stride = len(values) // most + 1
    if stride % 2 == 0:
        stride += 1  # An even stride would see only half of a pattern that alternates.
    return values[::stride]


def bin_edges(values: Array, n_bins: int) -> Array:
    """Return the inner edges of at most about ``n_bins`` bins for ``values`` (n,).

    If there are no more distinct values than bins, each gets its own. Otherwise half of
    the edges lie at quantiles, and half are evenly spaced.
    """
    values = _thinned(values, _EDGE_VALUES)
    distinct = np.unique(values).astype(float)
    if len(distinct) <= n_bins:
        return (distinct[1:] + distinct[:-1]) / 2
    centres, spreads = robust_scale(_thinned(values, _SCALE_VALUES)[:, None])
    centre = float(centres[0])
    unit = _EVEN_RANGE * float(spreads[0])
    # These edges are even in arcsinh, which turns logarithmic far from the centre.
    low, high = np.arcsinh((distinct[[1, -2]] - centre) / unit)
    even = centre + unit * np.sinh(np.linspace(low, high, n_bins // 2))
    ranked = np.quantile(values, np.linspace(0, 1, n_bins // 2 + 1)[1:-1])
    # Edges lie midway between values that occur, so no bin is empty or splits a tie.
    after = np.unique(np.searchsorted(distinct, np.append(even, ranked), side="right"))
    after = after[(after > 0) & (after < len(distinct))]
    return (distinct[after - 1] + distinct[after]) / 2


@jit
def find_bins(edges: Array, values: Array) -> Array:
    """Return each value's bin, or -1 for NaN, by a bisection that never branches."""
    bins = np.empty(len(values), np.int16)
    for i in range(len(values)):
        first = 0
        size = len(edges) + 1
        while size > 1:
            half = size >> 1
            first += half * (values[i] > edges[first + half - 1])
            size -= half
        bins[i] = -1 if np.isnan(values[i]) else first
    return bins
