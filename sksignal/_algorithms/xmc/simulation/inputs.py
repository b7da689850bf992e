"""The inputs and time steps of simulated paths, resampled from typical ones.

A *run* is one sequence of inputs and time steps, which a batch of paths shares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sksignal._core.rows import Rows
from sksignal._utils.typing import Array

#: Time steps that differ by a smaller share differ only by rounding.
STEP_TOLERANCE = 1e-9
#: The mean length of a run's blocks is drawn between this and the length of the run.
#: Long blocks keep the inputs' persistence, and short ones keep a network from
#: memorising their order.
_SHORTEST_BLOCKS = 4
#: In this share of the runs the time steps are varied, so that the network meets every
#: step in the typical range with every input. The other runs keep the typical steps.
_VARIED_RUNS = 0.35


class Inputs(NamedTuple):
    """The inputs and time steps of some typical rows.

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
        """Pool those of some series, or return None for even steps and no inputs."""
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
        """Draw one run of ``n_steps`` rows, which hold no observations.

        The run is made of blocks of geometric length, which wrap around the end of the
        typical rows (Politis and Romano, 1994, "The stationary bootstrap").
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
        """Return inputs of a single row, which holds the median of each column."""
        middle = len(self.exog) // 2
        dt = None if self.dt is None else np.sort(self.dt)[[middle]]
        return Inputs(np.sort(self.exog, axis=0)[[middle]], dt)


def _varied(dt: Array, typical: Array, rng: np.random.Generator) -> Array:
    """Replace a random share of the steps by any in the range of the ``typical`` ones.

    Hourly rows with weekends off have two kinds of step, and none in between. The new
    steps are uniform on a log scale within a random band. A narrow band resembles a
    regular series of another frequency.
    """
    low, high = np.log([typical.min(), typical.max()])
    middle = rng.uniform(low, high)
    reach = rng.uniform(0, high - low)
    steps = np.exp(rng.uniform(middle - reach, middle + reach, len(dt)).clip(low, high))
    uniforms = rng.random(len(dt))
    share = 2 * rng.random()  # In half of the runs, every step is replaced.
    return np.where(uniforms < share, steps, dt)
