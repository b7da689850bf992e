"""Freeing paths of their units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.targets import Target, apply_target
from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale

#: A scale need only be roughly right, so it is taken from about this many values.
_SCALE_ROWS = 20_000
#: Values centred within this many units of zero are left uncentred. They keep their
#: sign and size, which carry volatility.
_NEGLIGIBLE_CENTRE = 0.25
#: Standardised values are clipped here, so that float32 can hold their squares.
_LARGEST_VALUE = 1e12
#: float32 has seven digits. A state that moves by less than this share of its scale
#: would keep under four of them for its moves, and is held in float64.
_SMALLEST_FLOAT32_MOVE = 1e-3


class Scale(NamedTuple):
    """The affine map z = (value - centre) / unit, for each column."""

    centre: Array
    unit: Array

    @classmethod
    def of(cls, values: Array) -> "Scale":
        """Take the scale from values of shape (n_steps, n_paths, dim)."""
        flat = values.reshape(-1, values.shape[2])
        centre, unit = robust_scale(flat[:: len(flat) // _SCALE_ROWS + 1])
        off_zero = np.abs(centre) > _NEGLIGIBLE_CENTRE * unit
        return cls(np.where(off_zero, centre, 0.0), unit)

    def apply(self, values: Array) -> Array:
        """Standardise."""
        z = (values - self.centre) / self.unit
        return np.minimum(np.maximum(z, -_LARGEST_VALUE), _LARGEST_VALUE)

    def apply_within(self, values: Array, low: Array, high: Array) -> tuple[Array, int]:
        """Standardise rows (n, dim), and count the cells that then lie outside a range."""
        return _standardise(values, self.centre, self.unit, low, high)

    def undo(self, z: Array) -> Array:
        """Return to the data's units."""
        return self.centre + self.unit * z


@jit
def _standardise(
    values: Array, centre: Array, unit: Array, low: Array, high: Array
) -> tuple[Array, int]:
    """Compiled for a stream, where each of NumPy's calls would cost more than all this."""
    z = np.empty(values.shape)
    n_outside = 0
    for i in range(len(z)):
        for j in range(len(unit)):
            value = (values[i, j] - centre[j]) / unit[j]
            if abs(value) > _LARGEST_VALUE:
                value = np.sign(value) * _LARGEST_VALUE
            z[i, j] = value
            n_outside += value < low[j] or value > high[j]
    return z, n_outside


@dataclass(frozen=True)
class Standardiser:
    """Turns raw paths into the arrays that the learners see."""

    target: Target
    states: Scale
    observations: Scale
    targets: Scale
    dtype: np.dtype

    @classmethod
    def of(
        cls, target: Target, states: Array, observations: Array, targets: Array
    ) -> "Standardiser":
        """Take the scales and the precision from some paths, laid out by time."""
        state_scale = Scale.of(states)
        _, move = robust_scale(states[-1] - states[max(len(states) - 2, 0)])
        needs_double = (move < _SMALLEST_FLOAT32_MOVE * state_scale.unit).any()
        return cls(
            target=target,
            states=state_scale,
            observations=Scale.of(observations),
            targets=Scale.of(targets),
            dtype=np.dtype(np.float64 if needs_double else np.float32),
        )

    @property
    def width(self) -> int:
        """The number of values stored for each row of each path."""
        n_targets = 0 if self.target is None else len(self.targets.unit)
        return len(self.states.unit) + len(self.observations.unit) + n_targets

    def scale_of(self, of: str) -> Scale:
        """Return the scale of what a request for "states" or "observations" gets."""
        return self.targets if of == "states" else self.observations

    def __call__(self, states: Array, observations: Array, n_steps: int) -> PathArrays:
        """Standardise the first ``n_steps`` rows; a target may read the later ones."""

        def scaled(scale: Scale, values: Array) -> Array:
            return np.ascontiguousarray(scale.apply(values[:n_steps]), self.dtype)

        x = scaled(self.states, states)
        y = scaled(self.observations, observations)
        if self.target is None:
            return PathArrays(x, y, x)
        targets = apply_target(self.target, states, observations)
        return PathArrays(x, y, scaled(self.targets, targets))
