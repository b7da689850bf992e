"""The pre-smoothed particle filter.

Kleppe and Skaug (2016), "Bandwidth selection in pre-smoothed particle filters".
The compiled functions hold particles as columns, with shape (dim, n).
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sksignal._algorithms.particle.additive import (
    additive_observation,
    unresolved_start,
)
from sksignal._algorithms.particle.bandwidth import choose_smoothing
from sksignal._algorithms.particle.mixture import MixtureFilter
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.record import Update
from sksignal._algorithms.particle.small import (
    centred,
    covariance,
    inverse_lower,
    lower_root,
    product,
    sandwich,
)
from sksignal._core.rows import Step
from sksignal._utils.errors import RowError
from sksignal._utils.jit import fast_jit
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array

#: The signal's share of the variance stays just under one, so that an observation
#: without noise still has a density at b = 1.
_LARGEST_SIGNAL_SHARE = 1 - 1e-13


@dataclass
class PresmoothedFilter(MixtureFilter):
    """Updates a shrunk kernel estimate of the predicted law in closed form.

    ``smoothing`` is the paper's b, or None to choose it at each row.
    """

    smoothing: float | None

    diagnostics: ClassVar[dict[str, float]] = {"smoothing": 1.0}
    remedy: ClassVar[str] = "Raise n_particles, or fix a lower smoothing."
    gaussian_update: ClassVar[bool] = True

    def update(
        self, previous: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Predict, choose b, update the smoothed particles, and draw from the result.

        Each particle x is augmented with its expected observation z = h(x), so that
        the observation is linear in it whatever the model's h (section 4.2).
        """
        predicted = self.predict(previous, step, rng)
        observation = additive_observation(self.process, predicted.x, y, step)
        y, expected, noise_cov, states = observation
        x, x_mean = centred(np.ascontiguousarray(states.T), predicted.weights)
        z, u, s, noise, log_scale = _whiten_observation(
            np.array(expected.T, order="C"), np.array(noise_cov), np.array(y)
        )
        if math.isnan(log_scale):
            raise RowError(
                step.t,
                "the observation has no density: the particles are not finite, or "
                "neither they nor the observation have any noise, or they are so wide "
                "that its noise is lost to rounding. For a wide start, use Diffuse.",
            )
        b = self.smoothing
        if b is None:
            b = choose_smoothing(x, z, u, s, self.continuous)
        means, kernel, log_weights = _presmoothed_update(x, x_mean, z, u, noise, b)
        weighted, log_density = Particles.weighted(predicted.x, log_weights, step.t)
        particles = self.draw_from_mixture(means, weighted.weights, kernel, rng)
        warning = unresolved_start(observation, step.t) if previous is None else None
        diagnostics = (weighted.effective_size, b)
        return Update(particles, log_density - log_scale, diagnostics, warning)


@fast_jit
def _whiten_observation(
    z: Array, noise_cov: Array, y: Array
) -> tuple[Array, Array, Array, Array, float]:
    """Change to coordinates in which the observed cells are uncorrelated.

    With S the covariance of the expected observations z and R that of the noise, the
    map W makes ``W S W' = diag(s)`` and ``W R W' = diag(1 - s)``, with s ascending.

    Return ``W (z - mean(z))``, the error ``u = W (y - mean(z))``, the signal's shares
    s, ``W R W'`` and ``-log |det W|``. The last is NaN if S + R is singular or not
    finite. ``W R W'`` is computed from R, since ``1 - s`` has no digits left where the
    particles are wide.
    """
    d, n = z.shape
    z, z_mean = centred(z, np.full(n, 1 / n))
    signal = covariance(z, z)
    root = lower_root(signal + noise_cov)
    log_scale = 0.0
    for j in range(d):
        log_scale += math.log(root[j, j])
    if not math.isfinite(log_scale):
        return z, y, y, signal, np.nan
    whiten = inverse_lower(root)
    shares = sandwich(whiten, signal)
    s = shares[0]
    if d > 1:
        s, axes = np.linalg.eigh(shares)
        whiten = product(axes.T.copy(), whiten)
    s = np.minimum(np.maximum(s, 0.0), _LARGEST_SIGNAL_SHARE)
    u = product(whiten, (y - z_mean).reshape(d, 1))[:, 0].copy()
    return product(whiten, z), u, s, sandwich(whiten, noise_cov), log_scale


@fast_jit
def _presmoothed_update(
    x: Array, x_mean: Array, z: Array, u: Array, R: Array, b: float
) -> tuple[Array, Array, Array]:
    """Return the posterior mixture's means, common covariance and log weights.

    Each centred particle (x, z) becomes a Gaussian with mean b (x, z) and g = 1 - b**2
    times the particles' covariance, which keeps their first two moments. A Kalman
    update of each then gives (the paper's 3.5)::

        F = R + g (I - R),    K = g cov(x, z) / F
        weight = N(u - b z; 0, F) / n
        mean   = x_mean + K u + b (x - K z)
        cov    = g cov(x - K z) + K R K'

    The last is Joseph's form, in which nothing cancels. F is diagonal, so the cells are
    taken in turn. ``x`` is overwritten.
    """
    n_states, n = x.shape
    g = 1 - b * b
    gain = covariance(x, z)
    centre = x_mean.copy()
    log_weights = np.full(n, -math.log(n))
    for j in range(len(z)):
        variance = max(R[j, j] + g * (1 - R[j, j]), 1 - _LARGEST_SIGNAL_SHARE)
        constant = 0.5 * (LOG_2PI + math.log(variance))
        for i in range(n):
            log_weights[i] -= 0.5 / variance * (u[j] - b * z[j, i]) ** 2 + constant
        for k in range(n_states):
            factor = gain[k, j] * g / variance
            gain[k, j] = factor
            centre[k] += factor * u[j]
            for i in range(n):
                x[k, i] -= factor * z[j, i]
    kernel = g * covariance(x, x) + sandwich(gain, R)
    for k in range(n_states):
        for i in range(n):
            x[k, i] = centre[k] + b * x[k, i]
    return x, kernel, log_weights
