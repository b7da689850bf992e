"""The implicit update of one state, and the root finders behind it.

In the equations ``l`` is the row's log density, scaled as its score is, and ``p`` is the
prediction. The *objective* is ``l(x) - (x - p)**2 / (2 rate)``.
"""

import math
from typing import Any

import numpy as np

from sksignal._utils.jit import inline, jit
from sksignal.families._kernels import (
    Cells,
    PackedFamily,
    derivatives,
    log_density,
    own_update,
)

#: The first cap on a step, in the state's units. On a log scale it is a factor of 7.
_FIRST_CAP = 2.0
#: After a Newton step this small the error is about its square.
_LAST_STEP = 1e-6
#: A bracket is closed at that same error, or at a few roundings of the state.
_CLOSED_BRACKET = 1e-12
_ROUNDING = 1e-15
#: Enough to double the cap over sixty orders of magnitude, and to bisect back.
_MAX_STEPS = 400

#: The moves from the prediction that are scanned for the highest peak, in units of the
#: penalty's width. The density's own width is unknown, so they span a factor of a million.
_DISTANCES = np.geomspace(1e-3, 1e3, 40)
MOVES = np.concatenate([-_DISTANCES[::-1], [0.0], _DISTANCES])
#: An even scan is made coarser, if need be, to keep the cost of a row bounded.
_MOST_INTERVALS = 2000

#: The spacing of the scan after a count of zero. The steepest dip of a zero-inflated
#: density, at an inflation of 1e-6, is about four times as wide.
_SPACING_AT_ZERO = 0.05

NO_BRACKET = (-math.inf, math.inf)


@inline
def implicit_update(
    family: PackedFamily,
    y: Cells,
    prediction: float,
    rate: float,
    low: float,
    high: float,
) -> float:
    """Return the state between ``low`` and ``high`` that maximises the objective.

    This is the update of Donker van Heel, Lange, van Dijk and van Os (2025)::

        x = argmax  l(x) - (x - p)**2 / (2 rate)

    Inside the range it solves ``x = p + rate * l'(x)``: the explicit update, but with
    the score taken at the update. Where the objective is concave that root is unique.
    """
    if family.implicit_update:
        x = own_update(family, y, prediction, rate, low, high)
    elif rate * family.least_curvature > -1:
        x = only_peak(family, y, prediction, rate)
    else:
        x = _highest_peak_anywhere(family, y, prediction, rate, (low, high))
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
    bracket: tuple[float, float],
) -> float:
    """Solve ``rate * l'(x) = x - p`` from ``x``, by Newton's method in a bracket.

    Plain Newton steps overflow: a count of 5000 would send the state to 1666, where the
    root is 8.5. So steps are capped until the root is bracketed. After that, a step that
    leaves the bracket or shrinks too slowly is replaced by a bisection.

    ``unit`` is the size of a typical move, and ``bracket`` holds any bounds on the root
    that are known beforehand. ``derivatives(family, y, x)`` gives the score and the
    curvature. It is an argument so that this code also runs, uncompiled, on a user's family.
    """
    low, high = bracket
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
def peak_from(
    family: PackedFamily,
    y: Cells,
    prediction: float,
    rate: float,
    start: float,
    bracket: tuple[float, float],
) -> float:
    """Return a peak of the objective inside ``bracket``, by climbing from ``start``."""
    unit = family.unit
    if math.isnan(unit):
        unit = math.sqrt(rate * family.score_scale)
    return find_peak(derivatives, family, y, prediction, rate, start, unit, bracket)


@inline
def only_peak(family: PackedFamily, y: Cells, prediction: float, rate: float) -> float:
    """Return the peak of an objective that has only one."""
    return peak_from(family, y, prediction, rate, prediction, NO_BRACKET)


@jit
def objective(
    family: PackedFamily, y: Cells, prediction: float, rate: float, x: float
) -> float:
    """Return the objective at ``x``, to compare two peaks."""
    penalty = (x - prediction) ** 2 / (2 * rate)
    return family.score_scale * log_density(family, y, x) - penalty


@inline
def _is_falling(
    family: PackedFamily, y: Cells, prediction: float, rate: float, x: float
) -> bool:
    """Tell whether the objective falls at ``x``.

    Where it is undefined, it is taken to fall away from the prediction.
    """
    residual = rate * derivatives(family, y, x)[0] - (x - prediction)
    return x > prediction if math.isnan(residual) else residual < 0


@jit
def _higher_peak(
    family: PackedFamily,
    y: Cells,
    prediction: float,
    rate: float,
    bounds: tuple[float, float],
    bracket: tuple[float, float],
    best: float,
) -> float:
    """Return the peak in ``bracket``, moved within ``bounds``, unless ``best`` is higher.

    ``best`` is NaN until a peak has been found.
    """
    left, right = bracket
    start = min(max(prediction, left), right)
    peak = peak_from(family, y, prediction, rate, start, bracket)
    peak = min(max(peak, bounds[0]), bounds[1])
    if math.isnan(best):
        return peak
    height = objective(family, y, prediction, rate, peak)
    return peak if height > objective(family, y, prediction, rate, best) else best


@jit
def highest_peak(
    family: PackedFamily,
    y: Cells,
    prediction: float,
    rate: float,
    bounds: tuple[float, float],
    scan: tuple[float, float, float],
) -> float:
    """Climb each peak that an even scan finds, and return the highest within ``bounds``.

    ``scan`` holds the first point, the last, and the widest spacing. A peak lies wherever
    the objective turns from rising to falling. It is taken to rise far to the left of the
    scan and to fall far to the right, so at least one peak is found.
    """
    first, last, spacing = scan
    wanted = np.ceil((last - first) / spacing)
    n = max(int(wanted), 1) if wanted < _MOST_INTERVALS else _MOST_INTERVALS
    best = math.nan
    left = -math.inf
    was_falling = False
    for i in range(n + 2):
        x = first + (last - first) * i / n if i <= n else math.inf
        falling = i > n or _is_falling(family, y, prediction, rate, x)
        if falling and not was_falling:
            best = _higher_peak(family, y, prediction, rate, bounds, (left, x), best)
        left = x
        was_falling = falling
    return best


@jit
def highest_peak_at_zero(
    family: PackedFamily, prediction: float, rate: float, bounds: tuple[float, float]
) -> float:
    """Return the update after a count of zero, whose score lies between -exp(x) and 0.

    At a peak ``0 <= p - x <= rate exp(x)``. So it lies within ``rate exp(p)`` of the
    prediction and, unless it lies within 1, above ``-log(rate)``.
    """
    first = max(
        prediction - rate * math.exp(prediction), min(prediction - 1, -math.log(rate))
    )
    scan = first, prediction, _SPACING_AT_ZERO
    return highest_peak(family, (0.0, 0.0), prediction, rate, bounds, scan)


@jit
def _highest_peak_anywhere(
    family: PackedFamily,
    y: Cells,
    prediction: float,
    rate: float,
    bounds: tuple[float, float],
) -> float:
    """Return the highest peak, for a family that does not say where its peaks lie."""
    width = math.sqrt(rate * family.score_scale)
    best = math.nan
    left = -math.inf
    was_falling = False
    for i in range(len(MOVES) + 1):
        is_past_end = i == len(MOVES)
        x = math.inf if is_past_end else prediction + width * MOVES[i]
        falling = is_past_end or _is_falling(family, y, prediction, rate, x)
        if falling and not was_falling:
            best = _higher_peak(family, y, prediction, rate, bounds, (left, x), best)
        left = x
        was_falling = falling
    # A location may have a narrow peak at the observation.
    observed = min(max(y[0], bounds[0]), bounds[1])
    height = objective(family, y, prediction, rate, observed)
    if height > objective(family, y, prediction, rate, best):
        return peak_from(family, y, prediction, rate, observed, NO_BRACKET)
    return best
