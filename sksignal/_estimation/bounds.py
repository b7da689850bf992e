"""Telling an estimate on its bound from a search that stalled beside one.

A bound lies at infinity in the optimiser's coordinates, so the likelihood is flat near
it whether or not the maximum is there.
"""

import numpy as np

from sksignal._estimation.climbing import quasi_newton
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import LogLikelihood, Objective
from sksignal._estimation.parameters import LIMIT
from sksignal._utils.typing import Array

_ENDS = (-LIMIT, LIMIT)
#: Places to try, counted from the start towards the bound that was reached. They go
#: back past the start, since that may itself lie in the flat part.
_WAY_BACK = np.concatenate([np.arange(-LIMIT, 0, 2.5), np.arange(0, 10, 1.5)])
#: A bound is within reach of a coordinate with a larger standard error: a standard
#: deviation is then less than three of them from zero.
_WITHIN_REACH = 1 / 3
#: A climb along a bound need only tell whether its top is the higher one.
_ROUGH_SLOPE = 1e-2
_ROUGH_STEP = 1e-3


def clip_to_bounds(point: Array, bounded: Array) -> Array:
    """Bring back the bounded coordinates that have run past their limit."""
    return np.where(bounded, point.clip(-LIMIT, LIMIT), point)


def find_on_bound(
    objective: Objective, point: Array, value: float, suspects: Array, margin: float
) -> Array:
    """Tell which of the ``suspects`` lose less than ``margin`` when put on a bound.

    Returns flags of shape (k, 2), for the lower and the upper end of each coordinate.
    """
    sides = np.zeros((len(point), len(_ENDS)), dtype=bool)
    for i in np.flatnonzero(suspects).tolist():
        sides[i] = [objective(_moved(point, i, end)) > value - margin for end in _ENDS]
    return sides


def put_on_bounds(
    objective: Objective, point: Array, value: float, sides: Array, margin: float
) -> tuple[Array, Array]:
    """Move to their bounds the coordinates in ``sides``, losing at most ``margin``.

    Returns the point, and flags for those that were moved. One that is as good at both
    of its ends as where it stands has no effect, and stays.
    """
    on_bound, floor = np.zeros(len(point), dtype=bool), value - margin
    for i in np.flatnonzero(sides.any(axis=1)).tolist():
        trials = [_moved(point, i, end) for end in _ENDS]
        values = [objective(trial) for trial in trials]
        has_effect = max(abs(end - value) for end in values) > margin
        if has_effect and max(values) > floor:
            point, value, on_bound[i] = trials[np.argmax(values)], max(values), True
            floor = max(floor, value - margin)
    return point, on_bound


def higher_on_a_bound(
    f: LogLikelihood, found: Maximum, bounded: Array, margin: float
) -> Array | None:
    """Look for a point higher by ``margin`` on a bound that ``found`` is not far from.

    The likelihood of a variance often has one peak at zero and another inside. So each
    such coordinate is held at its better end, while the others climb.
    """
    assert found.scales is not None
    within_reach = bounded & (found.cov.diagonal() > _WITHIN_REACH**2)
    best, highest = None, found.value + margin
    for i in np.flatnonzero(within_reach).tolist():
        start = max((_moved(found.point, i, end) for end in _ENDS), key=f)
        others = ~found.on_bound & (np.arange(len(start)) != i)
        if f(start) == -np.inf or not others.any():
            continue
        basis = np.diag(found.scales)[:, others]
        top = quasi_newton(
            f, start, basis, step=_ROUGH_STEP, tolerance=_ROUGH_SLOPE, to_beat=highest
        )
        if f(top) > highest:
            best, highest = clip_to_bounds(top, bounded), f(top)
    return best


def way_off_bound(
    objective: Objective, point: Array, value: float, sides: Array, margin: float
) -> Array | None:
    """Scan back from each bound in ``sides`` for a point higher by ``margin``."""
    for i, side in np.argwhere(sides):
        trials = [_moved(point, i, x) for x in np.sign(_ENDS[side]) * _WAY_BACK]
        values = [objective(trial) for trial in trials]
        if max(values) > value + margin:
            return trials[np.argmax(values)]
    return None


def _moved(point: Array, i: int, place: float) -> Array:
    moved = point.copy()
    moved[i] = place
    return moved
