"""Drawing paths from a model's laws."""

import numpy as np

from sksignal._core.diffuse import StandIn, noise_scale
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array


def draw_initial(
    process: Process, wide: StandIn, rng: np.random.Generator, n: int
) -> Array:
    """Draw ``n`` first states, with ``wide`` in place of a diffuse law."""
    x = process.initial()[0].sample(rng, n)
    if process.diffuse.any():
        x = x + wide.centre + wide.std * rng.standard_normal(x.shape)
    return x


def draw_paths(
    process: Process, rows: Rows, wide: StandIn, rng: np.random.Generator, n: int
) -> tuple[Array, Array]:
    """Draw states and observations on the clock of ``rows``, as (n_steps, n, dim)."""
    states = np.empty((len(rows), n, process.n_states))
    observations = np.empty((len(rows), n, process.n_observations))
    x = draw_initial(process, wide, rng, n)
    # With few paths, one call for all rows saves most of the time.
    at_once = n <= 1000 and not process.reads["observation"]
    with np.errstate(all="ignore"):
        for i in range(len(rows)):
            step = rows.step(i)
            if i:
                x = process.transition(x, step).sample(rng, n)
            states[i] = check_draws(process, x, "states", rows.start + i)
            if not at_once:
                observations[i] = process.observation(x, step).sample(rng, n)
        if at_once:
            flat = states.reshape(-1, process.n_states)
            y = process.observation(flat, step).sample(rng, len(flat))
            observations[:] = y.reshape(observations.shape)
    first = int((~np.isfinite(observations)).any(axis=(1, 2)).argmax())
    check_draws(process, observations[first], "observations", rows.start + first)
    return states, observations


def simulate_like(process: Process, rows: Rows, n: int, seed: int) -> Array:
    """Draw observations (n, n_steps, p) with the clock, start and gaps of ``rows``."""
    if process.simulates_itself:
        inputs = {} if rows.exog is None else {"exog": rows.exog}
        y = process.model.simulate(len(rows), n, seed, **inputs).observations
    else:
        centre = np.zeros(process.n_states)
        if process.diffuse.any():
            centre = noise_scale(process, rows)[0]
        y = draw_paths(process, rows, StandIn(centre, 0 * centre), make_rng(seed), n)[
            1
        ].swapaxes(0, 1)
    return np.ascontiguousarray(np.where(np.isnan(rows.values), np.nan, y), dtype=float)


def check_draws(process: Process, draws: Array, what: str, t: int) -> Array:
    """Return ``draws`` if they are finite."""
    if not np.isfinite(draws).all():
        raise RowError(
            t,
            f"{process.name} simulated {what} that are not finite. Its dynamics may "
            "explode, or leave their domain, at these parameters.",
        )
    return draws
