"""A likelihood that is estimated afresh, with new random numbers, at each evaluation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from sksignal._algorithms.particle.importance import AdaptedFilter, BootstrapFilter
from sksignal._core.process import Process
from sksignal._core.system import is_linear
from sksignal._estimation.objective import guarded
from sksignal._estimation.problem import Problem
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import as_gaussian

#: Builds a filter from a process, a number of particles and a seed.
FilterKind = Callable[[Process, int, int], Any]

#: Tuning starts from the fewest particles. It is limited both in their number and in
#: their product with the rows, so that a pass takes a fraction of a second.
FEWEST_PARTICLES = 1000
_MOST_PARTICLES = 3000
_MOST_PARTICLE_ROWS = 2_000_000
#: A filter whose log-likelihood has a larger standard deviation has lost track of the
#: state, and a few times as many particles will not help.
_HOPELESS_NOISE = 20.0
#: Enough passes to estimate their standard deviation to about a third of its size.
_N_REPLICATIONS = 5


class Replicated(NamedTuple):
    """Several estimates of one log-likelihood.

    Attributes
    ----------
    value : float
        The log of their mean likelihood, which is less biased than their mean.
    noise, error : float
        The standard deviations of one estimate and of ``value``; infinite if one failed.
    """

    value: float
    noise: float
    error: float

    @classmethod
    def of(cls, values: Array) -> "Replicated":
        """Summarise the ``values`` of independent passes."""
        n = len(values)
        noise = float(values.std(ddof=1)) if np.isfinite(values).all() else np.inf
        return cls(float(logsumexp(values) - np.log(n)), noise, noise / n**0.5)


def particle_filter(process: Process, n_particles: int, seed: int) -> BootstrapFilter:
    """Return the fully adapted filter where the laws allow, or else the bootstrap one."""
    is_gaussian = as_gaussian(process.example_law("transition")) is not None
    can_adapt = is_gaussian and is_linear(process, "observation")
    kind = AdaptedFilter if can_adapt else BootstrapFilter
    return kind(process, n_particles, seed, scheme="systematic", threshold=0.5)


class NoisyLikelihood:
    """A filter's estimate of the log-likelihood, with a new seed for every pass.

    A *pass* is one run of the filter over all the series, and its *noise* is the
    standard deviation of its log-likelihood over seeds.
    """

    def __init__(
        self,
        problem: Problem,
        purpose: str,
        n_particles: int = FEWEST_PARTICLES,
        kind: FilterKind = particle_filter,
    ) -> None:
        self.problem = problem
        self.n_particles = n_particles
        self._purpose = purpose
        self._kind = kind
        self._n_passes = 0

    def __call__(self, points: Array) -> Array:
        """Return an estimate (n,) at each of the ``points``; minus infinity at a failure."""
        options = self.problem.options
        numbers = range(self._n_passes, self._n_passes + len(points))
        self._n_passes += len(points)
        seeds = [derive_seed(options.seed, self._purpose, number) for number in numbers]
        tasks = zip(points, seeds, strict=True)
        values = []
        for value in options.quiet_workers.map(self._pass, tasks, len(points), ""):
            values.append(value)
            self.problem.count_evaluation()
        return np.array(values)

    def _pass(self, point: Array, seed: int) -> float:
        return guarded(lambda point: self.evaluate(point, seed))(point)

    def evaluate(self, point: Array, seed: int) -> float:
        """Return one estimate, or raise whatever the model raises."""
        problem = self.problem
        process = problem.process.at(problem.parameters.build(point))
        total = 0.0
        for i, rows in enumerate(problem.series):
            engine = self._kind(process, self.n_particles, derive_seed(seed, i))
            total += float(engine.log_densities(rows).sum())
        return total

    def replicated(self, point: Array, n: int = _N_REPLICATIONS) -> Replicated:
        """Return the summary of ``n`` passes at one point."""
        return Replicated.of(self(np.tile(point, (n, 1))))

    def tune(self, point: Array, noise: float) -> Replicated:
        """Add particles, within the limits, until a pass at ``point`` has this ``noise``.

        The variance of the log-likelihood is about inversely proportional to their number.
        """
        affordable = _MOST_PARTICLE_ROWS // max(self.problem.n_rows, 1)
        most = max(min(_MOST_PARTICLES, affordable), self.n_particles)
        found = self.replicated(point)
        is_hopeless = _HOPELESS_NOISE < found.noise < np.inf
        if found.noise <= noise or most == self.n_particles or is_hopeless:
            return found
        self.n_particles = int(min(self.n_particles * (found.noise / noise) ** 2, most))
        return self.replicated(point)
