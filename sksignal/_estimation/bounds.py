"""Telling an estimate on its bound from a search that stalled beside one.

A bound lies at infinity in the optimiser's coordinates, so the likelihood is flat near
it whether or not the maximum is there.
"""

import numpy as np

from sksignal._estimation.objective import Objective
from sksignal._estimation.parameters import LIMIT
from sksignal._utils.typing import Array

_ENDS = (-LIMIT, LIMIT)
#: Places to try, counted from the start towards the bound that was reached. They go
#: back past the start, since that may itself lie in the flat part.
_WAY_BACK = np.concatenate([np.arange(-LIMIT, 0, 2.5), np.arange(0, 10, 1.5)])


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
