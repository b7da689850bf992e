"""Derivatives, by central differences, of a log density that comes with none."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sksignal._utils.jit import jit
from sksignal.families._kernels import Cells, PackedFamily, log_density

#: The first steps tried. Rounding and truncation errors balance near the cube root of
#: the machine's precision for a first derivative, and its fourth root for a second.
SCORE_STEP = 1e-5
CURVATURE_STEP = 1e-4
#: A step grows with the state beyond this size, so that it is not lost in rounding.
_LARGE_STATE = 1e3
#: A step is too coarse if the relative change in the log density exceeds the first step
#: this many times. That happens where the state's natural unit is far below one.
_MOST_CHANGE = 30
#: No step shrinks below this share of the first, relative to the state, where rounding
#: would take over. The floor ends the search at a state of zero.
_LEAST_SHARE = 1e-5
_STEP_FLOOR = 1e-30
#: A compiled family can afford to seek a step that changes its log density by just under
#: this.
_COMPILED_CHANGE = 5e-4
#: That bound grows with a log density beyond this size, to stay clear of rounding.
_LARGE_LOG_DENSITY = 100.0
_FLAG = (bool, np.bool_)


def stencil(
    evaluate: Callable[[Any], Any], x: Any, first_step: float
) -> tuple[Any, Any, Any, Any]:
    """Find a step ``h`` that is small in the units of the state, or states, ``x``.

    ``evaluate(h)`` gives the log density at ``x - h``, ``x`` and ``x + h``. Return ``h``
    and those three values.
    """
    size = abs(x)
    h = first_step * (1 + size / _LARGE_STATE)
    while True:
        below, at, above = evaluate(h)
        change = abs(above - at) + abs(below - at)
        coarse = change > _MOST_CHANGE * first_step * (1 + abs(at))
        if _any(coarse):
            coarse = coarse & (h > _LEAST_SHARE * first_step * size + _STEP_FLOOR)
        if not _any(coarse):
            return h, below, at, above
        h = h / 10 if isinstance(coarse, _FLAG) else np.where(coarse, h / 10, h)


def _any(flags: Any) -> bool:
    # A filter asks at every row about a single flag, for which NumPy's any() is slow.
    return bool(flags) if isinstance(flags, _FLAG) else flags.any()


@jit
def _by_differences(family: PackedFamily, y: Cells, x: float) -> tuple[float, float]:
    """Return a compiled family's score and curvature, by central differences.

    The step is sized by the change that it makes in the log density. It may grow only for
    a location, whose unit may be huge. Another density may be flat merely because its
    state is far out in a tail.
    """
    h = CURVATURE_STEP * (1 + abs(x) / _LARGE_STATE)
    least = _LEAST_SHARE * CURVATURE_STEP * abs(x) + _STEP_FLOOR
    at = log_density(family, y, x)
    most_change = _COMPILED_CHANGE * (1 + abs(at) / _LARGE_LOG_DENSITY)
    may_grow = family.is_location
    while True:
        below = log_density(family, y, x - h)
        above = log_density(family, y, x + h)
        change = abs(above - at) + abs(below - at)
        if change > most_change and h > least:
            h /= 10
            may_grow = False
        elif may_grow and change < most_change / 100 and h < 1 / _STEP_FLOOR:
            h *= 10
        else:
            break
    scale = family.score_scale
    return scale * (above - below) / (2 * h), scale * (2 * at - above - below) / h**2


def differences_for_one_cell(
    family: PackedFamily, y: float, x: float
) -> tuple[float, float]:
    """Serve as the formula ``derivatives`` of a family whose ``y`` is one number."""
    return _by_differences(family, (y, y), x)


def differences_for_pair(
    family: PackedFamily, y: Cells, x: float
) -> tuple[float, float]:
    """Serve as the formula ``derivatives`` of a family whose ``y`` is a pair."""
    return _by_differences(family, y, x)
