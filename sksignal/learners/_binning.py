"""Bins that are fine both where values are dense and in the tails."""

import numpy as np

from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale


def _thinned(values: Array, most: int) -> Array:
    return values[:: len(values) // most + 1 | 1]


def bin_edges(values: Array, n_bins: int) -> Array:
    """Return inner edges: half at quantiles, half evenly spaced, or one per value."""
    values = _thinned(values, 400_000)
    if len(distinct := np.unique(values).astype(float)) <= n_bins:
        return (distinct[1:] + distinct[:-1]) / 2
    centre, spread = (
        float(v[0]) for v in robust_scale(_thinned(values, 40_000)[:, None])
    )
    # Even in a scale that turns logarithmic far out, for the sake of heavy tails.
    ends = np.arcsinh((distinct[[1, -2]] - centre) / (4 * spread))
    even = centre + 4 * spread * np.sinh(np.linspace(ends[0], ends[1], n_bins // 2))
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
        first, size = 0, len(edges) + 1
        while size > 1:
            half = size >> 1
            first += half * (values[i] > edges[first + half - 1])
            size -= half
        bins[i] = -1 if np.isnan(values[i]) else first
    return bins
