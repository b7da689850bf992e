"""The inputs and time steps of simulated paths, drawn in blocks from typical ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sksignal._core.rows import Rows
from sksignal._utils.typing import Array

#: Time steps that differ by a smaller share differ only by rounding.
STEP_TOLERANCE = 1e-9
#: A run's blocks have a mean length between this and the run's own. Long blocks keep
#: the inputs' persistence, and short ones keep a network from learning their order.
_SHORTEST_BLOCKS = 4
#: In this share of the runs the steps are varied, so that the network meets every step
#: in the typical range beside every input. The others stay as the data are.
_VARIED_RUNS = 0.35


class Inputs(NamedTuple):
    """Typical rows.

    Attributes
    ----------
    exog : ndarray of shape (n, n_inputs)
        It has no columns if the model has no inputs.
    dt : ndarray of shape (n,) or None
        None if the steps are even.
    """

    exog: Array
    dt: Array | None

    @classmethod
    def of(cls, series: Sequence[Rows]) -> "Inputs | None":
        """Collect those of some series; None if they have no inputs and even steps."""
        exog = np.vstack(
            [np.empty((len(r), 0)) if r.exog is None else r.exog for r in series]
        )
        steps = [r.dt[1:] for r in series if r.dt is not None and len(r) > 1]
        known = np.concatenate(steps) if steps else np.ones(1)
        if np.ptp(known) <= STEP_TOLERANCE * known[0]:
            return cls(exog, None) if exog.size else None
        # A series' first row has no step before it, and borrows a typical one.
        typical = np.median(known)
        dt = [np.append(typical, [] if r.dt is None else r.dt[1:]) for r in series]
        return cls(exog, np.concatenate(dt))

    def draw(self, n_steps: int, even_step: float, rng: np.random.Generator) -> Rows:
        """Draw one run, by the method of Politis and Romano (1994).

        That is "The stationary bootstrap": blocks of geometric length, wrapped around.
        """
        longest = max(n_steps, _SHORTEST_BLOCKS)
        mean_length = np.exp(rng.uniform(np.log(_SHORTEST_BLOCKS), np.log(longest)))
        block = np.cumsum(rng.random(n_steps) < 1 / mean_length)
        starts = rng.integers(len(self.exog), size=block[-1] + 1)
        chosen = (starts[block] + np.arange(n_steps)) % len(self.exog)
        dt = np.full(n_steps, even_step) if self.dt is None else self.dt[chosen]
        if self.dt is not None and rng.random() < _VARIED_RUNS:
            dt = _varied(dt, self.dt, rng)
        exog = self.exog[chosen] if self.exog.size else None
        return Rows(np.empty((n_steps, 0)), 0, dt, exog)

    def held_constant(self) -> "Inputs":
        """Return a single row, of each column's middle value."""
        middle = len(self.exog) // 2
        dt = None if self.dt is None else np.sort(self.dt)[[middle]]
        return Inputs(np.sort(self.exog, axis=0)[[middle]], dt)


def _varied(dt: Array, typical: Array, rng: np.random.Generator) -> Array:
    """Replace a random share of the steps by any in the range of the ``typical`` ones.

    Hourly rows with weekends off have two kinds of step, and none in between. The new
    steps are even on a log scale within a band, which is narrow in some runs, as it is
    for a regular series of another frequency.
    """
    low, high = np.log([typical.min(), typical.max()])
    middle, reach = rng.uniform(low, high), rng.uniform(0, high - low)
    steps = np.exp(rng.uniform(middle - reach, middle + reach, len(dt)).clip(low, high))
    return np.where(rng.random(len(dt)) < 2 * rng.random(), steps, dt)
