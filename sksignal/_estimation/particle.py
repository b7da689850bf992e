"""Maximum likelihood by a particle filter that is continuous in the parameters."""

from functools import partial

import numpy as np

from sksignal._algorithms.particle.mixture import ContinuousFilter
from sksignal._algorithms.particle.presmoothed import PresmoothedFilter
from sksignal._core.process import Process
from sksignal._estimation.monte_carlo import MAIN_REPLICATION, with_monte_carlo_error
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.surfaces import Simulated
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array

#: The default trades time against the Monte Carlo error, which the result reports.
_N_PARTICLES = 2048
#: Beyond this many states, continuous resampling costs the square of the particles.
FEW_STATES = 2
_N_PARTICLES_FOR_MANY_STATES = 256


def by_particles(problem: Problem, method: str) -> Estimation:
    """Maximise a particle filter's likelihood, under common random numbers.

    With ``N`` particles ``x[t, i]`` from the predicted law of the state::

        log L = sum_t log(1/N sum_i p(y[t] | x[t, i]))

    Ordinary resampling makes this jump as the parameters move, even under a fixed seed.
    ``method="particle"`` resamples from a continuous law instead, after Malik and Pitt
    (2011), "Particle filters for continuous likelihood evaluation and maximisation".
    ``"presmoothed"`` also replaces each particle by a Gaussian kernel, which it updates
    exactly: Kleppe and Skaug, "Bandwidth selection in pre-smoothed particle filters".
    """
    options = problem.options
    few_states = problem.process.n_states <= FEW_STATES
    default = _N_PARTICLES if few_states else _N_PARTICLES_FOR_MANY_STATES
    n_particles = options.n_simulations or default
    problem.check_simulations(n_particles, n_rows=1)

    def terms(replication: int, point: Array) -> Array:
        process = problem.process_at(point)
        log_densities = []
        for i, rows in enumerate(problem.series):
            seed = derive_seed(options.seed, "particles", replication, i)
            particle_filter = _continuous_filter(method, process, n_particles, seed)
            log_densities.append(particle_filter.log_densities(rows))
        return np.concatenate(log_densities)

    log_likelihood = LogLikelihood(partial(terms, MAIN_REPLICATION))
    bounded = problem.parameters.bounded
    found = maximise(log_likelihood, bounded, Simulated(), start=problem.start)
    return problem.result(with_monte_carlo_error(found, terms), method)


def _continuous_filter(
    method: str, process: Process, n_particles: int, seed: int
) -> ContinuousFilter | PresmoothedFilter:
    if method == "presmoothed":
        return PresmoothedFilter(
            process,
            n_particles,
            seed,
            continuous=True,
            match_moments=True,
            smoothing=None,
        )
    return ContinuousFilter(
        process, n_particles, seed, continuous=True, match_moments=True
    )
