"""Filters that end each row by drawing equally weighted particles from a mixture."""

from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.particle.continuous import draw_continuously
from sksignal._algorithms.particle.matching import (
    lattice_noise,
    matched_noise,
    with_moments,
)
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.record import Update
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.sequential import SequentialFilter
from sksignal._algorithms.particle.small import centred, lower_root, weighted_covariance
from sksignal._core.rows import Step
from sksignal._utils.angles import around_mean, wrapped
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions._gaussian import times
from sksignal.distributions._protocol import as_gaussian

#: A particle of weight zero has strayed if it lies this many times the others' range
#: from them. Nearer ones stay, since moving them would make the likelihood jump.
_STRAY = 1e4


@dataclass
class MixtureFilter(SequentialFilter):
    """Carries equally weighted particles, drawn from a Gaussian mixture at every row.

    Attributes
    ----------
    continuous : bool
        Whether the draws move continuously with the mixture.
    match_moments : bool
        Whether the draws, and Gaussian state noise, get their exact first two moments.
    """

    continuous: bool
    match_moments: bool

    def predict(
        self, previous: Particles | None, step: Step, rng: np.random.Generator
    ) -> Particles:
        starts_diffuse = previous is None and self.process.diffuse.any()
        if starts_diffuse or not self.match_moments:
            return super().predict(previous, step, rng)
        if previous is None:
            return Particles.even(self._draw_matched(None, step, rng))
        x = previous.x
        # The lattice needs sorted particles. Continuous resampling leaves them sorted,
        # but a row without data does not.
        if self._uses_lattice and (x[1:] < x[:-1]).any():
            x = np.sort(x, axis=0)
        return previous.moved(self._draw_matched(x, step, rng))

    @property
    def _uses_lattice(self) -> bool:
        return self.continuous and self.process.n_states == 1

    def _draw_matched(
        self, x: Array | None, step: Step, rng: np.random.Generator
    ) -> Array:
        """Draw the next states, with noise of exact moments if it is Gaussian."""
        n = self.n_particles
        law = self.prior(x, step)
        gaussian = as_gaussian(law)
        if gaussian is None:
            return law.sample(rng, n)
        if self._uses_lattice:
            white = lattice_noise(rng, n)
        else:
            white = matched_noise(rng, n, len(gaussian.cov), x)
        noise = times(white, covariance_root(gaussian.cov))
        if gaussian.scale is not None:
            noise = noise * gaussian.scale
        return gaussian.mean + noise

    def as_carry(self, particles: Particles, rng: np.random.Generator) -> Particles:
        x = _without_strays(particles) if particles.has_zeros else particles.x
        x = around_mean(x, particles.weights, self.process.circular("states"))
        means = np.ascontiguousarray(x.T)
        no_kernel = np.zeros((len(means), len(means)))
        return self.draw_from_mixture(means, particles.weights, no_kernel, rng)

    def draw_from_mixture(
        self, means: Array, weights: Array, kernel: Array, rng: np.random.Generator
    ) -> Particles:
        """Draw from the sum over i of ``weights[i] N(means[:, i], kernel)``."""
        deviations, mean = centred(means, weights)
        cov = weighted_covariance(deviations, weights) + kernel
        if self.continuous:
            draws = draw_continuously(deviations, weights, kernel, cov, rng)
        else:
            components = resample("systematic", weights, rng, len(weights))
            noise = lower_root(kernel) @ rng.standard_normal(deviations.shape)
            draws = deviations[:, components] + noise
        if self.match_moments:
            draws = with_moments(draws, mean, cov)
        else:
            draws += mean[:, None]
        x = np.ascontiguousarray(draws.T)
        return Particles.even(wrapped(x, self.process.circular("states")))


def _without_strays(particles: Particles) -> Array:
    """Return the states, with the heaviest in the place of each that has strayed."""
    x, weights = particles.x, particles.weights
    heaviest = x[weights.argmax()]
    reach = _STRAY * np.ptp(x[weights > 0], axis=0)
    return np.where(np.abs(x - heaviest) <= reach, x, heaviest)


class ContinuousFilter(MixtureFilter):
    """The bootstrap filter with continuous resampling, for any observation density.

    For a fixed seed its likelihood is continuous in the parameters, as in Malik and
    Pitt (2011), "Particle filters for continuous likelihood evaluation and
    maximisation".
    """

    def update(
        self, previous: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        predicted = self.predict(previous, step, rng)
        observation = self.process.observation(predicted.x, step)
        log_weights = predicted.log_weights + observation.logpdf(y)
        weighted, log_density = Particles.weighted(predicted.x, log_weights, step.t)
        resampled = self.as_carry(weighted, rng)
        return Update(resampled, log_density, (weighted.effective_size,))
