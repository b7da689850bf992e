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

#: On a simulated objective, an estimate is taken to be on its bound if it loses less
#: log-likelihood there than this. A smaller loss is within the Monte Carlo error.
SIMULATED_MARGIN = 0.05

_ENDS = (-LIMIT, LIMIT)
#: The coordinates to try after a search has reached a bound, with that bound on the
#: positive side. They extend past the start, which may itself lie in the flat part.
_SCANNED = np.concatenate([np.arange(-LIMIT, 0, 2.5), np.arange(0, 10, 1.5)])
#: A bound is plausible for a coordinate whose standard error exceeds this. An estimated
#: standard deviation is then less than three standard errors from zero.
_WIDE_STANDARD_ERROR = 1 / 3
#: A search along a bound need only tell whether its maximum is the higher one, so its
#: tolerance and its finite differences are coarse.
_ROUGH_TOLERANCE = 1e-2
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

    Returns the point, and flags (k,) for the coordinates that were moved. A coordinate
    that is as good at both ends as at ``point`` has no effect, and is not moved.
    """
    on_bound = np.zeros(len(point), dtype=bool)
    floor = value - margin
    for i in np.flatnonzero(sides.any(axis=1)).tolist():
        trials = [_moved(point, i, end) for end in _ENDS]
        values = [objective(trial) for trial in trials]
        has_effect = max(abs(end - value) for end in values) > margin
        if has_effect and max(values) > floor:
            point, value = trials[np.argmax(values)], max(values)
            on_bound[i] = True
            floor = max(floor, value - margin)
    return point, on_bound


def higher_on_a_bound(
    f: LogLikelihood, found: Maximum, bounded: Array, margin: float
) -> Array | None:
    """Return a point on a bound that beats ``found`` by ``margin``, or None.

    The likelihood of a variance often has one peak at zero and another inside. So each
    coordinate whose bound is plausible is held at its better end, while the likelihood
    is maximised over the others.
    """
    assert found.scales is not None
    is_wide = bounded & (found.cov.diagonal() > _WIDE_STANDARD_ERROR**2)
    best, highest = None, found.value + margin
    for i in np.flatnonzero(is_wide).tolist():
        start = max((_moved(found.point, i, end) for end in _ENDS), key=f)
        others = ~found.on_bound & (np.arange(len(start)) != i)
        if f(start) == -np.inf or not others.any():
            continue
        basis = np.diag(found.scales)[:, others]
        top = quasi_newton(
            f,
            start,
            basis,
            step=_ROUGH_STEP,
            tolerance=_ROUGH_TOLERANCE,
            to_beat=highest,
        )
        if f(top) > highest:
            best, highest = clip_to_bounds(top, bounded), f(top)
    return best


def higher_off_a_bound(
    objective: Objective, point: Array, value: float, sides: Array, margin: float
) -> Array | None:
    """Scan back from each bound in ``sides`` for a point higher by ``margin``."""
    for i, side in np.argwhere(sides):
        trials = [_moved(point, i, x) for x in np.sign(_ENDS[side]) * _SCANNED]
        values = [objective(trial) for trial in trials]
        if max(values) > value + margin:
            return trials[np.argmax(values)]
    return None


def _moved(point: Array, i: int, place: float) -> Array:
    moved = point.copy()
    moved[i] = place
    return moved
