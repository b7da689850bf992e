"""Drawing paths from a model's laws."""

import numpy as np

from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.models._diffuse import StandIn
from sksignal.models._process import Process
from sksignal.models._rows import Rows


def draw_initial(
    process: Process, wide: StandIn, rng: np.random.Generator, n: int
) -> Array:
    """Draw ``n`` first states, with ``wide`` in place of a diffuse law."""
    x = process.initial()[0].sample(rng, n)
    if wide.std.any():
        x = x + wide.centre + wide.std * rng.standard_normal(x.shape)
    return x


def draw_paths(
    process: Process, rows: Rows, wide: StandIn, rng: np.random.Generator, n: int
) -> tuple[Array, Array]:
    """Draw states and observations on the clock of ``rows``, as (n_steps, n, dim)."""
    states = np.empty((len(rows), n, process.n_states))
    observations = np.empty((len(rows), n, process.n_observations))
    x = draw_initial(process, wide, rng, n)
    for i in range(len(rows)):
        step = rows.step(i)
        with np.errstate(all="ignore"):
            if i:
                x = process.transition(x, step).sample(rng, n)
            states[i] = check_draws(process, x, "states", rows.start + i)
            y = process.observation(x, step).sample(rng, n)
        observations[i] = check_draws(process, y, "observations", rows.start + i)
    return states, observations


def check_draws(process: Process, draws: Array, what: str, t: int) -> Array:
    """Return ``draws`` if they are finite."""
    if not np.isfinite(draws).all():
        raise RowError(
            t,
            f"{process.name} simulated {what} that are not finite. Its dynamics may "
            "explode, or leave their domain, at these parameters.",
        )
    return draws
