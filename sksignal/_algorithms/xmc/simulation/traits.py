"""What some paths show about the process that made them."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.scaling import Scale
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale

#: Over twice the time, a random walk's spread grows by sqrt(2) and a settled state's
#: by 1. This lies between the two.
_SPREAD_GROWTH = 1.25
#: From a stationary start, the correlation of the move with the start is
#: -spread / (2 * initial spread). A state reverts if it shows most of that half, and
#: more than the sampling noise of a few hundred paths.
_REVERSION_FACTOR = 0.3
_MIN_REVERSION = 0.15
#: Keeps a known start or a constant state from dividing by zero.
_TINY = 1e-300

#: A continuous column is all but sure to show a fraction among this many values.
_COUNT_PATHS = 2000
#: How far from a whole number float32 standardisation may have moved a count.
_COUNT_TOLERANCE = 1e-3

#: The start is compared with the end at these quantiles, over this many paths.
_START_LEVELS = (0.1, 0.5, 0.9)
_START_PATHS = 5000
#: Times 1 / sqrt(n), this is 3.5 standard errors of a difference of two shares of 1/2.
_START_TOLERANCE = 2.5


class Traits(NamedTuple):
    """What decides how regressions may be shared between times.

    Attributes
    ----------
    time_invariant : bool
        Whether regressions may be pooled over time and reused.
    nonstationary : bool
        Whether some state spreads out without bound.
    lookahead : int
        The rows beyond its own that a target needs.
    """

    time_invariant: bool
    nonstationary: bool
    lookahead: int


def is_nonstationary(states: Array) -> bool:
    """Tell whether some state keeps spreading out, with nothing pulling it back."""
    start = states[0] - states[0].mean(axis=0)
    moves = states[-1] - states[0]
    _, halfway_spread = robust_scale(states[len(states) // 2] - states[0])
    _, spread = robust_scale(moves)
    spreads_out = spread > _SPREAD_GROWTH * halfway_spread

    initial_spread = start.std(axis=0) + _TINY
    covariance = (start * moves).mean(axis=0)
    reversion = -covariance / initial_spread / (moves.std(axis=0) + _TINY)
    required = np.maximum(_MIN_REVERSION, _REVERSION_FACTOR * spread / initial_spread)
    return bool((spreads_out & ~(reversion > required)).any())


def starts_as_it_ends(paths: PathArrays) -> bool:
    """Tell whether each state has the same law at the first row as at the last."""
    first, last = paths.states[[0, -1], :_START_PATHS]
    cuts = np.quantile(last, _START_LEVELS, axis=0)[:, None]
    drift = (first <= cuts).mean(axis=1) - (last <= cuts).mean(axis=1)
    return bool(np.abs(drift).max() < _START_TOLERANCE / np.sqrt(len(first)))


def count_spacing(paths: PathArrays, scale: Scale) -> Array:
    """Return the standardised spacing of each column of counts; 0 for the others."""
    # All the rows, since at the last the counts of an epidemic are zero on every path.
    z = paths.observations[:, :_COUNT_PATHS]
    y = scale.undo(z.reshape(-1, z.shape[2]))
    whole = (np.abs(y - y.round()) < _COUNT_TOLERANCE).all(axis=0)
    varies = np.ptp(y.round(), axis=0) > 0
    return (whole & varies) / scale.unit
