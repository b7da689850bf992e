"""The implicit update of one state, and the root finders behind it.

In the equations ``l`` is the row's log density, scaled as its score is, and ``p`` is the
prediction. The *objective* is ``l(x) - (x - p)**2 / (2 rate)``.
"""

import math
from typing import Any

import numpy as np

import sksignal.families._kernels as kernels
from sksignal._utils.jit import inline, jit
from sksignal.families._kernels import Cells, Shape, derivatives, log_density

#: The first cap on a step, in the state's units: on a log scale, a factor of about 7.
_FIRST_CAP = 2.0
#: After a Newton step this small the error is about its square.
_LAST_STEP = 1e-6
#: A bracket is closed at that same error, or at a few roundings of the state.
_CLOSED_BRACKET = 1e-12
_ROUNDING = 1e-15
#: Enough to double the cap over sixty orders of magnitude, and to bisect back.
_MAX_STEPS = 400

#: The relative error allowed in the share of an error by which a t location moves.
_SHARE_TOLERANCE = 1e-10
#: Enough for bisection alone to reach it, down to a share of 1e-20.
_MAX_SHARE_STEPS = 100

#: A correlation's curvature is at least -1/4, so below this rate the objective is concave.
_CONCAVE_BELOW = 4.0
#: Above it, peaks are sought this far past the prediction and the rate: a state of 6 is
#: a correlation of 0.995. Well before the limit, a correlation rounds to one.
_SCAN_MARGIN = 6.0
_SCAN_LIMIT = 60.0
#: An odd number, which includes zero; the points are then at most 2.5 apart.
_SCAN_POINTS = 49


@jit
def implicit_update(
    family: Shape, y: Cells, prediction: float, rate: float, low: float, high: float
) -> float:
    """Return the state between ``low`` and ``high`` that best fits the row, penalised.

    This is the update of Donker van Heel, Lange, van Dijk and van Os (2025)::

        x = argmax  l(x) - (x - p)**2 / (2 rate)

    Inside the range it solves ``x = p + rate * l'(x)``: the explicit update, but with
    the score taken at the update. Where the objective is concave that root is unique.
    """
    code = family[0]
    is_correlation = code in (kernels.GAUSSIAN_CORRELATION, kernels.T_CORRELATION)
    if code == kernels.GAUSSIAN_LOCATION:  # The equation is linear.
        x = prediction + rate / (1 + rate) * (y[0] - prediction)
    elif code == kernels.POISSON_QUADRATIC:  # It is quadratic.
        discriminant = prediction * prediction + 8 * rate * (1 + 2 * rate) * y[0]
        x = (prediction + math.sqrt(discriminant)) / (2 + 4 * rate)
    elif code == kernels.T_LOCATION:  # It is cubic.
        x = _t_location_update(family, y, prediction, rate, low, high)
    elif is_correlation and rate >= _CONCAVE_BELOW:
        x = _highest_peak(family, y, prediction, rate, low, high)
    else:
        x = _peak_from(family, y, prediction, rate, prediction)
    return min(max(x, low), high)


@inline
def find_peak(
    derivatives: Any,
    family: Any,
    y: Any,
    prediction: float,
    rate: float,
    x: float,
    unit: float,
) -> float:
    """Solve ``rate * l'(x) = x - p`` from ``x``, by Newton's method in a bracket.

    Plain Newton steps overflow: a count of 5000 would send the state to 1666, where the
    root is 8.5. So steps are capped until the sign has changed, and bisect afterwards
    when they leave the bracket or fail to halve. ``unit`` is the size of a typical move.
    ``derivatives(family, y, x)`` gives the score and the curvature; it is an argument so
    that this code also runs, uncompiled, on a user's family.
    """
    low, high = -math.inf, math.inf
    cap = _FIRST_CAP * unit
    last_step = step_before_last = math.inf
    for _ in range(_MAX_STEPS):
        score, curvature = derivatives(family, y, x)
        residual = rate * score - (x - prediction)
        slope = 1 + rate * curvature
        step = residual / slope if 0 < slope < math.inf else math.nan
        if abs(step) < _LAST_STEP * unit:
            return x + step
        if residual > 0 or (math.isnan(residual) and x < prediction):
            low = x
        else:
            high = x
        if high - low < math.inf:
            if not (low < x + step < high and abs(step) < step_before_last / 2):
                step = (low + high) / 2 - x
            if high - low < _CLOSED_BRACKET * unit + _ROUNDING * abs(x):
                break
        elif not abs(step) < min(cap, last_step / 2):
            step = cap if low == x else -cap
            cap *= 2
        step_before_last = last_step
        last_step = abs(step)
        x += step
    return x


@jit
def _peak_from(
    family: Shape, y: Cells, prediction: float, rate: float, start: float
) -> float:
    _, _, scale, _, _ = family
    return find_peak(derivatives, family, y, prediction, rate, start, scale)


@jit
def _objective(
    family: Shape, y: Cells, prediction: float, rate: float, x: float
) -> float:
    """Return the objective of a t location or a correlation, to compare two peaks."""
    code, df, scale, _, _ = family
    score_scale = df * scale**2 / (df + 1) if code == kernels.T_LOCATION else 1.0
    return score_scale * log_density(family, y, x) - (x - prediction) ** 2 / (2 * rate)


@jit
def _cubic(K: float, rate: float, w: float) -> float:
    return K * (1 - w) ** 2 * w + (1 + rate) * w - rate


@jit
def _cubic_root(K: float, rate: float, low: float, high: float, w: float) -> float:
    """Find the root from ``w``, between two shares over which the cubic rises."""
    for _ in range(_MAX_SHARE_STEPS):
        value = _cubic(K, rate, w)
        if value < 0:
            low = w
        else:
            high = w
        step = -value / (K * (1 - w) * (1 - 3 * w) + 1 + rate)
        if abs(step) <= _SHARE_TOLERANCE * w:
            return w + step
        w = w + step if low < w + step < high else (low + high) / 2
    return w


@jit
def _t_location_update(
    family: Shape, y: Cells, prediction: float, rate: float, low: float, high: float
) -> float:
    """Move a share ``w`` of the way to the observation.

    With ``K = (y - p)**2 / (df scale**2)``, the share solves::

        K (1 - w)**2 w + (1 + rate) w = rate

    The cubic turns at ``(2 -+ sqrt(1 - 3 (1 + rate) / K)) / 3``. Above a rate of 8 it
    may have a root before the first turn and one after the second, and both are peaks.
    """
    _, df, scale, _, _ = family
    error = y[0] - prediction
    K = (error / scale) ** 2 / df
    if 3 * (1 + rate) >= K:  # It never turns.
        return prediction + error * _cubic_root(
            K, rate, 0.0, 1.0, rate / (1 + rate + K)
        )
    gap = math.sqrt(1 - 3 * (1 + rate) / K)
    first_turn, second_turn = (2 - gap) / 3, (2 + gap) / 3
    best = prediction
    height = -math.inf
    if _cubic(K, rate, first_turn) >= 0:
        share = _cubic_root(K, rate, 0.0, first_turn, 0.0)
        best = min(max(prediction + error * share, low), high)
        height = _objective(family, y, prediction, rate, best)
    if _cubic(K, rate, second_turn) < 0:
        share = _cubic_root(K, rate, second_turn, 1.0, 1.0)
        far = min(max(prediction + error * share, low), high)
        if _objective(family, y, prediction, rate, far) > height:
            best = far
    return best


@jit
def _highest_peak(
    family: Shape, y: Cells, prediction: float, rate: float, low: float, high: float
) -> float:
    """Climb each peak that a scan finds, where the objective need not be concave."""
    reach = min(abs(prediction) + _SCAN_MARGIN + rate, _SCAN_LIMIT)
    best = prediction
    was_rising = True
    for x in np.linspace(-reach, reach, _SCAN_POINTS):
        falling = rate * derivatives(family, y, x)[0] < x - prediction
        if (was_rising and falling) or (x == reach and not falling):
            peak = min(max(_peak_from(family, y, prediction, rate, x), low), high)
            height = _objective(family, y, prediction, rate, peak)
            if height > _objective(family, y, prediction, rate, best):
                best = peak
        was_rising = not falling
    return best
