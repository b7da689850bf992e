"""The wide Gaussian law that stands in for a diffuse start in simulations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._core.system import is_linear
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import as_affine, has_shared_scale

# In multiples of the noise. Nonlinear dynamics may explode far from home, and a state
# inside a link such as exp() overflows sooner still.
LINEAR_WIDTH, ADDITIVE_WIDTH, LINKED_WIDTH = 1000.0, 100.0, 10.0


class StandIn(NamedTuple):
    """The centre and the standard deviation of each state; 0 where not diffuse."""

    centre: Array
    std: Array

    @property
    def log_volume(self) -> float:
        """What turns a likelihood under this law into the diffuse likelihood."""
        return float(np.log(self.std[self.std > 0]).sum())


def _spread(draws: Array) -> Array:
    low, high = np.quantile(draws, [0.1587, 0.8413], axis=0)
    return (high - low) / 2


def stand_in(process: Process, rows: Rows | None = None) -> StandIn:
    """Scale the stand-in to the model's noise, and centre it on ``rows`` if given."""
    if not process.diffuse.any():
        return StandIn(np.zeros(process.n_states), np.zeros(process.n_states))
    centre, noise, additive = noise_scale(process, rows)
    width = LINKED_WIDTH
    if additive:
        width = LINEAR_WIDTH if is_linear(process, "transition") else ADDITIVE_WIDTH
    std = width * noise
    if rows is not None:
        std = np.maximum(std, 3 * _resolved(process, rows, centre, noise))
    return StandIn(centre, std * process.diffuse)


def noise_scale(process: Process, rows: Rows | None) -> tuple[Array, Array, bool]:
    """Return where the first observed row puts each state, and how noisy it is there.

    The last value tells whether the observation noise is additive.
    """
    centre, step = np.zeros(process.n_states), process.example_step()
    if rows is not None and rows.observed.any():
        first = int(rows.observed.argmax())
        centre = locate(process, rows.values[first], rows.step(first)) * process.diffuse
    x, rng, n = process.example + centre, np.random.default_rng(0), 2000
    states = np.repeat(x, n, axis=0)
    noise = _spread(process.transition(states, step).sample(rng, n))
    additive = _is_location(process, x, step)
    if affine := as_affine(process.observation(x, step), x):
        loadings = np.abs(affine.matrix)
        errors = np.sqrt(affine.cov.diagonal())[:, None]
        per_state = np.fmin.reduce(errors / np.where(loadings > 0, loadings, np.nan))
        # A state that no column loads on, such as a slope, shows only through others.
        noise = np.fmax(
            noise, np.where(np.isnan(per_state), np.fmin.reduce(per_state), per_state)
        )
    elif additive:
        errors = _spread(process.observation(states, step).sample(rng, n))
        noise = np.maximum(noise, errors.min())
    return centre, np.where(noise > 0, noise, noise.max() or 1.0), additive


def _is_location(process: Process, x: Array, step: Step) -> bool:
    """Tell whether the states leave the scale of the observation noise alone."""
    return has_shared_scale(process.observation(np.repeat(x, 2, axis=0), step))


def locate(process: Process, y: Array, step: Step) -> Array:
    """Return a state that makes ``y`` typical: in its level or, failing that, its size."""
    seen, flags = ~np.isnan(y), process.diffuse
    x = process.example.copy()
    if affine := as_affine(process.observation(x, step), x):
        error = (y - affine.offset - affine.matrix @ x[0])[seen]
        loads = affine.matrix[seen][:, flags]
        x[0, flags] = np.linalg.lstsq(loads, error, rcond=None)[0]
        return x[0]

    def at(free: Array | float) -> Array:
        x[0, flags] = free
        return x

    def level(free: Array | float) -> Array:
        try:
            mean = process.observation(at(free), step).mean[0]
        except ValueError:
            mean = np.full(len(y), np.nan)
        if np.isnan(mean).any():
            mean = _quantiles(process, x, step)[1]
        return (mean - y)[seen] / size

    def spread(free: Array | float) -> Array:
        low, _, high = _quantiles(process, at(free), step)
        return np.log((high - low)[seen] / (2 * size * distance))[distance > 0]

    size = np.abs(y[seen]).max() or 1.0
    with np.errstate(all="ignore"):
        distance = np.abs(level(0.0))
        if np.array_equal(level(0.0), level(size)):
            return at(_solve(spread, flags.sum(), 1.0) if distance.any() else 0.0)[0]
        unit = size if _is_location(process, x, step) else 1.0
        # A count of zero is matched only at minus infinity: stop well short.
        return at(_solve(level, flags.sum(), unit, exactly=bool(y[seen].any())))[0]


def _solve(
    misfit: Callable[[Any], Array], n: int, unit: float, exactly: bool = True
) -> Array:
    """Minimise ``misfit`` from zero and, if that fails, from the best power of ten."""

    def cost(free: Array | float) -> float:
        return float(np.nan_to_num(np.sum(misfit(free) ** 2), nan=np.inf))

    def descend(start: float, unit: float) -> Array:
        try:
            found = least_squares(
                lambda v: misfit(start + unit * v),
                np.zeros(n),
                gtol=1e-12 if exactly else 1e-2,
            )
        except ValueError:
            return np.full(n, start)
        return start + unit * found.x

    best = descend(0.0, unit)
    if exactly and cost(best) > 1e-10:
        start = min(np.outer(10.0 ** np.arange(-12, 13), [1, -1]).flat, key=cost)
        if cost(other := descend(start, abs(start))) < cost(best) / 2:
            return other
    return best


def _quantiles(process: Process, x: Array, step: Step, n: int = 201) -> Array:
    """Return the observations' median between their quantiles one deviation away."""
    try:
        law = process.observation(np.repeat(x, n, axis=0), step)
        draws = law.sample(np.random.default_rng(0), n)
    except ValueError:
        return np.full((3, process.n_observations), np.nan)
    return np.sort(draws, axis=0)[[round(0.1587 * n), n // 2, round(0.8413 * n)]]


def resolution(process: Process, rows: Rows) -> tuple[Array, Array]:
    """Do as ``noise_scale``, with the noise set to what one row can tell of a state."""
    centre, noise, _ = noise_scale(process, rows)
    return centre, _resolved(process, rows, centre, noise)


def _resolved(process: Process, rows: Rows, centre: Array, noise: Array) -> Array:
    noise = noise.copy()
    x, step = process.example + centre, rows.step(int(rows.observed.argmax()))
    if not rows.observed.any() or as_affine(process.observation(x, step), x):
        return noise
    with np.errstate(all="ignore"):
        here = _quantiles(process, x, step)

        def shows(move: Array) -> bool:
            change = np.abs(_quantiles(process, x + move, step) - here)
            return not (change <= (here[2] - here[0]) / 2).all()

        for i in np.flatnonzero(process.diffuse):
            move = noise * (np.arange(len(noise)) == i)
            if shows(1e12 * move):
                while shows(move) and move[i] > 1e-12 * noise[i]:
                    move /= 2
                while not shows(2 * move):
                    move *= 2
                noise[i] = move[i]
    return noise
