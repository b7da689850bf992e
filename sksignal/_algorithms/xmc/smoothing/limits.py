"""The limits that every simulated state obeys, and to which drawn states are confined."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.checks.passes import unseen_paths
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.simulation.traits import FLOAT32_ROUNDING, is_whole
from sksignal._utils.typing import Array

#: The limits are read from about this many rows of paths.
_ROWS = 200_000
#: An extreme is a bound if this share of the values lie on it, and at least this many.
_ATOM_SHARE = 1e-3
_MIN_ATOM = 10
#: A positive state is kept above this share of its least simulated value, so that the
#: logarithm of a draw is never absurd.
_SHARE_OF_LEAST = 0.1
#: Draws are distorted if keeping them within the limits moves their mean by this many
#: of their deviations, and this many units of the state.
_DISTORTION = 1.0
_LEAST_DISTORTION = 0.02
#: Fewer draws than this are too few to show a distortion.
_MIN_DRAWS = 10


class StateLimits(NamedTuple):
    """What holds for each state on every path, in arrays of shape (n_states,).

    Attributes
    ----------
    low, high : ndarray
        The bounds, in the data's units. A bound is an extreme that many states lie on, or
        else near zero for a state that keeps its sign, or else infinite.
    whole, never_rises, never_falls : boolean ndarray
        Which states are whole numbers, and which move in one direction only.
    """

    low: Array
    high: Array
    whole: Array
    never_rises: Array
    never_falls: Array

    @classmethod
    def of(cls, data: TrainingSet) -> "StateLimits":
        """Read the limits from the paths."""
        scale = data.standardiser.states
        n_paths = _ROWS // data.n_steps + 1
        if data.simulator is None:
            z = data.paths().states[:, :n_paths]
        else:
            z = unseen_paths(data, data.n_steps, min(n_paths, data.n_paths)).states
        x = scale.undo(z).reshape(-1, data.n_states)
        whole = is_whole(x)
        x = np.where(whole, x.round(), x)
        rounding = FLOAT32_ROUNDING * scale.unit
        moves = np.diff(z, axis=0)
        has_moves = len(moves) > 0
        return cls(
            low=_lower_bound(x, whole, rounding),
            high=-_lower_bound(-x, whole, rounding),
            whole=whole,
            never_rises=np.logical_and(has_moves, (moves <= 0).all(axis=(0, 1))),
            never_falls=np.logical_and(has_moves, (moves >= 0).all(axis=(0, 1))),
        )

    def confine(self, x: Array, later: Array | None) -> Array:
        """Return the possible states nearest to ``x`` (n, n_states).

        ``later`` holds the states of the next row, and is None at the last row.
        """
        x = np.where(self.whole, x.round(), x).clip(self.low, self.high)
        if later is None or not (self.never_rises | self.never_falls).any():
            return x
        x = np.where(self.never_rises, np.maximum(x, later), x)
        return np.where(self.never_falls, np.minimum(x, later), x)

    def distorts(self, drawn: Array, confined: Array, unit: Array) -> bool:
        """Tell whether confining the draws has changed their law materially."""
        # Rounding alone may move a whole number's mean by up to a half.
        shift = np.abs((confined - drawn).mean(axis=0)) - 0.5 * self.whole
        allowed = np.maximum(_DISTORTION * drawn.std(axis=0), _LEAST_DISTORTION * unit)
        return bool(len(drawn) >= _MIN_DRAWS and (shift > allowed).any())


def _lower_bound(x: Array, whole: Array, rounding: Array) -> Array:
    """Return the lower bound of each column of ``x``, as ``StateLimits`` defines it."""
    least = x.min(axis=0)
    is_atom = (x == least).sum(axis=0) >= max(_ATOM_SHARE * len(x), _MIN_ATOM)
    least = np.where(np.abs(least) < rounding, 0.0, least)
    near_zero = np.maximum(_SHARE_OF_LEAST * least, np.finfo(float).tiny)
    near_zero = np.where(whole, 0.0, near_zero)
    return np.where(is_atom, least, np.where(least >= 0, near_zero, -np.inf))
