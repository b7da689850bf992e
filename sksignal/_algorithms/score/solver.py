"""The implicit update of one state: the maximiser of l(x) - (x - p)**2 / (2 rate)."""

import math
from typing import Any

import numpy as np

import sksignal.families._kernels as kernels
from sksignal._utils.jit import inline, jit
from sksignal.families._kernels import Cells, Shape, derivatives, log_density


@inline
def climb(
    terms: Any, k: Any, y: Any, p: float, rate: float, x: float, unit: float
) -> float:
    """Solve ``rate * score(x) = x - p`` from ``x``, by Newton's method in a bracket.

    Plain Newton steps overflow: a count of 5000 would send the state to 1666, where the
    root is 8.5. So steps are capped until the sign has changed, and bisect afterwards
    when they stray or crawl. ``terms(k, y, x)`` gives the score and the curvature; it
    is an argument so that this code also runs, uncompiled, on a user's family.
    """
    low, high, cap, last, older = -math.inf, math.inf, 2 * unit, math.inf, math.inf
    for _ in range(400):
        score, curvature = terms(k, y, x)
        excess, slope = rate * score - (x - p), 1 + rate * curvature
        step = excess / slope if 0 < slope < math.inf else math.nan
        if abs(step) < 1e-6 * unit:  # Newton's next step would be its square.
            return x + step
        if excess > 0 or (math.isnan(excess) and x < p):
            low = x
        else:
            high = x
        if high - low < math.inf:
            if not (low < x + step < high and abs(step) < older / 2):
                step = (low + high) / 2 - x
            if high - low < 1e-12 * unit + 1e-15 * abs(x):
                break
        elif not abs(step) < min(cap, last / 2):
            step, cap = (cap if low == x else -cap), 2 * cap
        older, last = last, abs(step)
        x += step
    return x


@jit
def _penalised(k: Shape, y: Cells, p: float, rate: float, x: float) -> float:
    scaling = k[1] * k[2] ** 2 / (k[1] + 1) if k[0] == kernels.T_LOCATION else 1.0
    return scaling * log_density(k, y, x) - (x - p) ** 2 / (2 * rate)


@jit
def _climb(k: Shape, y: Cells, p: float, rate: float, x: float) -> float:
    return climb(derivatives, k, y, p, rate, x, k[2])


@jit
def _share(K: float, rate: float, low: float, high: float, w: float) -> float:
    """Find the root of the t location's cubic where it rises, between two shares."""
    for _ in range(100):
        value = K * (1 - w) ** 2 * w + (1 + rate) * w - rate
        low, high = (w, high) if value < 0 else (low, w)
        step = -value / (K * (1 - w) * (1 - 3 * w) + 1 + rate)
        if abs(step) <= 1e-10 * w:
            return w + step
        w = w + step if low < w + step < high else (low + high) / 2
    return w


@jit
def _t_location(
    k: Shape, y: Cells, p: float, rate: float, low: float, high: float
) -> float:
    """Move a share of the way to ``y``. Above a rate of 8 there may be two peaks."""
    error = y[0] - p
    K = (error / k[2]) ** 2 / k[1]
    if 3 * (1 + rate) >= K:
        return p + error * _share(K, rate, 0.0, 1.0, rate / (1 + rate + K))
    gap, best, fit = math.sqrt(1 - 3 * (1 + rate) / K), p, -math.inf
    for first, last, start in ((0.0, (2 - gap) / 3, 0.0), ((2 + gap) / 3, 1.0, 1.0)):
        turn = last if start == 0.0 else first
        if (K * (1 - turn) ** 2 * turn + (1 + rate) * turn >= rate) == (start == 0.0):
            x = min(max(p + error * _share(K, rate, first, last, start), low), high)
            if _penalised(k, y, p, rate, x) > fit:
                best, fit = x, _penalised(k, y, p, rate, x)
    return best


@jit
def _highest_peak(
    k: Shape, y: Cells, p: float, rate: float, low: float, high: float
) -> float:
    """Climb each peak that a scan finds, where the objective need not be concave."""
    best, rising, reach = p, True, min(abs(p) + 6 + rate, 60.0)
    for x in np.linspace(-reach, reach, 49):
        falling = rate * derivatives(k, y, x)[0] < x - p
        if (rising and falling) or (x == reach and not falling):
            peak = min(max(_climb(k, y, p, rate, x), low), high)
            if _penalised(k, y, p, rate, peak) > _penalised(k, y, p, rate, best):
                best = peak
        rising = not falling
    return best


@jit
def implicit_update(
    k: Shape, y: Cells, p: float, rate: float, low: float, high: float
) -> float:
    """Return the global maximiser between ``low`` and ``high``."""
    code = k[0]
    if code == kernels.GAUSSIAN_LOCATION:
        x = p + rate / (1 + rate) * (y[0] - p)
    elif code == kernels.POISSON_QUADRATIC:
        x = (p + math.sqrt(p * p + 8 * rate * (1 + 2 * rate) * y[0])) / (2 + 4 * rate)
    elif code == kernels.T_LOCATION:
        x = _t_location(k, y, p, rate, low, high)
    elif rate >= 4 and code in (kernels.GAUSSIAN_CORRELATION, kernels.T_CORRELATION):
        x = _highest_peak(k, y, p, rate, low, high)
    else:
        x = _climb(k, y, p, rate, p)
    return min(max(x, low), high)
