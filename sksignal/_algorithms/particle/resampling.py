"""Drawing ancestors in proportion to their weights.

The four schemes are those of Douc, Cappé and Moulines (2005), "Comparison of
resampling schemes for particle filtering".
"""

import numpy as np

from sksignal._utils.jit import fast_jit, jit
from sksignal._utils.typing import Array

SCHEMES = ("multinomial", "systematic", "stratified", "residual")


def resample(scheme: str, weights: Array, rng: np.random.Generator, n: int) -> Array:
    """Return ``n`` ancestors; each particle's expected count is n times its weight."""
    if scheme == "systematic":
        return systematic(weights, rng.random(), n)
    if scheme == "stratified":
        return invert(weights, (np.arange(n) + rng.random(n)) / n)
    if scheme == "multinomial":
        # Normalised sums of exponential draws are uniform draws, already sorted.
        sums = rng.standard_exponential(n + 1).cumsum()
        return invert(weights, sums[:-1] / sums[-1])
    # Residual: the whole part of each expected count is certain; the rest is drawn.
    remainders, counts = np.modf(weights * (n / weights.sum()))
    certain = np.repeat(np.arange(len(weights)), counts.astype(np.intp))[:n]
    drawn = resample("multinomial", remainders, rng, n - len(certain))
    return np.append(certain, drawn)


@jit
def invert(weights: Array, points: Array) -> Array:
    """Return where sorted ``points`` in [0, 1) fall among the cumulated weights.

    Whatever the rounding, a particle of weight zero is never returned.
    """
    last = _last_with_weight(weights)
    total = weights.sum()
    ancestors = np.empty(len(points), np.intp)
    j = 0
    cumulated = weights[0]
    for i in range(len(points)):
        while j < last and cumulated <= points[i] * total:
            j += 1
            cumulated += weights[j]
        ancestors[i] = j
    return ancestors


@jit
def systematic(weights: Array, offset: float, n: int) -> Array:
    """Return ``invert(weights, (arange(n) + offset) / n)``, without searching.

    Each particle marks the first point beyond its cumulated weight with the index
    of the next. The ancestor of a point is then the largest mark up to it.
    """
    marks = np.zeros(n + 1, np.intp)
    scale = n / _total(weights)
    cumulated = 0.0
    for j in range(_last_with_weight(weights)):
        cumulated += weights[j]
        marks[np.uintp(min(int(np.ceil(cumulated * scale - offset)), n))] = j + 1
    ancestor = 0
    for i in range(n):
        ancestor = max(ancestor, marks[i])
        marks[i] = ancestor
    return marks[:n]


@fast_jit
def _total(weights: Array) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    return total


@jit
def _last_with_weight(weights: Array) -> int:
    last = len(weights) - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    return last
