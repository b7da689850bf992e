"""Sequential importance resampling: bootstrap, guided, auxiliary and fully adapted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.sequential import SequentialFilter, Update
from sksignal._core.rows import Step
from sksignal._utils.errors import RowError
from sksignal._utils.linalg import LOG_2PI, covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import (
    Gaussian,
    as_affine,
    as_gaussian,
    dimension,
    per_row,
)


@dataclass
class BootstrapFilter(SequentialFilter):
    """Moves by the transition and weights by the observation density.

    It resamples when the effective sample size falls under ``threshold`` times the
    number of particles, and otherwise carries the weights on: either way the
    likelihood is unbiased.
    """

    scheme: str
    threshold: float

    remedy: ClassVar[str] = (
        "Raise n_particles or, if the observations are sharp, use proposal='adapted' "
        "or PresmoothedParticleFilter."
    )

    def select(
        self, swarm: Particles, rng: np.random.Generator
    ) -> tuple[Array, Any, Any]:
        """Return the particles to move, their log weights and their ancestors."""
        n = self.n_particles
        if swarm.effective_size >= self.threshold * n and self.threshold < 1:
            return swarm.x, swarm.log_weights, None
        ancestors = resample(self.scheme, swarm.weights, rng, n)
        return swarm.x.take(ancestors, axis=0), -np.log(n), ancestors

    def weigh(
        self, x: Array, log_weights: Any, ancestors: Any, y: Array, step: Step
    ) -> Update:
        """Multiply the weights by the observation density."""
        log_weights = log_weights + self.process.observation(x, step).logpdf(y)
        if len(log_weights) < len(x):
            log_weights = np.repeat(log_weights, len(x))
        swarm, log_density = Particles.weighted(x, log_weights, step.t, ancestors)
        return Update(swarm, log_density, (swarm.effective_size,))

    def update(
        self, swarm: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        n = self.n_particles
        x, log_weights, ancestors = (
            self.select(swarm, rng) if swarm else (None, -np.log(n), None)
        )
        return self.weigh(
            self.prior(x, step).sample(rng, n), log_weights, ancestors, y, step
        )


@dataclass
class GuidedFilter(BootstrapFilter):
    """Moves by the user's ``proposal(x, y, step)``, from the second row on."""

    proposal: Callable[[Array, Array, Step], Any]

    def update(
        self, swarm: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        if swarm is None:
            return super().update(swarm, y, step, rng)
        before, log_weights, ancestors = self.select(swarm, rng)
        law = as_law(
            self.proposal(before.copy(), y.copy(), step), "What proposal returns"
        )
        if dimension(law) != self.process.n_states:
            law = per_row(law, len(before))
        x = law.sample(rng, len(before))
        if x.shape != before.shape or not np.isfinite(x).all():
            raise RowError(
                step.t,
                f"the proposal must draw finite states of shape {before.shape}; it drew "
                f"{x.shape}. Note that its y is NaN in missing cells.",
            )
        log_weights = log_weights + self.prior(before, step).logpdf(x) - law.logpdf(x)
        return self.weigh(x, log_weights, ancestors, y, step)


class AuxiliaryFilter(BootstrapFilter):
    """Selects by the density at each particle's expected next state.

    Pitt and Shephard (1999), "Filtering via simulation: auxiliary particle filters".
    """

    def update(
        self, swarm: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        if swarm is None:
            return super().update(swarm, y, step, rng)
        # Uneven weights are evened first: else a sharp guess would revive particles
        # whose weight is next to nothing.
        x, log_weights, first = self.select(swarm, rng)
        expected = np.broadcast_to(self.prior(x, step).mean, x.shape)
        guess = np.broadcast_to(
            self.process.observation(expected, step).logpdf(y), len(x)
        )
        # A particle that is ruled out here could never make up for it.
        possible = np.isfinite(guess)
        guess = np.where(
            possible, guess, guess[possible].min() if possible.any() else 0.0
        )
        tilted, log_mass = Particles.weighted(x, log_weights + guess, step.t)
        x, log_weights, ancestors = self.select(tilted, rng)
        picks = slice(None) if ancestors is None else ancestors
        log_weights = log_weights + log_mass - guess[picks]
        x = self.prior(x, step).sample(rng, len(x))
        return self.weigh(
            x, log_weights, ancestors if first is None else first[picks], y, step
        )


class AdaptedFilter(BootstrapFilter):
    """Selects and moves by the exact laws given the row.

    The transition must be Gaussian and the observation ``LinearNormal``.
    """

    remedy: ClassVar[str] = "Raise n_particles, and check the row against the model."

    def update(
        self, swarm: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        n, seen, example = self.n_particles, ~np.isnan(y), self.process.example
        prior = as_gaussian(self.prior(swarm and swarm.x, step))
        observation = as_affine(self.process.observation(example, step), example)
        if prior is None or observation is None:
            return super().update(swarm, y, step, rng)
        Z, H = observation.matrix[seen], observation.cov[np.ix_(seen, seen)]
        y, mean = (
            (y - observation.offset)[seen],
            np.broadcast_to(prior.mean, (n, Z.shape[1])),
        )
        gain, log_mass = _gain_and_density(prior, Z, H, y - mean @ Z.T, step.t)
        before = -np.log(n) if swarm is None else swarm.log_weights
        tilted, log_density = Particles.weighted(mean, before + log_mass, step.t)
        mean, _, ancestors = self.select(tilted, rng)
        picks = slice(None) if ancestors is None else ancestors
        noise = rng.standard_normal(mean.shape) @ covariance_root(prior.cov).T
        x = mean + (noise if prior.scale is None else noise * prior.scale[picks])
        # A draw from the prior, corrected by a perturbed error, is one from the posterior.
        error = y - x @ Z.T - rng.standard_normal((n, len(y))) @ covariance_root(H).T
        x += (
            error @ gain[0].T
            if len(gain) == 1
            else np.einsum("nij,nj->ni", gain[picks], error)
        )
        after = tilted.moved(x) if ancestors is None else Particles.even(x, ancestors)
        return Update(after, log_density, (tilted.effective_size,))


def _gain_and_density(
    prior: Gaussian, Z: Array, H: Array, error: Array, t: int
) -> tuple[Array, Array]:
    """Return Kalman gains, one or one per particle, and the errors' log densities."""
    cov = prior.cov[None]
    if prior.scale is not None:
        cov = cov * prior.scale[:, :, None] * prior.scale[:, None, :]
    cross = np.einsum("nij,kj->nik", cov, Z)
    total = np.einsum("ki,nil->nkl", Z, cross) + H
    pivots = np.diagonal(covariance_root(total), axis1=1, axis2=2)
    if not pivots.all():
        raise RowError(
            t, "the observation has no density: neither it nor the state has noise."
        )
    precision = 1 / total if len(H) == 1 else np.linalg.inv(total)
    distance = np.einsum("...i,...ij,...j->...", error, precision, error)
    log_mass = -0.5 * (distance + len(H) * LOG_2PI) - np.log(pivots).sum(axis=1)
    return np.einsum("nik,nkl->nil", cross, precision), log_mass
