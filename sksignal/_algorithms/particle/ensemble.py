"""The ensemble Kalman filter."""

from typing import ClassVar

import numpy as np

from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.presmoothed import _require, additive_parts
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.sequential import SequentialFilter, Update
from sksignal._core.rows import Step
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal


class EnsembleFilter(SequentialFilter):
    """Shifts each member by the ensemble's Kalman gain, on a perturbed observation."""

    gaussian_update: ClassVar[bool] = True

    def settle(self, swarm: Particles, rng: np.random.Generator) -> Particles:
        return Particles.even(
            swarm.x[resample("systematic", swarm.weights, rng, len(swarm.x))]
        )

    def update(
        self, swarm: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        swarm = self.draw(swarm, step, rng)
        z, noise, y = _require(additive_parts(self.process, swarm.x, y, step), step.t)
        if not np.isfinite(z).all():
            raise RowError(
                step.t, "the members are not finite. The dynamics may explode."
            )
        moves = z - z.mean(axis=0)
        total = moves.T @ moves / (len(z) - 1) + noise
        log_density = MultivariateNormal(z.mean(axis=0), total).logpdf(y)[0]
        gain = np.linalg.solve(
            total, moves.T @ (swarm.x - swarm.x.mean(axis=0)) / (len(z) - 1)
        )
        errors = y - z - MultivariateNormal(0.0, noise).sample(rng, len(z))
        return Update(
            swarm.moved(swarm.x + errors @ gain), log_density, (swarm.effective_size,)
        )
