"""The ensemble Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sksignal._algorithms.particle.additive import (
    additive_observation,
    unresolved_start,
)
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.record import Update
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.sequential import SequentialFilter
from sksignal._core.rows import Step
from sksignal._utils.angles import around_mean, wrapped
from sksignal._utils.errors import RowError
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal


@dataclass
class EnsembleFilter(SequentialFilter):
    """Shifts each member by the ensemble's Kalman gain, on a perturbed observation.

    Attributes
    ----------
    inflation : float
        The factor on the members' deviations from their mean, before each update.
    localisation : ndarray of shape (n_states, n_observations) or None
        The taper on each observation's influence on each state.
    """

    inflation: float = 1.0
    localisation: Array | None = None

    gaussian_update: ClassVar[bool] = True
    remedy_if_lost: ClassVar[str] = (
        "Raise n_particles; with few members, set inflation (1.02 to 1.1) and "
        "localisation. On a few states that are far from Gaussian, use ParticleFilter."
    )

    def update(
        self, previous: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Take a step of the stochastic filter, for y = h(x) + N(0, R).

        With z = h(x), and sample moments over the predicted members x::

            F = cov(z, z) + R,    K = cov(x, z) / F,    p(y) = N(y; mean(z), F)
            x' = x + K (y - z - e),    e ~ N(0, R)

        Burgers, van Leeuwen and Evensen (1998), "Analysis scheme in the ensemble
        Kalman filter".
        """
        ensemble = self.predict(previous, step, rng)
        x = ensemble.x if previous is None else self._inflated(ensemble)
        n = len(x)
        seen = ~np.isnan(y)
        observation = additive_observation(self.process, x, y, step)
        y, z, R, x = observation
        if not np.isfinite(z).all():
            raise RowError(
                step.t, "the members are not finite. The dynamics may explode."
            )
        z_mean = z.mean(axis=0)
        anomalies = z - z_mean
        signal = anomalies.T @ anomalies / (n - 1)
        cross = (x - x.mean(axis=0)).T @ anomalies / (n - 1)
        log_density = MultivariateNormal(z_mean, signal + R).logpdf(y)[0]
        # The perturbations are centred, so that they add no noise to the ensemble's mean.
        noise = rng.standard_normal(z.shape) @ covariance_root(R).T
        noise -= noise.mean(axis=0)
        if self.localisation is None:
            gain = noise_gain = np.linalg.solve(signal + R, cross.T).T
        else:
            gain, noise_gain = _local_gains(
                self.localisation[:, seen], cross, signal, R
            )
        x = x + (y - z) @ gain.T - noise @ noise_gain.T
        updated = ensemble.moved(wrapped(x, self.process.circular("states")))
        warning = unresolved_start(observation, step.t) if previous is None else None
        return Update(updated, log_density, (ensemble.effective_size,), warning)

    def _inflated(self, ensemble: Particles) -> Array:
        """Return the members, with their deviations from the mean inflated."""
        if self.inflation == 1:
            return ensemble.x
        circular = self.process.circular("states")
        x = around_mean(ensemble.x, ensemble.weights, circular)
        mean = x.mean(axis=0)
        return wrapped(mean + self.inflation * (x - mean), circular)

    def as_carry(self, particles: Particles, rng: np.random.Generator) -> Particles:
        members = resample("systematic", particles.weights, rng, len(particles.x))
        return Particles.even(particles.x[members])


def _local_gains(
    taper: Array, cross: Array, signal: Array, R: Array
) -> tuple[Array, Array]:
    """Return the gains on the errors and on the perturbations, each shaped as ``taper``.

    Each state has an update of its own, in which an observation's noise variance is
    divided by its taper. With ``D = diag(sqrt(taper[i]))``, state i has::

        K[i] = cov(x[i], z) D (D cov(z, z) D + R)^-1 D

    and its perturbations are ``e / D``. Hunt, Kostelich and Szunyogh (2007), "Efficient
    data assimilation for spatiotemporal chaos: a local ensemble transform Kalman filter".
    """
    # Only the observations near a state enter its solve.
    n_near = max(np.count_nonzero(taper, axis=1).max(), 1)
    near = np.argsort(-taper, axis=1, kind="stable")[:, :n_near]
    D = np.sqrt(np.take_along_axis(taper, near, axis=1))
    pairs = near[:, :, None], near[:, None, :]
    is_used = (D[:, :, None] > 0) & (D[:, None, :] > 0)
    F = D[:, :, None] * signal[pairs] * D[:, None, :] + R[pairs]
    F = np.where(is_used, F, np.eye(n_near))
    local_cross = D * np.take_along_axis(cross, near, axis=1)
    noise_gain = np.zeros(taper.shape)
    solved = np.linalg.solve(F, local_cross[..., None])[..., 0]
    np.put_along_axis(noise_gain, near, solved, axis=1)
    return noise_gain * np.sqrt(taper), noise_gain
