"""Laws held as masses on evenly spaced nodes: binning, and inverting their sums.

A *place* is a position counted in nodes. A node's mass is spread evenly over the half
node on either side of it.
"""

import numpy as np

from sksignal._algorithms.particle.matching import GOLDEN
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array

#: A place stays this far under the last node, so that it has a node to its right.
_INSIDE = 1e-6
#: Added to each node's mass, so that the distribution function has no flat stretch,
#: across which its inverse would jump.
_LEAST_MASS = 1e-12


@fast_jit
def bin_on_line(
    values: Array, weights: Array, low: float, spacing: float, n_nodes: int
) -> Array:
    """Share each weight between the two nodes around its value, linearly."""
    mass = np.zeros(n_nodes)
    nodes_per_unit = 1 / spacing
    last_place = n_nodes - (1 + _INSIDE)
    for i in range(len(values)):
        place = min(max((values[i] - low) * nodes_per_unit, 0.0), last_place)
        node = int(place)
        mass[node] += weights[i] * (node + 1 - place)
        mass[node + 1] += weights[i] * (place - node)
    return mass


@fast_jit
def bin_on_plane(places: Array, weights: Array, n_nodes: int) -> Array:
    """Share each weight among the four nodes around its place (2, n), bilinearly."""
    mass = np.zeros((n_nodes, n_nodes))
    last_place = n_nodes - (1 + _INSIDE)
    for i in range(len(weights)):
        u = min(max(places[0, i], 0.0), last_place)
        v = min(max(places[1, i], 0.0), last_place)
        for j in range(int(u), int(u) + 2):
            for k in range(int(v), int(v) + 2):
                mass[j, k] += weights[i] * (1 - abs(u - j)) * (1 - abs(v - k))
    return mass


@fast_jit
def even_quantiles(mass: Array, offset: float, n: int) -> Array:
    """Return the places of the quantiles at ``(i + offset) / n``, for i under n."""
    places = np.full(n, len(mass) - 1.0)
    scale = n / (np.maximum(mass, 0.0).sum() + _LEAST_MASS * len(mass))
    cumulated = 0.0
    i = 0
    for node in range(len(mass)):
        count = (max(mass[node], 0.0) + _LEAST_MASS) * scale
        while i < n and i + offset < cumulated + count:
            places[i] = node - 0.5 + (i + offset - cumulated) / count
            i += 1
        cumulated += count
    return places


@fast_jit
def conditional_quantiles(cumulated: Array, given: Array, offset: float) -> Array:
    """Return a place on the second axis for each place ``given`` on the first.

    ``cumulated`` holds a plane's masses, summed along each row. The two rows around
    ``given[i]`` are blended, and inverted at the level ``(GOLDEN * i + offset) % 1``.
    """
    places = np.empty(len(given))
    last = cumulated.shape[1] - 1
    for i in range(len(given)):
        place = min(max(given[i], 0.0), len(cumulated) - (1 + _INSIDE))
        j = int(place)
        share = place - j
        total = (1 - share) * cumulated[j, last] + share * cumulated[j + 1, last]
        level = (GOLDEN * i + offset) % 1.0 * total
        # Bisect, keeping the level between the sums up to the nodes low and high.
        low, at_low = -1, 0.0
        high, at_high = last, total
        while high - low > 1:
            middle = (low + high) // 2
            value = (1 - share) * cumulated[j, middle]
            value += share * cumulated[j + 1, middle]
            if value <= level:
                low, at_low = middle, value
            else:
                high, at_high = middle, value
        places[i] = high - 0.5 + (level - at_low) / (at_high - at_low)
    return places
