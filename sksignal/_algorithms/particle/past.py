"""Missing observations that later laws read, which each particle draws for itself."""

from dataclasses import replace

import numpy as np

from sksignal._algorithms.particle.particles import Particles
from sksignal._core.process import Process
from sksignal._core.rows import Step
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import Elementwise
from sksignal.distributions._protocol import as_gaussian, dimension, parts


def reads_a_gap(process: Process, step: Step) -> bool:
    """Tell whether a cell is missing in the rows that the laws at ``step`` may read."""
    return bool(process.n_lags and np.isnan(process.past_of(step)).any())


def own_step(step: Step, past: Array | None) -> Step:
    """Return the ``step`` of the particles' own row, reading their ``past`` if any."""
    return step if past is None else step.after(past[:-1])


def extend_past(
    process: Process,
    particles: Particles,
    y: Array,
    step: Step,
    rng: np.random.Generator,
) -> Particles:
    """Return the particles with the row ``y`` added to their past, its gaps drawn."""
    if particles.diffuse:
        raise RowError(
            step.t,
            f"{process.name} reads step.past, and this row cannot be drawn while the "
            "state is still diffuse. Begin at the first observed row, or give the model "
            "a proper initial law.",
        )
    shape = len(particles.x), len(y)
    row = np.broadcast_to(y, shape)
    if np.isnan(y).any():
        row = _completed(process.observation(particles.x, step), row, step.t, rng)
    earlier = np.broadcast_to(process.past_of(step), (process.n_lags, *shape))
    return replace(particles, past=np.concatenate([earlier, row[None]]))


def _completed(law: Law, y: Array, t: int, rng: np.random.Generator) -> Array:
    """Draw the missing cells of ``y`` (n, p) from ``law``, given the others."""
    draws = law.sample(rng, len(y))
    missing = np.isnan(y[0])
    if missing.all():
        return draws
    first = 0
    for part in parts(law):
        width = dimension(part) or part.sample(rng, len(y)).shape[1]
        own = slice(first, first + width)
        is_partial = missing[own].any() and not missing[own].all()
        if is_partial and not isinstance(part, Elementwise):
            draws[:, own] += _gaussian_shift(part, y[:, own] - draws[:, own], t)
        first += width
    return np.where(missing, draws, y)


def _gaussian_shift(law: Law, errors: Array, t: int) -> Array:
    """Return the shift that conditions joint draws u on the observed cells of y.

    ``errors`` is y - u. With the observed cells s and the covariance S, the shift is
    ``S[:, s] inverse(S[s, s]) (y - u)[s]``.
    """
    gaussian = as_gaussian(law)
    if gaussian is None:
        raise RowError(
            t,
            "step.past needs the missing cells of this row, and the particle methods "
            "can draw them given the others only from Gaussian or independent columns. "
            "Use XMCFilter, or leave out the whole row.",
        )
    seen = ~np.isnan(errors[0])
    scale = 1.0 if gaussian.scale is None else gaussian.scale
    gain = np.linalg.solve(gaussian.cov[np.ix_(seen, seen)], gaussian.cov[seen])
    return (errors / scale)[:, seen] @ gain * scale
