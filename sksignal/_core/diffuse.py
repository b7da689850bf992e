"""The wide Gaussian law that stands in for a diffuse start in simulations.

A flat law cannot be drawn from, so each diffuse state starts from::

    N(centre, (width * noise)**2)

The centre is a state under which the first observed row is typical, or zero if there
are no data. The noise is the larger of the state's own and of the observation noise, in
the state's units. Both are read from the model's laws, so they follow the data's units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._core.system import is_linear
from sksignal._utils.angles import wrapped
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine, as_affine, has_shared_scale

#: The standard deviation of the stand-in, in multiples of the noise. It is widest under
#: a linear transition. It is narrower under a nonlinear one, which may explode far from
#: its usual range, and narrowest where the state enters through a link such as exp(),
#: which overflows.
LINEAR_WIDTH = 1000.0
ADDITIVE_WIDTH = 100.0
LINKED_WIDTH = 10.0
#: One row locates the centre only to within its ``resolution``, so the stand-in is at
#: least this many resolutions wide.
_MIN_RESOLUTIONS = 3
#: The levels of the quantiles one standard deviation from a Gaussian's mean. Half their
#: distance is a spread that exists under any tails.
_LOWER_LEVEL = 0.1587
_UPPER_LEVEL = 0.8413
#: The number of draws that measure a noise, and the smaller number that each step of a
#: search uses. The latter is odd, so that one of the draws is the median.
_NOISE_DRAWS = 2000
_SEARCH_DRAWS = 201
#: Searches span this many powers of ten each way, since a state's units are unknown.
_DECADES = 12
#: The gradient at which a search stops. The loose one is for a row that is matched only
#: at infinity, such as a count of zero.
_TIGHT_TOLERANCE = 1e-12
_LOOSE_TOLERANCE = 1e-2
#: A search has failed to match the row if its squared relative misfit exceeds this.
_MATCHED = 1e-10
#: A second search is then made from another start, and is preferred if its misfit is
#: below this share of the first one's.
_CLEAR_GAIN = 0.5


class StandIn(NamedTuple):
    """The centre and the standard deviation of each state; 0 where not diffuse."""

    centre: Array
    std: Array

    @property
    def log_volume(self) -> float:
        """The term that turns a log-likelihood under this law into the diffuse one."""
        return float(np.log(self.std[self.std > 0]).sum())


def _spread(draws: Array) -> Array:
    """Return each column's robust standard deviation."""
    low, high = np.quantile(draws, [_LOWER_LEVEL, _UPPER_LEVEL], axis=0)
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
        resolutions = _smallest_visible_change(process, rows, centre, noise)
        std = np.maximum(std, _MIN_RESOLUTIONS * resolutions)
    return StandIn(centre, std * process.diffuse)


def noise_scale(process: Process, rows: Rows | None) -> tuple[Array, Array, bool]:
    """Return the centre and the noise of each state, as the module defines them.

    Both have shape (n_states,). A third value tells whether the observation noise is
    additive.
    """
    centre = np.zeros(process.n_states)
    step = process.example_step()
    if rows is not None and rows.observed.any():
        first = rows.first_observed
        centre = locate(process, rows.values[first], rows.step(first)) * process.diffuse
    x = process.example + centre
    rng = np.random.default_rng(0)
    states = np.repeat(x, _NOISE_DRAWS, axis=0)
    noise = _spread(process.transition(states, step).sample(rng, _NOISE_DRAWS))
    additive = _has_additive_noise(process, x, step)
    if affine := as_affine(process.observation(x, step), x):
        noise = np.fmax(noise, _noise_in_state_units(affine))
    elif additive:
        errors = _spread(process.observation(states, step).sample(rng, _NOISE_DRAWS))
        noise = np.maximum(noise, errors.min())
    fallback = noise.max() or 1.0
    return centre, np.where(noise > 0, noise, fallback), additive


def _noise_in_state_units(observation: Affine) -> Array:
    """Return for each state the least ``std[i] / abs(matrix[i, state])`` of any column."""
    loadings = np.abs(observation.matrix)
    errors = np.sqrt(observation.cov.diagonal())[:, None]
    per_state: Array = np.fmin.reduce(errors / np.where(loadings > 0, loadings, np.nan))
    # A state that no column loads on, such as a slope, shows only through others.
    return np.where(np.isnan(per_state), np.fmin.reduce(per_state), per_state)


def _has_additive_noise(process: Process, x: Array, step: Step) -> bool:
    """Tell whether the states leave the scale of the observation noise alone."""
    return has_shared_scale(process.observation(np.repeat(x, 2, axis=0), step))


def locate(process: Process, y: Array, step: Step) -> Array:
    """Return a state under which the row ``y`` is typical.

    The diffuse states solve, by least squares over the observed cells, the first of
    these that applies::

        matrix @ x + offset = y                    a linear observation
        E[y | x] = y                               a mean that moves with the state
        spread(y | x) = abs(y - E[y | x])          any other, such as a volatility

    The median takes the place of a mean that is not known.
    """
    seen = ~np.isnan(y)
    diffuse = process.diffuse
    x = process.example.copy()
    if affine := as_affine(process.observation(x, step), x):
        error = (y - affine.offset - affine.matrix @ x[0])[seen]
        loadings = affine.matrix[seen][:, diffuse]
        x[0, diffuse] = np.linalg.lstsq(loadings, error, rcond=None)[0]
        return x[0]

    # Each column's misfit is scaled separately, since columns may differ in their units.
    low, _, high = _quantiles(process, x, step)
    sizes = np.fmax(np.abs(y), (high - low) / 2)[seen]
    sizes = np.where(sizes > 0, sizes, 1.0)
    size = np.abs(y[seen]).max() or 1.0
    circular = process.circular("observations")

    def state_at(values: Array | float) -> Array:
        x[0, diffuse] = values
        return x

    def mean_misfit(values: Array | float) -> Array:
        try:
            mean = process.observation(state_at(values), step).mean[0]
        except ValueError:
            mean = np.full(len(y), np.nan)
        if np.isnan(mean).any():
            _, mean, _ = _quantiles(process, x, step)
        return wrapped(mean - y, circular)[seen] / sizes

    def spread_misfit(values: Array | float) -> Array:
        low, _, high = _quantiles(process, state_at(values), step)
        return np.log((high - low)[seen] / (2 * sizes * distance))[distance > 0]

    with np.errstate(all="ignore"):
        distance = np.abs(mean_misfit(0.0))
        mean_moves = not np.array_equal(mean_misfit(0.0), mean_misfit(size))
        if mean_moves:
            unit = size if _has_additive_noise(process, x, step) else 1.0
            # A count of zero is matched only at minus infinity, so that search is loose.
            exactly = bool(y[seen].any())
            values = _solve(mean_misfit, diffuse.sum(), unit, exactly)
        elif distance.any():
            values = _solve(spread_misfit, diffuse.sum(), unit=1.0)
        else:
            values = np.zeros(diffuse.sum())
    return state_at(values)[0]


def _solve(
    misfit: Callable[[Any], Array], n: int, unit: float, exactly: bool = True
) -> Array:
    """Minimise ``misfit`` from zero and, if that fails, from the best power of ten."""

    def cost(values: Array | float) -> float:
        return float(np.nan_to_num(np.sum(misfit(values) ** 2), nan=np.inf))

    def descend(start: float, unit: float) -> Array:
        try:
            found = least_squares(
                lambda v: misfit(start + unit * v),
                np.zeros(n),
                gtol=_TIGHT_TOLERANCE if exactly else _LOOSE_TOLERANCE,
            )
        except ValueError:
            return np.full(n, start)
        return start + unit * found.x

    from_zero = descend(0.0, unit)
    if exactly and cost(from_zero) > _MATCHED:
        powers = 10.0 ** np.arange(-_DECADES, _DECADES + 1)
        start = min(np.outer(powers, [1, -1]).flat, key=cost)
        from_power = descend(start, abs(start))
        if cost(from_power) < _CLEAR_GAIN * cost(from_zero):
            # A state that has no effect on the row is still at that power. Reset it.
            for j in range(n):
                at_zero = np.where(np.arange(n) == j, 0.0, from_power)
                if cost(at_zero) <= cost(from_power):
                    from_power = at_zero
            return from_power
    return from_zero


def _quantiles(process: Process, x: Array, step: Step) -> Array:
    """Return the observations' lower quantile, median and upper quantile, given ``x``.

    The seed is fixed, so that they change only with ``x``. They are NaN where the law
    refuses that state.
    """
    n = _SEARCH_DRAWS
    try:
        law = process.observation(np.repeat(x, n, axis=0), step)
        draws = law.sample(np.random.default_rng(0), n)
    except ValueError:
        return np.full((3, process.n_observations), np.nan)
    ranks = [round(_LOWER_LEVEL * n), n // 2, round(_UPPER_LEVEL * n)]
    return np.sort(draws, axis=0)[ranks]


def resolution(process: Process, rows: Rows) -> tuple[Array, Array]:
    """Return the centre of each state, and the least change that one row can detect.

    Both have shape (n_states,), and are taken at the first observed row.
    """
    centre, noise, _ = noise_scale(process, rows)
    return centre, _smallest_visible_change(process, rows, centre, noise)


def _smallest_visible_change(
    process: Process, rows: Rows, centre: Array, noise: Array
) -> Array:
    """Return, within a factor of two, the least change of each state that a row shows.

    A change is visible if it moves a quantile of the observations by more than their
    spread. ``noise`` is kept for a linear observation, and for a state that never shows.
    """
    result = noise.copy()
    x = process.example + centre
    step = rows.step(rows.first_observed)
    if not rows.observed.any() or as_affine(process.observation(x, step), x):
        return result
    with np.errstate(all="ignore"):
        at_centre = _quantiles(process, x, step)
        low, _, high = at_centre
        spread = (high - low) / 2

        def is_visible(change: Array) -> bool:
            shift = np.abs(_quantiles(process, x + change, step) - at_centre)
            return not (shift <= spread).all()

        for i in np.flatnonzero(process.diffuse):
            change = result * (np.arange(len(result)) == i)
            if is_visible(10.0**_DECADES * change):
                while is_visible(change) and change[i] > 10.0**-_DECADES * result[i]:
                    change /= 2
                while not is_visible(2 * change):
                    change *= 2
                result[i] = change[i]
    return result
