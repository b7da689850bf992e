"""Drawing paths from a model's laws."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from sksignal._core.diffuse import StandIn, noise_scale
from sksignal._core.past import LawAt
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step, was_read
from sksignal._utils.errors import RowError
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array

#: Up to this many paths, the cost of a law is in calling it, so one call observes all
#: the rows.
_FEW_PATHS = 1000
#: The largest share of paths that may be dropped for exploding. Beyond it, those that
#: are left no longer stand for the model.
_MOST_EXPLODED = 0.05


class Simulated(NamedTuple):
    """Paths laid out by time.

    Attributes
    ----------
    states, observations : ndarray of shape (n_steps, n_paths, dim)
    time_invariant : bool
        Whether the laws were the same at every row. These paths may have met a branch
        of a law, which reads the time, that the probe of the ``Process`` did not.
    """

    states: Array
    observations: Array
    time_invariant: bool


def draw_initial(
    process: Process, wide: StandIn, rng: np.random.Generator, n: int
) -> Array:
    """Draw ``n`` first states, with ``wide`` in place of a diffuse law."""
    x = process.initial()[0].sample(rng, n)
    if process.diffuse.any():
        x = x + wide.centre + wide.std * rng.standard_normal(x.shape)
    return x


def draw_paths(
    process: Process,
    rows: Rows,
    wide: StandIn,
    rng: np.random.Generator,
    n: int,
    *,
    drop_exploded: bool = False,
) -> Simulated:
    """Draw ``n`` paths on the clock of ``rows``.

    A path that is not finite raises an error. Under ``drop_exploded`` it is left out,
    as long as such paths are rare.
    """
    states = np.empty((len(rows), n, process.n_states))
    observations = np.empty((len(rows), n, process.n_observations))
    x = draw_initial(process, wide, rng, n)
    at_once = n <= _FEW_PATHS and process.is_same_at_every_row("observation")
    at_once = at_once and not process.n_lags
    read: set[str] = set()
    exploded = np.zeros(n, dtype=bool)

    most_exploded = min(math.ceil(_MOST_EXPLODED * n), n - 1)

    def draw(law_at: LawAt, x: Array, step: Step) -> Array:
        try:
            return law_at(x, step).sample(rng, n)
        except ValueError:
            if not drop_exploded:
                raise
            # A law may refuse a state before it overflows, as Poisson(exp(x)) does.
            refused = _refused_paths(law_at, x, step, np.arange(n), process.n_lags > 0)
            exploded[list(islice(refused, most_exploded + 1))] = True
            if not 0 < exploded.sum() <= most_exploded:
                raise
        sound = np.where(exploded, exploded.argmin(), np.arange(n))
        step = step.of_paths(sound) if process.n_lags else step
        return law_at(x[sound], step).sample(rng, n)

    def checked(draws: Array, what: str, i: int) -> Array:
        if drop_exploded and not np.isfinite(draws).all():
            exploded[~np.isfinite(draws).all(axis=1)] = True
            if exploded.sum() <= most_exploded:
                # A sound path's values stand in, since a law may refuse NaN.
                draws = np.where(exploded[:, None], draws[exploded.argmin()], draws)
        return check_draws(process, draws, what, rows.start + i)

    def step_at(i: int) -> Step:
        step = rows.step(i)
        return step.after(observations[:i]) if process.n_lags else step

    def observe(i: int) -> None:
        step = step_at(i)
        y = draw(process.observation, states[i], step)
        observations[i] = checked(y, "observations", i) if process.n_lags else y
        read.update(was_read(step))

    with np.errstate(all="ignore"):
        for i in range(len(rows)):
            if i:
                step = step_at(i)
                x = draw(process.transition, x, step)
                read.update(was_read(step))
            states[i] = x = checked(x, "states", i)
            if not at_once:
                observe(i)
        if at_once:
            step, stacked = rows.step(0), states.reshape(-1, process.n_states)
            y = None
            with suppress(ValueError):  # Row by row, it is raised again or dropped.
                y = process.observation(stacked, step).sample(rng, len(stacked))
            # The step may be read at states that the probe did not meet.
            if y is not None and not was_read(step):
                observations[:] = y.reshape(observations.shape)
            else:
                for i in range(len(rows)):
                    observe(i)
    for i in np.flatnonzero(~np.isfinite(observations).all(axis=(1, 2))).tolist():
        checked(observations[i], "observations", i)
    if exploded.any():
        states, observations = states[:, ~exploded], observations[:, ~exploded]
    declared = process.model.time_invariant is not None
    invariant = process.time_invariant and (declared or read <= {"dt", "past"})
    return Simulated(states, observations, invariant)


def _refused_paths(
    law_at: LawAt, x: Array, step: Step, paths: Array, has_past: bool
) -> Iterator[int]:
    """Yield those of ``paths`` whose law cannot be drawn from, by bisection."""
    try:
        law = law_at(x[paths], step.of_paths(paths) if has_past else step)
        law.sample(np.random.default_rng(0), len(paths))
    except ValueError:
        if len(paths) == 1:
            yield int(paths[0])
            return
        for half in np.array_split(paths, 2):
            yield from _refused_paths(law_at, x, step, half, has_past)


def simulate_like(process: Process, rows: Rows, n: int, seed: int) -> Array:
    """Draw observations (n, n_steps, p) with the clock, start and gaps of ``rows``."""
    if process.simulates_itself:
        inputs = {} if rows.exog is None else {"exog": rows.exog}
        y = process.model.simulate(len(rows), n, seed, **inputs).observations
    else:
        centre = np.zeros(process.n_states)
        if process.diffuse.any():
            centre = noise_scale(process, rows)[0]
        start = StandIn(centre, std=np.zeros(process.n_states))
        drawn = draw_paths(process, rows, start, make_rng(seed), n)
        y = drawn.observations.swapaxes(0, 1)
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
