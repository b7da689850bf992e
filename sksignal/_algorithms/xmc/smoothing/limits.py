"""What no simulated state does, and so no drawn one may."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.checks.passes import unseen_paths
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._utils.typing import Array

#: The limits are read from about this many rows of paths.
_ROWS = 200_000
#: How far float32 standardisation may have moved a count from a whole number, and any
#: value as a share of its unit.
_COUNT_TOLERANCE = 1e-3
_ROUNDING = 1e-6
#: An extreme is a bound if this share of the values lie on it, and at least this many.
_ATOM_SHARE = 1e-3
_MIN_ATOM = 10
#: Draws are distorted if keeping them within the limits moves their mean by this many
#: of their deviations, and this many units of the state.
_DISTORTION = 1.0
_LEAST_DISTORTION = 0.02


class StateLimits(NamedTuple):
    """Arrays of shape (n_states,), in the data's units.

    Attributes
    ----------
    low, high : ndarray
        Zero for a state that keeps its sign, and any extreme that states come to rest on.
    whole, never_rises, never_falls : ndarray
        Flags.
    """

    low: Array
    high: Array
    whole: Array
    never_rises: Array
    never_falls: Array

    @classmethod
    def of(cls, data: TrainingSet) -> "StateLimits":
        """Read the limits from the paths."""
        scale, n_paths = data.standardiser.states, _ROWS // data.n_steps + 1
        if data.simulator is None:
            z = data.paths().states[:, :n_paths]
        else:
            z = unseen_paths(data, data.n_steps, min(n_paths, data.n_paths)).states
        x = scale.undo(z).reshape(-1, data.n_states)
        whole = (np.abs(x - x.round()) < _COUNT_TOLERANCE).all(axis=0)
        whole &= np.ptp(x.round(), axis=0) > 0
        x = np.where(whole, x.round(), x)
        rounding = _ROUNDING * scale.unit
        moves = np.diff(z, axis=0)
        return cls(
            low=_lower_bound(x, rounding),
            high=-_lower_bound(-x, rounding),
            whole=whole,
            never_rises=np.logical_and(len(moves), (moves <= 0).all(axis=(0, 1))),
            never_falls=np.logical_and(len(moves), (moves >= 0).all(axis=(0, 1))),
        )

    def confine(self, x: Array, later: Array | None) -> Array:
        """Return the nearest possible states (n, n_states), given those ``later``."""
        x = np.where(self.whole, x.round(), x).clip(self.low, self.high)
        if later is None:
            return x
        x = np.where(self.never_rises, np.maximum(x, later), x)
        return np.where(self.never_falls, np.minimum(x, later), x)

    def distorts(self, drawn: Array, confined: Array, unit: Array) -> bool:
        """Tell whether confining the draws has changed their law materially."""
        shift = np.abs((confined - drawn).mean(axis=0)) - 0.5 * self.whole
        allowed = np.maximum(_DISTORTION * drawn.std(axis=0), _LEAST_DISTORTION * unit)
        return bool(len(drawn) >= _MIN_ATOM and (shift > allowed).any())


def _lower_bound(x: Array, rounding: Array) -> Array:
    least = x.min(axis=0)
    is_atom = (x == least).sum(axis=0) >= max(_ATOM_SHARE * len(x), _MIN_ATOM)
    least = np.where(np.abs(least) < rounding, 0.0, least)
    return np.where(is_atom, least, np.where(least >= 0, np.finfo(float).tiny, -np.inf))
