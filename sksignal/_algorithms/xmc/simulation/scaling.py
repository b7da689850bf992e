"""Standardising paths, so that no result depends on the data's units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.targets import Target, apply_target
from sksignal._core.process import Process
from sksignal._utils.angles import NO_COLUMNS, circular_mean, nearest, wrapped
from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale

#: A scale need only be roughly right, so it is taken from about this many values.
_SCALE_ROWS = 20_000
#: A column whose median lies within this many units of zero is not centred, so that its
#: values keep their sign and size, which carry information on volatility.
_NEGLIGIBLE_CENTRE = 0.25
#: Standardised values are clipped here, so that float32 can hold their squares.
_LARGEST_VALUE = 1e12
#: float32 has seven digits. If a state moves by less than this share of its scale in
#: one step, its moves would keep under four of them, so the paths are held in float64.
_SMALLEST_FLOAT32_MOVE = 1e-3
#: An angle goes all round the circle if more than this share of its values lie within
#: this many radians of the cut. For a uniform angle, the share is a hundred times this.
_RARE_AT_CUT = 1e-3
_NEAR_CUT = 0.3


class Scale(NamedTuple):
    """The affine map z = (value - centre) / unit, for each column.

    Attributes
    ----------
    centre, unit : ndarray of shape (dim,)
    is_angle : boolean ndarray of shape (dim,)
        An angle's centre is its mean direction, and its circle is cut opposite that.
    crosses_cut : boolean ndarray of shape (dim,)
        Which angles go all round the circle, so that z jumps at the cut.
    """

    centre: Array
    unit: Array
    is_angle: Array
    crosses_cut: Array

    @classmethod
    def of(cls, values: Array, circular: Array = NO_COLUMNS) -> "Scale":
        """Estimate the scale robustly from values of shape (n_steps, n_paths, dim)."""
        flat = values.reshape(-1, values.shape[2])
        flat = flat[:: len(flat) // _SCALE_ROWS + 1]
        is_angle = np.isin(np.arange(flat.shape[1]), circular)
        direction = circular_mean(flat, np.full(len(flat), 1 / len(flat)), circular)
        flat = nearest(flat, direction, circular)
        centre, unit = robust_scale(flat)
        centre = np.where(np.abs(centre) > _NEGLIGIBLE_CENTRE * unit, centre, 0.0)
        share_at_cut = (np.abs(flat - direction) > np.pi - _NEAR_CUT).mean(axis=0)
        crosses_cut = is_angle & (share_at_cut > _RARE_AT_CUT)
        return cls(np.where(is_angle, direction, centre), unit, is_angle, crosses_cut)

    @classmethod
    def without_angles(cls, centre: Array, unit: Array) -> "Scale":
        """Return the scale of columns none of which is an angle."""
        no_flags = np.zeros(len(unit), dtype=bool)
        return cls(centre, unit, no_flags, no_flags)

    @property
    def circular(self) -> Array:
        """The positions of the angles."""
        return self.is_angle.nonzero()[0]

    def take(self, columns: Any) -> "Scale":
        """Return the scale of some columns."""
        return Scale(*(part[columns] for part in self))

    def apply(self, values: Array) -> Array:
        """Return the standardised ``values`` (..., dim)."""
        z = wrapped(values - self.centre, self.circular) / self.unit
        return np.minimum(np.maximum(z, -_LARGEST_VALUE), _LARGEST_VALUE)

    def apply_within(self, values: Array, low: Array, high: Array) -> tuple[Array, int]:
        """Return the standardised rows (n, dim), and how many cells leave [low, high]."""
        values = nearest(values, self.centre, self.circular)
        return _standardise(values, self.centre, self.unit, low, high)

    def undo(self, z: Array) -> Array:
        """Return standardised values (..., dim) in the data's units."""
        return wrapped(self.centre + self.unit * z, self.circular)

    def nearest(self, z: Array, reference: Array) -> Array:
        """Shift standardised angles by whole turns, to lie nearest to ``reference``."""
        if not self.crosses_cut.any():
            return z
        return nearest(self.unit * z, self.unit * reference, self.circular) / self.unit


@jit
def _standardise(
    values: Array, centre: Array, unit: Array, low: Array, high: Array
) -> tuple[Array, int]:
    """Standardise and count in one loop, since NumPy's overhead would slow a stream."""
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
    """Turns raw paths into the arrays that the learners see.

    Attributes
    ----------
    target : callable, list of int or None
        What is estimated in place of all the states.
    states, observations, targets : Scale
    dtype : numpy.dtype
        The precision in which the standardised paths are held.
    """

    target: Target
    states: Scale
    observations: Scale
    targets: Scale
    dtype: np.dtype

    @classmethod
    def of(
        cls, target: Target, paths: PathArrays, process: Process | None
    ) -> "Standardiser":
        """Choose the scales and the precision from some raw paths."""
        states, observations, targets = paths
        angles = {
            of: NO_COLUMNS if process is None else process.circular(of)
            for of in ("states", "observations")
        }
        state_scale = Scale.of(states, angles["states"])
        if callable(target):
            target_scale = Scale.of(targets)
        else:
            target_scale = state_scale if target is None else state_scale.take(target)
        _, move = robust_scale(states[-1] - states[max(len(states) - 2, 0)])
        needs_double = (move < _SMALLEST_FLOAT32_MOVE * state_scale.unit).any()
        return cls(
            target=target,
            states=state_scale,
            observations=Scale.of(observations, angles["observations"]),
            targets=target_scale,
            dtype=np.dtype(np.float64 if needs_double else np.float32),
        )

    @property
    def width(self) -> int:
        """The number of values stored for each row of each path."""
        n_targets = 0 if self.target is None else len(self.targets.unit)
        return len(self.states.unit) + len(self.observations.unit) + n_targets

    def scale_of(self, of: str) -> Scale:
        """Return the scale of the targets for "states", and else of the observations."""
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
