"""Drawing ancestors in proportion to their weights."""

import numpy as np

from sksignal._utils.jit import jit
from sksignal._utils.typing import Array

SCHEMES = ("multinomial", "systematic", "stratified", "residual")


@jit
def invert(weights: Array, points: Array) -> Array:
    """Return where sorted ``points`` in [0, 1) fall among the cumulated weights.

    Whatever the rounding, a particle of weight zero is never returned.
    """
    last = len(weights) - 1
    while last and weights[last] == 0.0:
        last -= 1
    total, found = weights.sum(), np.empty(len(points), np.intp)
    j, passed = 0, weights[0]
    for i in range(len(points)):
        while j < last and passed <= points[i] * total:
            j += 1
            passed += weights[j]
        found[i] = j
    return found


@jit
def systematic(weights: Array, offset: float, n: int) -> Array:
    """Do as ``invert`` for the points ``(i + offset) / n``, without its branches."""
    last = len(weights) - 1
    while last and weights[last] == 0.0:
        last -= 1
    found, scale, passed = np.zeros(n + 1, np.intp), n / weights.sum(), 0.0
    for j in range(last):
        passed += weights[j]
        found[min(int(np.ceil(passed * scale - offset)), n)] += 1
    for i in range(1, n):
        found[i] += found[i - 1]
    return found[:n]


def resample(scheme: str, weights: Array, rng: np.random.Generator, n: int) -> Array:
    """Return ``n`` ancestors; each particle's expected count is n times its weight."""
    if scheme == "systematic":
        return systematic(weights, rng.random(), n)
    if scheme == "stratified":
        return invert(weights, (np.arange(n) + rng.random(n)) / n)
    if scheme == "multinomial":
        spacings = rng.standard_exponential(n + 1).cumsum()
        return invert(weights, spacings[:-1] / spacings[-1])
    remainders, counts = np.modf(weights * (n / weights.sum()))
    certain = np.repeat(np.arange(len(weights)), counts.astype(np.intp))[:n]
    return np.append(
        certain, resample("multinomial", remainders, rng, n - len(certain))
    )
