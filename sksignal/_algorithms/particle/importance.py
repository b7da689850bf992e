"""Sequential importance resampling: bootstrap, guided, auxiliary and fully adapted.

In the equations f is the transition density and g the observation density. A particle
is x with weight w at the row before, and x' with weight w' at the row that holds y.
The sum of the w', before they are normalised, estimates the predictive density of y.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.particle.particles import Parents, Particles
from sksignal._algorithms.particle.record import Update
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.sequential import SequentialFilter
from sksignal._algorithms.particle.stacked import Series, run_stacked
from sksignal._core.rows import Step
from sksignal._utils.errors import RowError
from sksignal._utils.linalg import LOG_2PI, covariance_root
from sksignal._utils.origin import is_built_in
from sksignal._utils.typing import Array
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import (
    Affine,
    Gaussian,
    as_affine,
    as_gaussian,
    dimension,
    per_row,
)


@dataclass
class BootstrapFilter(SequentialFilter):
    """Moves by the transition and weights by the observation density.

    It resamples by ``scheme`` when the effective sample size falls under ``threshold``
    times the number of particles, and otherwise carries the weights on: either way the
    likelihood is unbiased.
    """

    scheme: str
    threshold: float

    remedy: ClassVar[str] = (
        "Raise n_particles or, if the observations are sharp, use proposal='adapted' "
        "or PresmoothedParticleFilter."
    )

    def update(
        self, previous: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Take a step of the bootstrap filter.

        ::

            x' ~ f(. | x),    w' = w g(y | x')

        Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian
        Bayesian state estimation".
        """
        n = self.n_particles
        if previous is None:
            x = self.prior(None, step).sample(rng, n)
            return self.weigh(x, -np.log(n), None, y, step)
        # The usual case, which is faster without building ``Parents``.
        if not previous.has_zeros and self._is_even_enough(previous):
            x = self.prior(previous.x, step).sample(rng, n)
            return self.weigh(x, previous.log_weights, None, y, step)
        parents = self.select(previous, rng)
        x = parents.weightless_replaced(self.prior(parents.x, step).sample(rng, n))
        return self.weigh(x, parents.log_weights, parents.ancestors, y, step)

    def run_many(
        self, series: Sequence[Series], request: Request
    ) -> list[Result] | None:
        is_bootstrap = type(self).update is BootstrapFilter.update
        if is_bootstrap and self.lanes:
            return run_stacked(self, series, request)
        return None

    def select(self, particles: Particles, rng: np.random.Generator) -> Parents:
        """Resample if the weights are too uneven, and otherwise keep them."""
        n = self.n_particles
        if self._is_even_enough(particles):
            return Parents(
                particles.x, particles.log_weights, None, particles.has_zeros
            )
        ancestors = resample(self.scheme, particles.weights, rng, n)
        return Parents(particles.x.take(ancestors, axis=0), -math.log(n), ancestors)

    def _is_even_enough(self, particles: Particles) -> bool:
        least = self.threshold * self.n_particles
        return self.threshold < 1 and particles.effective_size >= least

    def ancestors_in_gap(
        self, particles: Particles, rng: np.random.Generator
    ) -> Array | None:
        return self.select(particles, rng).ancestors

    def weigh(
        self,
        x: Array,
        log_weights: Array | float,
        ancestors: Array | None,
        y: Array,
        step: Step,
    ) -> Update:
        """Multiply the weights by the observation density, and normalise them."""
        updated = log_weights + self.process.observation(x, step).logpdf(y)
        if len(updated) < len(x):  # The density does not depend on the state.
            updated = np.repeat(updated, len(x))
        particles, log_density = Particles.weighted(x, updated, step.t, ancestors)
        if particles.has_zeros:
            particles = particles.weightless_replaced()
        return Update(particles, log_density, (particles.effective_size,))


@dataclass
class GuidedFilter(BootstrapFilter):
    """Moves by the user's ``proposal(x, y, step)``, from the second row on."""

    proposal: Callable[[Array, Array, Step], Any]

    def update(
        self, previous: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Take a step of importance sampling from the proposal q.

        ::

            x' ~ q(. | x, y),    w' = w g(y | x') f(x' | x) / q(x' | x, y)

        Doucet, Godsill and Andrieu (2000), "On sequential Monte Carlo sampling methods
        for Bayesian filtering".
        """
        if previous is None:
            return super().update(previous, y, step, rng)
        parents = self.select(previous, rng)
        step = self.process.with_presample(step)
        returned = self.proposal(parents.x.copy(), y.copy(), step)
        proposal = as_law(returned, "What proposal returns")
        if dimension(proposal) != self.process.n_states:
            proposal = per_row(proposal, len(parents.x))
        x = proposal.sample(rng, len(parents.x))
        has_shape = x.shape == parents.x.shape
        if has_shape:
            x = parents.weightless_replaced(x)
        if not (has_shape and np.isfinite(x).all()):
            raise RowError(
                step.t,
                f"the proposal must draw finite states of shape {parents.x.shape}; it "
                f"drew {x.shape}. Note that its y is NaN in missing cells.",
            )
        transition = self.prior(parents.x, step)
        log_weights = parents.log_weights + transition.logpdf(x) - proposal.logpdf(x)
        if parents.has_zeros:
            log_weights[parents.log_weights == -np.inf] = -np.inf
        return self.weigh(x, log_weights, parents.ancestors, y, step)


class AuxiliaryFilter(BootstrapFilter):
    """Selects by the density at each particle's expected next state."""

    def update(
        self, previous: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Take a step of the auxiliary filter, with m(x) the mean of f(. | x).

        ::

            first stage:   select x by w g(y | m(x)), whose sum is W
            second stage:  x' ~ f(. | x),    w' = (W / n) g(y | x') / g(y | m(x))

        Pitt and Shephard (1999), "Filtering via simulation: auxiliary particle
        filters".
        """
        if previous is None:
            return super().update(previous, y, step, rng)
        # Resample uneven weights first, or a sharp look-ahead would revive particles
        # whose weight is next to nothing.
        evened = self.select(previous, rng)
        look_ahead = self._look_ahead(evened.x, y, step)
        first_stage, log_total = Particles.weighted(
            evened.x, evened.log_weights + look_ahead, step.t
        )
        parents = self.select(first_stage, rng)
        x = self.prior(parents.x, step).sample(rng, self.n_particles)
        x = parents.weightless_replaced(x)
        log_weights = parents.log_weights + log_total - parents.inherit(look_ahead)
        ancestors = parents.ancestors
        if evened.ancestors is not None:
            ancestors = parents.inherit(evened.ancestors)
        return self.weigh(x, log_weights, ancestors, y, step)

    def _look_ahead(self, x: Array, y: Array, step: Step) -> Array:
        """Return log g(y | m(x)), raised to the least finite value where not finite."""
        expected = np.broadcast_to(self.prior(x, step).mean, x.shape)
        log_density = self.process.observation(expected, step).logpdf(y)
        log_density = np.broadcast_to(log_density, len(x))
        # A particle that is ruled out here could never make up for it.
        possible = np.isfinite(log_density)
        floor = log_density[possible].min() if possible.any() else 0.0
        return np.where(possible, log_density, floor)


class AdaptedFilter(BootstrapFilter):
    """Selects and moves by the exact laws given the row.

    That needs a Gaussian transition and a ``LinearNormal`` observation. A row that
    lacks either takes a bootstrap step.
    """

    remedy: ClassVar[str] = "Raise n_particles, and check the row against the model."

    def update(
        self, previous: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Take a fully adapted step, for x' ~ N(m(x), Q) and y ~ N(Z x' + c, H).

        ::

            F = Z Q Z' + H,    K = Q Z' / F
            select x by w p(y | x) = w N(y; Z m(x) + c, F)
            u ~ N(m(x), Q),    e ~ N(0, H),    x' = u + K (y - c - Z u - e)

        Then x' is a draw from p(x' | x, y), and needs no further weight. Pitt and
        Shephard (1999), "Filtering via simulation: auxiliary particle filters".
        """
        n = self.n_particles
        prior = as_gaussian(self.prior(None if previous is None else previous.x, step))
        if prior is None:
            return super().update(previous, y, step, rng)
        means = np.broadcast_to(prior.mean, (n, self.process.n_states))
        observation = self._linear_observation(means, step)
        if observation is None:
            return super().update(previous, y, step, rng)
        seen = ~np.isnan(y)
        Z = observation.matrix[seen]
        H = observation.cov[np.ix_(seen, seen)]
        y = (y - observation.offset)[seen]

        gain, log_predictive = _gain_and_density(prior, Z, H, y - means @ Z.T, step.t)
        log_weights = -np.log(n) if previous is None else previous.log_weights
        first_stage, log_density = Particles.weighted(
            means, log_weights + log_predictive, step.t
        )
        parents = self.select(first_stage, rng)

        noise = rng.standard_normal(means.shape) @ covariance_root(prior.cov).T
        if prior.scale is not None:
            noise *= parents.inherit(prior.scale)
        x = parents.x + noise
        error = y - x @ Z.T - rng.standard_normal((n, len(y))) @ covariance_root(H).T
        if len(gain) == 1:
            x += error @ gain[0].T
        else:
            x += np.einsum("nij,nj->ni", parents.inherit(gain), error)

        if parents.ancestors is None:
            particles = first_stage.moved(x)
        else:
            particles = Particles.even(x, parents.ancestors)
        return Update(particles, log_density, (first_stage.effective_size,))

    def _linear_observation(self, means: Array, step: Step) -> Affine | None:
        """Return the observation's matrices, if it is linear at the predicted means."""
        # A built-in law has one form at all states, so any one state can show it.
        process = self.process
        x = process.example if is_built_in(process.model.observation) else means
        return as_affine(process.observation(x, step), x)


def _gain_and_density(
    prior: Gaussian, Z: Array, H: Array, error: Array, t: int
) -> tuple[Array, Array]:
    """Return Kalman gains, one or one per particle, and the errors' log densities."""
    Q = prior.cov[None]
    if prior.scale is not None:
        Q = Q * prior.scale[:, :, None] * prior.scale[:, None, :]
    cross = np.einsum("nij,kj->nik", Q, Z)
    F = np.einsum("ki,nil->nkl", Z, cross) + H
    pivots = np.diagonal(covariance_root(F), axis1=1, axis2=2)
    if not pivots.all():
        raise RowError(
            t, "the observation has no density: neither it nor the state has noise."
        )
    precision = 1 / F if len(H) == 1 else np.linalg.inv(F)
    distance = np.einsum("...i,...ij,...j->...", error, precision, error)
    log_density = -0.5 * (distance + len(H) * LOG_2PI) - np.log(pivots).sum(axis=1)
    return np.einsum("nik,nkl->nil", cross, precision), log_density
