"""The wide Gaussian law that stands in for a diffuse start in simulations."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sksignal._utils.typing import Array
from sksignal.distributions import Laplace, StudentT
from sksignal.distributions._structure import as_affine, as_gaussian
from sksignal.models._process import Process
from sksignal.models._rows import Rows, Step

ADDITIVE_WIDTH = 1000.0
# A state inside a link such as exp() overflows long before the additive width.
LINKED_WIDTH = 10.0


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
    centre, flags = np.zeros(process.n_states), process.diffuse
    if not flags.any():
        return StandIn(centre, centre)
    step, rng, n = process.example_step(), np.random.default_rng(0), 2000
    if rows is not None and rows.observed.any():
        first = int(rows.observed.argmax())
        centre = locate(process, rows.values[first], rows.step(first)) * flags
    x = process.example + centre
    law = process.observation(x, step)
    states = np.repeat(x, n, axis=0)
    noise = _spread(process.transition(states, step).sample(rng, n))
    if affine := as_affine(law, x):
        loadings = np.abs(affine.matrix)
        errors = np.sqrt(affine.cov.diagonal())[:, None]
        per_state = errors / np.where(loadings > 0, loadings, np.nan)
        noise = np.fmax(noise, np.fmin.reduce(per_state, axis=0))
    additive = bool(affine) or _is_location(process, x, step)
    if additive and not affine:
        errors = _spread(process.observation(states, step).sample(rng, n))
        noise = np.maximum(noise, errors.min())
    noise = np.where(noise > 0, noise, noise.max() or 1.0)
    width = ADDITIVE_WIDTH if additive else LINKED_WIDTH
    return StandIn(centre, width * noise * flags)


def _is_location(process: Process, x: Array, step: Step) -> bool:
    """Tell whether the states leave the scale of the observation noise alone."""
    law = process.observation(np.repeat(x, 2, axis=0), step)
    if isinstance(law, StudentT | Laplace):
        return bool(law._parameters["scale"].size <= law._dim)
    gaussian = as_gaussian(law)
    return gaussian is not None and gaussian.scale is None


def locate(process: Process, y: Array, step: Step) -> Array:
    """Return a state whose expected observation is near ``y``, else zero."""
    seen, flags = ~np.isnan(y), process.diffuse
    x = process.example.copy()

    def misfit(free: Array) -> Array:
        x[0, flags] = free * unit
        return (process.observation(x, step).mean[0, seen] - y[seen]) / size

    size = np.abs(y[seen]).max() or 1.0
    unit = size if _is_location(process, x, step) else 1.0
    try:
        with np.errstate(all="ignore"):
            # A count of zero is matched only at minus infinity: stop well short.
            gtol = 1e-12 if y[seen].any() else 1e-2
            misfit(least_squares(misfit, np.zeros(flags.sum()), gtol=gtol).x)
    except ValueError:
        return np.zeros(process.n_states)
    return x[0]
