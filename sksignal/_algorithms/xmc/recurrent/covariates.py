"""The features of a row other than its observations: inputs, time step and time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksignal._algorithms.xmc.simulation.inputs import Inputs
from sksignal._core.process import Process
from sksignal._core.protocol import declared_names
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.learners._scaling import squash

#: New inputs may leave the trained range by this share of it, as more draws from the
#: same law would.
_MARGIN = 0.25
#: A time step must also be at least this share of the shortest trained one, since the
#: noise scales with its square root.
_LEAST_SHARE = 0.25
#: So must an input that is always well above zero, such as an exposure, whose effect
#: is often that of its logarithm. "Well above" is by this share of its range.
_CLEAR_OF_ZERO = 0.1
#: A time's description includes the correlations of the states with the observations,
#: if there are at most this many pairs of them.
_MAX_PAIRS = 24
#: The descriptions are taken from this many paths.
_DESCRIBING_PATHS = 5000
#: Keeps a constant column from dividing by zero.
_TINY = 1e-6


def _columns(exog: Array | None, dt: Array | None, n: int) -> Array:
    """Return the inputs of ``n`` rows, with any time steps as one more column."""
    inputs = np.empty((n, 0)) if exog is None else exog
    return inputs if dt is None else np.concatenate([inputs, dt[:, None]], axis=1)


@dataclass(frozen=True)
class Covariates:
    """A flag for the first row, the inputs, the time step, and a description of the time.

    Attributes
    ----------
    centre, unit, low, high : ndarray of shape (n_inputs + has_steps,)
        The scale and the range of the inputs, followed by those of uneven steps.
    has_steps : bool
        Whether the time steps are uneven, and so are a covariate.
    times : ndarray of shape (n_steps, n_descriptions) or None
        The result of ``describe_times``, if the model changes with time.
    """

    centre: Array
    unit: Array
    low: Array
    high: Array
    has_steps: bool
    times: Array | None = None

    @classmethod
    def of(cls, inputs: Inputs | None) -> "Covariates":
        """Take the scales from the typical inputs."""
        inputs = inputs or Inputs(np.empty((1, 0)), None)
        values = _columns(inputs.exog, inputs.dt, len(inputs.exog))
        low, high = values.min(axis=0), values.max(axis=0)
        unit = np.where(high > low, values.std(axis=0), np.inf)
        return cls(values.mean(axis=0), unit, low, high, inputs.dt is not None)

    @cached_property
    def _trusted_range(self) -> tuple[Array, Array]:
        """The limits beyond which an input or a time step is warned of."""
        width = self.high - self.low
        is_positive = self.low > _CLEAR_OF_ZERO * width
        is_positive[-1] |= self.has_steps
        floor = np.where(is_positive, _LEAST_SHARE * self.low, -np.inf)
        margin = _MARGIN * width
        return np.maximum(self.low - margin, floor), self.high + margin

    def _given(self, rows: Rows) -> Array:
        """Return the inputs and the time steps of ``rows``, in the data's units."""
        dt = None
        if self.has_steps:
            dt = np.ones(len(rows)) if rows.dt is None else rows.dt.copy()
            if rows.start == 0:
                dt[:1] = self.centre[-1]  # No step leads to the first row.
        return _columns(rows.exog, dt, len(rows))

    def at(self, rows: Rows) -> Array:
        """Return the covariates of ``rows``, of shape (n, n_covariates)."""
        result = np.zeros((len(rows), 1 + len(self.centre)))
        if rows.start == 0:
            result[:1, 0] = 1
        if len(self.centre):
            result[:, 1:] = (self._given(rows) - self.centre) / self.unit
        if self.times is None:
            return result
        if rows.stop > len(self.times):
            raise ValueError(
                f"This needs row {rows.stop - 1}, but the model changes with time and "
                f"the recurrent learner knows {len(self.times)} rows. Fit with "
                f"n_steps={rows.stop} or more."
            )
        return np.hstack([result, self.times[rows.start : rows.stop]])

    def warning(self, rows: Rows, process: Process | None) -> RowError | None:
        """Return a warning for the first input or step well outside the trained range.

        The ``process`` gives the inputs their names.
        """
        if not len(self.centre):
            return None
        values = self._given(rows)
        lowest, highest = self._trusted_range
        outside = (values < lowest) | (values > highest)
        if not np.count_nonzero(outside):
            return None
        i, j = np.argwhere(outside)[0]
        is_step = self.has_steps and j == len(self.centre) - 1
        name = "the time step"
        if not is_step:
            names = declared_names(process.model, "exog_names") if process else ()
            name = f"the input {names[j]!r}" if names else f"input {j}"
        return RowError(
            rows.start + int(i),
            f"{name} is {values[i, j]:g}, outside "
            f"the range {self.low[j]:g} to {self.high[j]:g} that XMC was trained on, so "
            "the estimates from there on are extrapolated. Fit with inputs= that cover it.",
        )


def describe_times(states: Array, observations: Array) -> Array:
    """Return features (n_steps, k) for each time: its position, and the paths' moments.

    A network cannot learn a season from the bare time, but it can read one from the
    paths' means, deviations and correlations.
    """
    x = squash(states[:, :_DESCRIBING_PATHS].astype(float))
    y = squash(observations[:, :_DESCRIBING_PATHS].astype(float))
    parts = [np.linspace(-1, 1, len(x))[:, None]]
    for values in (x, y):
        parts += [values.mean(axis=1), values.std(axis=1)]
        values -= values.mean(axis=1, keepdims=True)
        values /= values.std(axis=1, keepdims=True) + _TINY
    lagged = np.concatenate([x[:1], x[:-1]])
    parts.append((x * lagged).mean(axis=1))
    if x.shape[2] * y.shape[2] <= _MAX_PAIRS:
        parts.append((x.swapaxes(1, 2) @ y).reshape(len(x), -1) / x.shape[1])
    return np.hstack(parts)
