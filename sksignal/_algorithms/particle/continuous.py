"""Drawing from a Gaussian mixture so that the draws move continuously with it.

Picking a component and then a point in it jumps as the weights change, which would
make a simulated likelihood too rough to maximise. Inverting the mixture's distribution
function, one coordinate given those before, does not.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from sksignal._algorithms.particle.matching import GOLDEN
from sksignal._algorithms.particle.small import (
    inverse_lower,
    lower_root,
    product,
    sandwich,
)
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array

_PLANE_NODES, _SEQUENTIAL_NODES = 128, 64
_REACH = 9.0


def draw_continuously(
    moves: Array, weights: Array, kernel: Array, cov: Array, rng: np.random.Generator
) -> Array:
    """Draw (d, n) from the components ``N(moves[:, i], kernel)``.

    The ``moves`` are centred, and ``cov`` is the whole mixture's covariance.
    """
    root, white, spread = _standardise(moves, kernel, cov)
    if len(white) == 0:
        return np.zeros(moves.shape)
    if len(white) == 1:
        draws = _on_line(white, weights, spread, rng)
    elif len(white) == 2:
        draws = _on_plane(white, weights, spread, rng)
    else:
        n = len(weights)
        strata = rng.permuted(np.tile(np.arange(n), (len(white), 1)), axis=1)
        draws = _in_sequence(
            white, weights, spread, (strata + rng.random(white.shape)) / n
        )
    return product(root, draws)


@fast_jit
def _standardise(moves: Array, kernel: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Whiten the mixture, leaving out the directions in which it has no variance."""
    root = lower_root(cov)
    live = np.flatnonzero(np.diag(root) > 0)
    whiten = inverse_lower(root)[live]
    return (
        np.ascontiguousarray(root[:, live]),
        product(whiten, moves),
        sandwich(whiten, kernel),
    )


@fast_jit
def _axis(values: Array, variance: float, n_nodes: int) -> tuple[float, float]:
    """Return the first node and the spacing that cover a standardised coordinate."""
    low = high = 0.0
    for value in values:
        low, high = min(low, value), max(high, value)
    margin = 4.5 * math.sqrt(max(variance, 0.0)) + 0.05
    low, high = max(low - margin, -_REACH), min(high + margin, _REACH)
    return low, (high - low) / (n_nodes - 1)


@fast_jit
def _bin(
    values: Array, weights: Array, low: float, spacing: float, n_nodes: int
) -> Array:
    mass, density = np.zeros(n_nodes), 1 / spacing
    for i in range(len(values)):
        place = min(max((values[i] - low) * density, 0.0), n_nodes - 1.000001)
        node = int(place)
        mass[node] += weights[i] * (node + 1 - place)
        mass[node + 1] += weights[i] * (place - node)
    return mass


@fast_jit
def _invert_evenly(mass: Array, offset: float, n: int) -> Array:
    """Return the places, in nodes, of the quantiles at ``(i + offset) / n``."""
    places, passed, i = np.full(n, len(mass) - 1.0), 0.0, 0
    scale = n / (np.maximum(mass, 0.0).sum() + 1e-12 * len(mass))
    for node in range(len(mass)):
        count = (max(mass[node], 0.0) + 1e-12) * scale
        while i < n and i + offset < passed + count:
            places[i] = node - 0.5 + (i + offset - passed) / count
            i += 1
        passed += count
    return places


@lru_cache(maxsize=8)
def _frequencies(n_nodes: int) -> Array:
    return 2 * np.pi * fft.fftfreq(n_nodes)


def _on_line(
    white: Array, weights: Array, kernel: Array, rng: np.random.Generator
) -> Array:
    """Return sorted draws. The grid gains nodes with the swarm, so its bias vanishes."""
    n, variance = len(weights), float(kernel[0, 0])
    n_nodes = max(256, 1 << (n // 8).bit_length())
    low, spacing = _axis(white[0], variance, n_nodes)
    spectrum = np.fft.rfft(_bin(white[0], weights, low, spacing, n_nodes))
    squares = _frequencies(n_nodes)[: len(spectrum)] ** 2
    spectrum *= np.exp(np.maximum(squares * (-0.5 * variance / spacing**2), -100.0))
    places = _invert_evenly(np.fft.irfft(spectrum), rng.random(), n)
    return (low + spacing * places)[None]


def _on_plane(
    white: Array, weights: Array, kernel: Array, rng: np.random.Generator
) -> Array:
    n_nodes = _PLANE_NODES if len(weights) > 1024 else _PLANE_NODES // 2
    lows, spacings = np.array(
        [_axis(white[j], kernel[j, j], n_nodes) for j in (0, 1)]
    ).T
    places = (white - lows[:, None]) / spacings[:, None]
    spectrum = fft.rfft2(_bin_plane(places, weights, n_nodes))
    a = _frequencies(n_nodes)[:, None] / spacings[0]
    b = np.abs(_frequencies(n_nodes)[: n_nodes // 2 + 1]) / spacings[1]
    exponent = (
        -0.5 * kernel[0, 0] * a**2 - 0.5 * kernel[1, 1] * b**2 - kernel[0, 1] * a * b
    )
    mass = fft.irfft2(spectrum * np.exp(exponent.clip(-100, 0))).clip(0) + 1e-14
    first = _invert_evenly(mass.sum(axis=1), rng.random(), len(weights))
    second = _invert_rows(mass.cumsum(axis=1), first, rng.random())
    return lows[:, None] + spacings[:, None] * np.array([first, second])


@fast_jit
def _bin_plane(places: Array, weights: Array, n_nodes: int) -> Array:
    mass = np.zeros((n_nodes, n_nodes))
    for i in range(len(weights)):
        u = min(max(places[0, i], 0.0), n_nodes - 1.000001)
        v = min(max(places[1, i], 0.0), n_nodes - 1.000001)
        for j in range(int(u), int(u) + 2):
            for k in range(int(v), int(v) + 2):
                mass[j, k] += weights[i] * (1 - abs(u - j)) * (1 - abs(v - k))
    return mass


@fast_jit
def _invert_rows(passed: Array, rows: Array, offset: float) -> Array:
    """Invert, for each place in ``rows``, a blend of the two cumulated rows beside it."""
    places, last = np.empty(len(rows)), passed.shape[1] - 1
    for i in range(len(rows)):
        at = min(max(rows[i], 0.0), len(passed) - 1.000001)
        j, share = int(at), at - int(at)
        above = (1 - share) * passed[j, last] + share * passed[j + 1, last]
        level, below, low, high = (GOLDEN * i + offset) % 1.0 * above, 0.0, -1, last
        while high - low > 1:
            middle = (low + high) // 2
            value = (1 - share) * passed[j, middle] + share * passed[j + 1, middle]
            if value <= level:
                low, below = middle, value
            else:
                high, above = middle, value
        places[i] = high - 0.5 + (level - below) / (above - below)
    return places


@fast_jit
def _in_sequence(white: Array, weights: Array, kernel: Array, levels: Array) -> Array:
    """Draw each coordinate of each particle in turn, at a cost of d n**2."""
    d, n = white.shape
    root = lower_root(kernel + 0.01 * np.eye(d))
    means, draws = product(inverse_lower(root), white), np.empty((d, n))
    lows, spacings = np.empty(d), np.empty(d)
    bells = np.empty((d, _SEQUENTIAL_NODES))
    for j in range(d):
        lows[j] = means[j].min() - 5
        spacings[j] = (means[j].max() + 5 - lows[j]) / (_SEQUENTIAL_NODES - 1)
        for k in range(_SEQUENTIAL_NODES):
            bells[j, k] = math.exp(-0.5 * min(k * spacings[j], 12.0) ** 2)
    mass = np.empty(_SEQUENTIAL_NODES)
    for i in range(n):
        given = weights.copy()
        for j in range(d):
            binned = _bin(means[j], given, lows[j], spacings[j], _SEQUENTIAL_NODES)
            for k in range(_SEQUENTIAL_NODES):
                mass[k] = 0.0
                for m in range(_SEQUENTIAL_NODES):
                    mass[k] += binned[m] * bells[j, abs(k - m)]
            place = _invert_evenly(mass / mass.sum(), levels[j, i], 1)[0]
            draws[j, i] = draw = lows[j] + spacings[j] * place
            for k in range(n if j < d - 1 else 0):
                given[k] *= math.exp(-0.5 * min((draw - means[j, k]) ** 2, 60.0))
    return product(root, draws)
