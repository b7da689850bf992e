"""The posterior density under each kind of likelihood, and a first look at its shape."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.gaussian.filtering import GaussianFilter
from sksignal._algorithms.hmm import exact as hmm
from sksignal._algorithms.kalman import exact as kalman
from sksignal._algorithms.particle.importance import BootstrapFilter
from sksignal._estimation.learned.region import Region
from sksignal._estimation.learned.route import LearnedLikelihood, learn_likelihood
from sksignal._estimation.objective import LogLikelihood, guarded
from sksignal._estimation.optimise import maximise
from sksignal._estimation.posterior.metropolis import Walker
from sksignal._estimation.posterior.priors import Prior
from sksignal._estimation.posterior.proposals import Shape
from sksignal._estimation.problem import Problem
from sksignal._estimation.surfaces import Smooth
from sksignal._utils.errors import warn
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array

#: Each row of a filter's run has a fixed cost, about that of moving this many particles.
_FIXED_COST = 1000
#: The particles are tuned again while the log-likelihood's standard deviation exceeds
#: this.
_NOISY = 1.5
#: Above this standard deviation, the chains stick.
_TOO_NOISY = 3.0
#: Fewer particles would save almost no time, and more would take days.
_LEAST_PARTICLES = 300
_MOST_PARTICLES = 30_000
#: The noise is measured by this many runs, to a sixth of its size. Far from the posterior
#: it is larger than it will be, so each tuning raises the particles by at most this factor.
_NOISE_RUNS = 20
_MOST_GROWTH = 4.0
#: A round of the pilot run takes this many times k + 1 steps. The run ends once a round
#: raises the mean log density by less than ``_SETTLED``.
_PILOT_STEPS = 40
_LEAST_ROUNDS = 2
_MOST_ROUNDS = 12
_SETTLED = 2.0
#: The pilot run's first steps move a bounded parameter by about this share of its
#: distance from the bound.
_FIRST_STEP = 0.1


@dataclass(frozen=True)
class Target:
    """The log posterior density of a point, given a seed for its likelihood."""

    prior: Prior
    log_likelihood: Callable[[Array, int], float]

    def __call__(self, point: Array, seed: int) -> float:
        log_prior = self.prior(point)
        if log_prior == -np.inf:
            return log_prior
        return log_prior + guarded(lambda at: self.log_likelihood(at, seed))(point)


class Prepared(NamedTuple):
    """What the chains start from, and a line about it for the summary."""

    target: Target
    shape: Shape
    note: str = ""
    #: Where the likelihood is known, if not everywhere.
    region: Region | None = None


def by_kalman(problem: Problem, point: Array, seed: int) -> float:
    """Return the exact log-likelihood of a linear Gaussian model."""
    process = problem.process_at(point)
    return float(kalman.log_densities(process, problem.series, by_row=False).sum())


def by_forward(problem: Problem, point: Array, seed: int) -> float:
    """Return the exact log-likelihood of a model with a finite state."""
    return float(hmm.log_densities(problem.process_at(point), problem.series).sum())


def by_unscented(problem: Problem, point: Array, seed: int) -> float:
    """Return the unscented filter's approximate log-likelihood."""
    gaussian = GaussianFilter(problem.process_at(point))
    return float(sum(gaussian.log_densities(rows).sum() for rows in problem.series))


def _by_particles(problem: Problem, n_particles: int, point: Array, seed: int) -> float:
    process = problem.process_at(point)
    total = 0.0
    for i, rows in enumerate(problem.series):
        one = BootstrapFilter(
            process,
            n_particles,
            derive_seed(seed, i),
            scheme="systematic",
            threshold=0.5,
        )
        total += one.log_densities(rows).sum()
    return total


def with_smooth(
    log_likelihood: Callable[[Problem, Array, int], float],
    problem: Problem,
    prior: Prior,
) -> Prepared:
    """Prepare the posterior under a likelihood that needs no random numbers."""
    target = Target(prior, partial(log_likelihood, problem))
    return Prepared(target, _at_the_mode(target, problem, problem.start))


def _by_network(likelihood: LearnedLikelihood, point: Array, seed: int) -> float:
    return likelihood(point)


def with_learning(problem: Problem, prior: Prior) -> Prepared:
    """Prepare the posterior under a likelihood that is learned around its maximum."""
    likelihood = learn_likelihood(problem)
    target = Target(prior, partial(_by_network, likelihood))
    region = likelihood.region
    # The posterior is first taken to fill a small share of the region, which the pilot
    # run corrects.
    first = Shape(
        likelihood.maximum.point, _FIRST_STEP**2 * region.axes @ region.axes.T
    )
    shape = _pilot(lambda point: target, first, problem.options.seed)
    return Prepared(target, shape, region=region)


def _at_the_mode(target: Target, problem: Problem, start: Array) -> Shape:
    """Return Laplace's approximation of a smooth posterior, or else a pilot run's shape."""
    target.log_likelihood(start, 0)  # Let an error at the start reach the user.
    density = LogLikelihood(lambda point: np.array([target(point, 0)]))
    unbounded = np.zeros(len(start), dtype=bool)  # The prior vanishes at every bound.
    found = maximise(density, unbounded, Smooth(), start=start)
    if np.isfinite(found.cov).all() and np.linalg.eigvalsh(found.cov).min() > 0:
        return Shape(found.point, found.cov)
    return _pilot(lambda point: target, _around(found.point), problem.options.seed)


def _around(point: Array) -> Shape:
    return Shape(point, _FIRST_STEP**2 * np.eye(len(point)))


def _pilot(target_at: Callable[[Array], Target], shape: Shape, seed: int) -> Shape:
    """Walk to the posterior and learn its shape; the target may be tuned on the way."""
    rng = make_rng(seed, "pilot")
    point = shape.mean
    level = -np.inf
    for n_rounds in range(1, _MOST_ROUNDS + 1):
        walker = Walker(target_at(point), point, shape, rng)
        n_steps = _PILOT_STEPS * (len(point) + 1)
        values = walker.warm_up(n_steps, independent_steps=False).log_density
        point, shape = walker.point, walker.tuned_shape
        before = level
        level = values[len(values) // 2 :].mean()
        if n_rounds >= _LEAST_ROUNDS and level < before + _SETTLED:
            break
    if level == -np.inf:
        raise ValueError(
            "The data are impossible at the starting values, and at all others that were "
            "tried. Start nearer, with Free(start)."
        )
    return shape


def _cheapest_count(variance: float) -> int:
    """Return the best number n of particles, for a noise variance of ``variance / n``.

    Noise of deviation ``s = sqrt(variance / n)`` makes a chain take very roughly exp(2 s)
    times as many steps, each at the cost ``n + _FIXED_COST``. With many particles the
    product is least at s = 1, near the rule of Doucet, Pitt, Deligiannidis and Kohn (2015).
    With few, less noise comes almost free.
    """
    if variance == np.inf:
        return _MOST_PARTICLES
    counts = np.arange(_LEAST_PARTICLES, _MOST_PARTICLES + 1)
    log_costs = 2 * np.sqrt(variance / counts) + np.log(counts + _FIXED_COST)
    return int(counts[log_costs.argmin()])


class _ParticleTuner:
    """Sets the number of particles at which an effective draw costs least."""

    def __init__(self, problem: Problem, prior: Prior) -> None:
        self._problem = problem
        self._prior = prior
        self._rng = make_rng(problem.options.seed, "tuning")
        self.n_particles = _LEAST_PARTICLES
        self.noise = np.inf

    def _target(self) -> Target:
        return Target(
            self._prior, partial(_by_particles, self._problem, self.n_particles)
        )

    def at(self, point: Array) -> Target:
        """Tune the particles to the noise at ``point``, and return the target with them.

        The variance of the noise falls as 1 / n_particles.
        """
        seeds = self._rng.integers(2**31, size=_NOISE_RUNS).tolist()
        values = np.array(list(map(partial(self._target(), point), seeds)))
        noise = values.std(ddof=1) if np.isfinite(values).all() else np.inf
        before = self.n_particles
        wanted = _cheapest_count(before * noise**2)
        self.n_particles = int(min(wanted, _MOST_GROWTH * before))
        self.noise = noise * np.sqrt(before / self.n_particles)
        return self._target()


def with_particles(problem: Problem, prior: Prior) -> Prepared:
    """Prepare particle marginal Metropolis-Hastings, with its particles tuned."""
    tuner = _ParticleTuner(problem, prior)
    shape = _pilot(tuner.at, _around(problem.start), problem.options.seed)
    target = tuner.at(shape.mean)
    while tuner.noise > _NOISY and tuner.n_particles < _MOST_PARTICLES:
        target = tuner.at(shape.mean)
    if tuner.noise > _TOO_NOISY:
        warn(
            f"Even {tuner.n_particles} particles leave the log-likelihood a deviation of "
            f"{tuner.noise:.1f}, so the chains will stick. Check that the model can give "
            "the data; otherwise use method='unscented' or 'learned'."
        )
    note = (
        f"{tuner.n_particles} particles, whose log-likelihood has a deviation of about "
        f"{tuner.noise:.1f}"
    )
    return Prepared(target, shape, note)
