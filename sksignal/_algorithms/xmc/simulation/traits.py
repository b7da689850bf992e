"""Properties of a process that are read from its simulated paths."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.scaling import Scale
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale

#: Over twice the time, the spread of a state's move grows by a factor of sqrt(2) for a
#: random walk, and of 1 for a stationary state. This threshold lies between the two.
_SPREAD_GROWTH = 1.25
#: From a stationary start, the correlation of a state's move with its start is -0.5 *
#: spread / initial spread. A state reverts to its mean if it shows at least the first
#: factor in place of that 0.5. The correlation must also pass the second number, which
#: exceeds the sampling noise of a few hundred paths.
_REVERSION_FACTOR = 0.3
_MIN_REVERSION = 0.15
#: Keeps a known start or a constant state from dividing by zero.
_TINY = 1e-300

#: The paths that are searched for a fraction, which a continuous column is sure to
#: show.
_COUNT_PATHS = 2000
#: How far from a whole number float32 standardisation may have moved a count.
_COUNT_TOLERANCE = 1e-3
#: How far float32 standardisation may have moved a value, as a share of its unit.
FLOAT32_ROUNDING = 1e-6

#: The start is compared with the end at these quantiles, over this many paths.
_START_LEVELS = (0.1, 0.5, 0.9)
_START_PATHS = 5000
#: Divided by sqrt(n), this is 3.5 standard errors of the difference between two sample
#: proportions near 1/2.
_START_TOLERANCE = 2.5


class Traits(NamedTuple):
    """The properties that decide how regressions may be shared between times.

    Attributes
    ----------
    time_invariant : bool
        Whether regressions may be pooled over time and reused.
    nonstationary : bool
        Whether some state spreads out without bound.
    lookahead : int
        How many rows after its own a target reads.
    """

    time_invariant: bool
    nonstationary: bool
    lookahead: int


def is_nonstationary(states: Array) -> bool:
    """Tell whether some state keeps spreading out, and does not revert to its mean.

    ``states`` has shape (n_steps, n_paths, n_states).
    """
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


def is_whole(values: Array) -> Array:
    """Flag the columns of ``values`` (n, k) that hold whole numbers, not all the same."""
    rounded = values.round()
    has_no_fraction = (np.abs(values - rounded) < _COUNT_TOLERANCE).all(axis=0)
    return has_no_fraction & (np.ptp(rounded, axis=0) > 0)


def count_spacing(z: Array, scale: Scale) -> Array:
    """Return the standardised spacing of each column of counts, and 0 for the others.

    ``z`` holds standardised paths, of shape (n_steps, n_paths, k).
    """
    # Every row is read, since an epidemic's counts are zero on all paths by the last.
    values = scale.undo(z[:, :_COUNT_PATHS].reshape(-1, z.shape[2]))
    return is_whole(values) / scale.unit
