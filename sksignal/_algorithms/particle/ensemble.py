"""The ensemble Kalman filter."""

from typing import ClassVar

import numpy as np

from sksignal._algorithms.particle.additive import additive_observation
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.sequential import SequentialFilter, Update
from sksignal._core.rows import Step
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal


class EnsembleFilter(SequentialFilter):
    """Shifts each member by the ensemble's Kalman gain, on a perturbed observation."""

    gaussian_update: ClassVar[bool] = True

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
        x = ensemble.x
        n = len(x)
        y, z, R = additive_observation(self.process, x, y, step)
        if not np.isfinite(z).all():
            raise RowError(
                step.t, "the members are not finite. The dynamics may explode."
            )
        z_mean = z.mean(axis=0)
        anomalies = z - z_mean
        F = anomalies.T @ anomalies / (n - 1) + R
        log_density = MultivariateNormal(z_mean, F).logpdf(y)[0]
        gain = np.linalg.solve(F, anomalies.T @ (x - x.mean(axis=0)) / (n - 1)).T
        errors = y - z - MultivariateNormal(0.0, R).sample(rng, n)
        updated = ensemble.moved(x + errors @ gain.T)
        return Update(updated, log_density, (ensemble.effective_size,))

    def as_carry(self, particles: Particles, rng: np.random.Generator) -> Particles:
        members = resample("systematic", particles.weights, rng, len(particles.x))
        return Particles.even(particles.x[members])
