"""The pre-smoothed particle filter, and the ensemble Kalman filter beside it."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sksignal._algorithms.particle.bandwidth import choose_smoothing
from sksignal._algorithms.particle.continuous import draw_continuously
from sksignal._algorithms.particle.matching import lattice_noise, matched_noise, restore
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.sequential import SequentialFilter, Update
from sksignal._algorithms.particle.small import (
    centred,
    covariance,
    inverse_lower,
    lower_root,
    product,
    sandwich,
    weighted_covariance,
)
from sksignal._core.process import Process
from sksignal._core.rows import Step
from sksignal._utils.errors import RowError
from sksignal._utils.jit import fast_jit
from sksignal._utils.linalg import LOG_2PI, covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions._gaussian import times
from sksignal.distributions._protocol import as_gaussian


def additive_parts(
    process: Process, x: Array, y: Array, step: Step
) -> tuple[Array, Array, Array] | None:
    """Return the particles' expected observations, the noise covariance and the row.

    Missing cells are left out. None if the noise is not additive and Gaussian.
    """
    law = as_gaussian(process.observation(x, step))
    if law is None or law.scale is not None:
        return None
    z = law.mean if len(law.mean) == len(x) else np.repeat(law.mean, len(x), axis=0)
    if len(y) == 1 or (seen := ~np.isnan(y)).all():
        return z, law.cov, y
    return z[:, seen], law.cov[np.ix_(seen, seen)], y[seen]


def has_additive_noise(process: Process) -> bool:
    """Tell whether the observation is a function of the state plus Gaussian noise."""
    x, y = np.repeat(process.example, 2, axis=0), np.zeros(process.n_observations)
    with np.errstate(all="ignore"):
        return additive_parts(process, x, y, process.example_step()) is not None


def _require(
    parts: tuple[Array, Array, Array] | None, t: int
) -> tuple[Array, Array, Array]:
    if parts is None:
        raise RowError(
            t, "the observation noise is not additive and Gaussian. Use ParticleFilter."
        )
    return parts


@dataclass
class SmoothResampler(SequentialFilter):
    """Keeps an equally weighted swarm, drawn from a Gaussian mixture at every row."""

    continuous: bool
    match_moments: bool

    def draw(
        self, swarm: Particles | None, step: Step, rng: np.random.Generator
    ) -> Particles:
        if not self.match_moments or (swarm is None and self.process.diffuse.any()):
            return super().draw(swarm, step, rng)
        lattice = self.continuous and self.process.n_states == 1
        if lattice and swarm and (swarm.x[1:] < swarm.x[:-1]).any():
            swarm = swarm.moved(
                np.sort(swarm.x, axis=0)
            )  # As after a row without data.
        law, n = self.prior(swarm and swarm.x, step), self.n_particles
        if (gaussian := as_gaussian(law)) is None:
            x = law.sample(rng, n)
        else:
            dim = len(gaussian.cov)
            if lattice:
                noise = lattice_noise(rng, n)
            else:
                noise = matched_noise(rng, n, dim, swarm and swarm.x)
            noise = times(noise, covariance_root(gaussian.cov))
            x = gaussian.mean + (
                noise if gaussian.scale is None else noise * gaussian.scale
            )
        return Particles.even(x) if swarm is None else swarm.moved(x)

    def settle(self, swarm: Particles, rng: np.random.Generator) -> Particles:
        d = swarm.x.shape[1]
        return self.equalise(
            np.ascontiguousarray(swarm.x.T), swarm.weights, np.zeros((d, d)), rng
        )

    def equalise(
        self, means: Array, weights: Array, kernel: Array, rng: np.random.Generator
    ) -> Particles:
        """Draw from the mixture of ``N(means[:, i], kernel)``."""
        moves, mean = centred(means, weights)
        cov = weighted_covariance(moves, weights) + kernel
        if self.continuous:
            draws = draw_continuously(moves, weights, kernel, cov, rng)
        else:
            ancestors = resample("systematic", weights, rng, len(weights))
            draws = moves[:, ancestors] + lower_root(kernel) @ rng.standard_normal(
                moves.shape
            )
        x = restore(draws, mean, cov) if self.match_moments else draws + mean[:, None]
        return Particles.even(np.ascontiguousarray(x.T))


class ContinuousFilter(SmoothResampler):
    """The bootstrap filter with continuous resampling, for any observation density."""

    def update(
        self, swarm: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        swarm = self.draw(swarm, step, rng)
        log_weights = swarm.log_weights + self.process.observation(
            swarm.x, step
        ).logpdf(y)
        weighted, log_density = Particles.weighted(swarm.x, log_weights, step.t)
        return Update(
            self.settle(weighted, rng), log_density, (weighted.effective_size,)
        )


@dataclass
class PresmoothedFilter(SmoothResampler):
    """Updates a shrunk kernel estimate of the predicted law in closed form.

    The swarm is augmented with each particle's expected observation, so that the
    observation is linear in it whatever the model's function (section 4.2 of Kleppe
    and Skaug). ``smoothing`` is b, or None to choose it at each row.
    """

    smoothing: float | None

    diagnostics: ClassVar[dict[str, float]] = {"smoothing": 1.0}
    remedy: ClassVar[str] = "Raise n_particles, or fix a lower smoothing."

    gaussian_update: ClassVar[bool] = True

    def update(
        self, swarm: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        x = self.draw(swarm, step, rng).x
        z, noise, y = _require(additive_parts(self.process, x, y, step), step.t)
        columns = np.ascontiguousarray(x.T), np.array(z.T, order="C")
        means, kernel, log_weights, b = _kernel_update(
            *columns,
            np.array(noise),
            np.array(y),
            -1.0 if self.smoothing is None else self.smoothing,
            self.continuous,
        )
        if b < 0:
            raise RowError(
                step.t,
                "the observation has no density: the particles are not finite, or "
                "neither they nor the observation have any noise.",
            )
        weighted, log_density = Particles.weighted(x, log_weights, step.t)
        return Update(
            self.equalise(means, weighted.weights, kernel, rng),
            log_density,
            (weighted.effective_size, b),
        )


@fast_jit
def _kernel_update(
    x: Array, z: Array, noise: Array, y: Array, b: float, smooth: bool
) -> tuple[Array, Array, Array, float]:
    """Return the posterior components' means, covariance and log weights, and b."""
    (m, n), d = x.shape, len(z)
    even = np.full(n, 1 / n)
    (x, x_mean), (z, z_mean) = centred(x, even), centred(z, even)
    signal = covariance(z, z)
    root = lower_root(signal + noise)
    if not np.diag(root).min() > 0 or not np.isfinite(signal.sum()):
        return x, noise, even, -1.0
    whiten = inverse_lower(root)
    s = sandwich(whiten, signal)[0]
    if d > 1:
        s, axes = np.linalg.eigh(sandwich(whiten, signal))
        whiten = product(axes.T.copy(), whiten)
    s = np.minimum(np.maximum(s, 0.0), 1 - 1e-13)
    z, u = product(whiten, z), product(whiten, (y - z_mean).reshape(d, 1))[:, 0].copy()
    if b < 0:
        b = choose_smoothing(x, z, u, s, smooth)
    g, cross = 1 - b * b, covariance(x, z)
    kernel, log_weights = g * covariance(x, x), np.zeros(n)
    for k in range(m):
        for i in range(n):
            x[k, i] = x_mean[k] + b * x[k, i]
    for j in range(d):
        variance = 1 - s[j] + g * s[j]
        constant = (
            0.5 * (LOG_2PI + math.log(variance))
            + math.log(root[j, j])
            + math.log(n) / d
        )
        for i in range(n):
            z[j, i] = u[j] - b * z[j, i]
            log_weights[i] -= 0.5 / variance * z[j, i] ** 2 + constant
        for k in range(m):
            gain = g * cross[k, j] / variance
            for i in range(n):
                x[k, i] += gain * z[j, i]
            for other in range(m):
                kernel[k, other] -= gain * g * cross[other, j]
    return x, kernel, log_weights, b
