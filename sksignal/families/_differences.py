"""Derivatives, by central differences, of a log density that comes with none."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sksignal._utils.jit import jit
from sksignal.families._kernels import Cells, Shape, log_density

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
#: A compiled family can afford to seek a step that changes its log density by just under
#: this. The bound grows for a log density beyond the second, to stay clear of rounding.
_COMPILED_CHANGE = 5e-4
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
def of_cells(family: Shape, y: Cells, x: float) -> tuple[float, float]:
    """Return a compiled family's score and curvature.

    The step is sized by the change that it makes. It grows only for a location, whose
    units may be vast: another density may be flat because its state is far out.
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


def of_one_cell(family: Shape, y: float, x: float) -> tuple[float, float]:
    """Stand in for the formula ``derivatives``, where a family of one column has none."""
    return of_cells(family, (y, y), x)


def of_two_cells(family: Shape, y: Cells, x: float) -> tuple[float, float]:
    """Stand in for it in a family of two columns."""
    return of_cells(family, y, x)
