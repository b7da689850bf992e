"""Drawing paths from a model's laws."""

import math
from collections.abc import Iterator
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

#: Up to this many paths, the overhead of calling a law exceeds the cost of drawing, so
#: the observations of all the rows are drawn in one call.
_FEW_PATHS = 1000
#: The largest share of paths that may be dropped for exploding. Beyond it, the
#: remaining paths no longer represent the model.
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
    """Draw ``n`` paths with the time steps and the inputs of ``rows``.

    A path that is not finite raises an error. Under ``drop_exploded`` it is left out,
    as long as such paths are rare.
    """
    states = np.empty((len(rows), n, process.n_states))
    observations = np.empty((len(rows), n, process.n_observations))
    x = draw_initial(process, wide, rng, n)
    sampler = _Sampler(process, rng, n, drop_exploded)
    observe_at_once = (
        n <= _FEW_PATHS
        and process.is_same_at_every_row("observation")
        and not process.n_lags
    )

    def step_at(i: int) -> Step:
        step = rows.step(i)
        return step.after(observations[:i]) if process.n_lags else step

    def observe(i: int) -> None:
        y = sampler.draw(process.observation, states[i], step_at(i))
        if process.n_lags:  # Later rows read this one, so its check cannot wait.
            y = sampler.checked(y, "observations", rows.start + i)
        observations[i] = y

    with np.errstate(all="ignore"):
        for i in range(len(rows)):
            if i:
                x = sampler.draw(process.transition, x, step_at(i))
            states[i] = x = sampler.checked(x, "states", rows.start + i)
            if not observe_at_once:
                observe(i)
        if observe_at_once:
            if (y := _observe_all_rows(process, states, rows.step(0), rng)) is not None:
                observations[:] = y
            else:
                for i in range(len(rows)):
                    observe(i)
    for i in np.flatnonzero(~np.isfinite(observations).all(axis=(1, 2))).tolist():
        sampler.checked(observations[i], "observations", rows.start + i)
    if sampler.exploded.any():
        kept = ~sampler.exploded
        states, observations = states[:, kept], observations[:, kept]
    declared = process.model.time_invariant is not None
    invariant = process.time_invariant and (declared or sampler.read <= {"dt", "past"})
    return Simulated(states, observations, invariant)


def _observe_all_rows(
    process: Process, states: Array, step: Step, rng: np.random.Generator
) -> Array | None:
    """Draw the observations of ``states`` (n_steps, n_paths, n_states) in one call.

    The result is None if they must be drawn row by row: the law refuses some state, or
    reads its step at states that the probe of the ``Process`` did not meet.
    """
    stacked = states.reshape(-1, process.n_states)
    try:
        y = process.observation(stacked, step).sample(rng, len(stacked))
    except ValueError:
        return None
    return (
        None if was_read(step) else y.reshape(*states.shape[:2], process.n_observations)
    )


class _Sampler:
    """Draws from a law for ``n`` paths, and keeps track of those that explode.

    A path that has exploded takes the values of one that has not, since a law may
    refuse NaN. The caller drops it at the end.

    Attributes
    ----------
    exploded : boolean ndarray of shape (n,)
    read : set of str
        The attributes of their steps that the laws have read.
    """

    def __init__(
        self, process: Process, rng: np.random.Generator, n: int, drop_exploded: bool
    ) -> None:
        self._process = process
        self._rng = rng
        self._drop_exploded = drop_exploded
        self._most_exploded = min(math.ceil(_MOST_EXPLODED * n), n - 1)
        self.exploded = np.zeros(n, dtype=bool)
        self.read: set[str] = set()

    def draw(self, law_at: LawAt, x: Array, step: Step) -> Array:
        """Return one draw for each path, of shape (n, dim)."""
        n = len(self.exploded)
        try:
            draws = law_at(x, step).sample(self._rng, n)
        except ValueError:
            # A law may refuse a state before it overflows, as Poisson(exp(x)) does.
            if not (self._drop_exploded and self._flag_refused(law_at, x, step)):
                raise
            paths = np.where(self.exploded, self.exploded.argmin(), np.arange(n))
            step = step.of_paths(paths) if self._process.n_lags else step
            draws = law_at(x[paths], step).sample(self._rng, n)
        self.read.update(was_read(step))
        return draws

    def _flag_refused(self, law_at: LawAt, x: Array, step: Step) -> bool:
        """Flag the paths that the law refuses, and tell whether they can be dropped."""
        has_past = self._process.n_lags > 0
        refused = _refused_paths(law_at, x, step, np.arange(len(x)), has_past)
        self.exploded[list(islice(refused, self._most_exploded + 1))] = True
        return bool(0 < self.exploded.sum() <= self._most_exploded)

    def checked(self, draws: Array, what: str, t: int) -> Array:
        """Return ``draws`` with exploded paths replaced, or raise if too many are."""
        if self._drop_exploded and not np.isfinite(draws).all():
            exploded = self.exploded
            exploded[~np.isfinite(draws).all(axis=1)] = True
            if exploded.sum() <= self._most_exploded:
                draws = np.where(exploded[:, None], draws[exploded.argmin()], draws)
        return check_draws(self._process, draws, what, t)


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
    """Draw observations with the time steps, the inputs and the gaps of ``rows``.

    The shape is (n, n_steps, n_observations). Diffuse states start exactly where the
    first observed row puts them.
    """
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
    """Return ``draws``, or raise an error at row ``t`` if any is not finite."""
    if not np.isfinite(draws).all():
        raise RowError(
            t,
            f"{process.name} simulated {what} that are not finite. Its dynamics may "
            "explode, or leave their domain, at these parameters.",
        )
    return draws
