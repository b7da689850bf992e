"""Normal draws as a function of a key and a counter.

No draw depends on the one before, so the processor can make several at once in its
vector lanes.
"""

import math

import numpy as np

from sksignal._utils.jit import inlined, lean_jit
from sksignal._utils.lanes import fraction, log, sine_and_cosine, use_widest_lanes
from sksignal._utils.typing import Array

# The constants of SplitMix64: Steele, Lea and Flood (2014), "Fast splittable
# pseudorandom number generators", with Stafford's mixer.
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)


@inlined
def _mixed(counter: np.uint64) -> np.int64:
    """Return SplitMix64's random word for ``counter``."""
    word = (counter ^ (counter >> np.uint64(30))) * _FIRST_FACTOR
    word = (word ^ (word >> np.uint64(27))) * _SECOND_FACTOR
    return np.int64(word ^ (word >> np.uint64(31)))


@inlined
def _pair(counter: np.uint64, scale: float) -> tuple[float, float]:
    """Return two independent normal draws, by Box and Muller's transformation.

    ::

        radius = sqrt(-2 log(U)),    draws = radius (cos(angle), sin(angle))

    U has 52 bits, so the draws reach 8.5 deviations. The angle is drawn in the quarter
    of the circle around zero, and two spare bits reflect it into the other three.
    """
    radius = scale * math.sqrt(-2.0 * log(1.0 - fraction(_mixed(counter))))
    word = _mixed(counter + _STRIDE)
    sine, cosine = sine_and_cosine((fraction(word) - 0.5) * (math.pi / 2))
    radius = -radius if word < 0 else radius
    is_swapped = (word << 1) < 0
    first = sine if is_swapped else cosine
    second = cosine if is_swapped else sine
    return radius * first, radius * second


@lean_jit
def fill_normal(
    key: int, row: int, start: int, copies: int, loc: Array, scale: float, out: Array
) -> None:
    """Fill the vector ``out`` with draws from N(loc, scale**2).

    Each ``key`` and ``row`` has its own sequence of pairs of draws, which is used from
    the ``start``-th pair on. Its counter begins at a random place, the key's ``row``-th
    word. ``out`` is split into ``copies`` equal parts, which all get the same noise. An
    empty ``loc`` stands for zero.
    """
    use_widest_lanes()
    pair_stride = _STRIDE + _STRIDE
    origin = _mixed(np.uint64(key) + np.uint64(row) * _STRIDE)
    counter = np.uint64(origin) + np.uint64(start) * pair_stride
    n = len(out) // copies
    for i in range(n // 2):
        out[2 * i], out[2 * i + 1] = _pair(counter, scale)
        counter += pair_stride
    if n % 2:
        out[n - 1] = _pair(counter, scale)[0]
    for copy in range(1, copies):
        part = out[copy * n :]
        for i in range(n):
            part[i] = out[i]
    for i in range(len(loc)):
        out[i] += loc[i]
