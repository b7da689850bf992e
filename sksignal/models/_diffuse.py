"""The wide Gaussian law that stands in for a diffuse start in simulations."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sksignal._utils.typing import Array
from sksignal.distributions import Laplace, StudentT
from sksignal.distributions._structure import as_affine, as_gaussian
from sksignal.models._process import Process
from sksignal.models._rows import Rows, Step
from sksignal.models._system import is_linear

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
    return StandIn(centre, width * noise * process.diffuse)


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

    if affine := as_affine(process.observation(x, step), x):
        error = (y - affine.offset - affine.matrix @ x[0])[seen]
        x[0, flags] = np.linalg.lstsq(affine.matrix[seen][:, flags], error, rcond=None)[
            0
        ]
        return x[0]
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
