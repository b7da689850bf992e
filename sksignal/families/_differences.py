"""Derivatives, by central differences, of a log density that comes with none."""

from collections.abc import Callable
from typing import Any

import numpy as np

#: The first steps tried. Rounding and truncation errors balance near the cube root of
#: the machine's precision for a first derivative, and its fourth root for a second.
SCORE_STEP = 1e-5
CURVATURE_STEP = 1e-4
#: A step grows with the state beyond this size, so that adding it keeps its digits.
_LARGE_STATE = 1e3
#: A step is too coarse if it changes the log density, relatively, by this many times
#: the first step: the state's own units are then far below one.
_MOST_CHANGE = 30
#: No step shrinks below this share of the first, relative to the state, where rounding
#: would take over. The floor ends the search at a state of zero.
_LEAST_SHARE = 1e-5
_STEP_FLOOR = 1e-30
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
