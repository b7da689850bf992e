"""Maximum likelihood by the filters that take each predictive law to be Gaussian."""

from functools import partial

import numpy as np

from sksignal._algorithms.gaussian.filtering import GaussianFilter
from sksignal._algorithms.gaussian.suitability import (
    first_belief,
    require_suitable,
    unlearnable_states,
)
from sksignal._algorithms.particle.ensemble import EnsembleFilter
from sksignal._core.process import Process
from sksignal._estimation.monte_carlo import MAIN_REPLICATION, with_monte_carlo_error
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.problem import OwnFilter, Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.surfaces import ITERATIVE, Simulated
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array

#: Without localisation, a sample covariance needs many members for each state.
_FEWEST_MEMBERS = 1000
_MEMBERS_PER_STATE = 10


def has_moments(process: Process) -> bool:
    """Tell whether the laws have means and covariances, and the states move the means."""
    try:
        require_suitable(process)
        first_belief(process)
    except ValueError:
        return False
    return not unlearnable_states(process).any()


def default_members(process: Process) -> int:
    """Return the size of an ensemble that needs no inflation or localisation."""
    return max(_FEWEST_MEMBERS, _MEMBERS_PER_STATE * process.n_states)


def by_unscented(problem: Problem) -> Estimation:
    """Maximise the unscented filter's likelihood.

    With the mean ``m[t]`` and covariance ``F[t]`` of a row over the sigma points::

        log L = sum_t log N(y[t]; m[t], F[t])

    See Julier and Uhlmann (2004), "Unscented filtering and nonlinear estimation".
    """
    own = problem.options.own_filter or OwnFilter(
        "unscented", "unscented", lambda process, seed: GaussianFilter(process)
    )
    log_likelihood = LogLikelihood(partial(_terms, problem, own, MAIN_REPLICATION))
    bounded = problem.parameters.bounded
    found = maximise(log_likelihood, bounded, ITERATIVE, start=problem.start)
    return problem.result(found, own.name)


def by_ensemble(problem: Problem) -> Estimation:
    """Maximise the ensemble Kalman filter's likelihood, under common random numbers.

    It is that of ``by_unscented``, with moments over the members. They are shifted and
    never resampled, so for a fixed seed it is smooth in the parameters. See Stroud,
    Katzfuss and Wikle (2018), "A Bayesian adaptive ensemble Kalman filter for sequential
    state and parameter estimation".
    """
    n_members = problem.options.n_simulations or default_members(problem.process)
    problem.check_simulations(n_members, n_rows=1)
    own = problem.options.own_filter or OwnFilter(
        "ensemble",
        "ensemble",
        lambda process, seed: EnsembleFilter(process, n_members, seed),
    )
    terms = partial(_terms, problem, own)
    log_likelihood = LogLikelihood(partial(terms, MAIN_REPLICATION))
    bounded = problem.parameters.bounded
    found = maximise(log_likelihood, bounded, Simulated(), start=problem.start)
    return problem.result(with_monte_carlo_error(found, terms), own.name)


def _terms(problem: Problem, own: OwnFilter, replication: int, point: Array) -> Array:
    process = problem.process_at(point)
    log_densities = []
    for i, rows in enumerate(problem.series):
        # The first series is filtered as an estimator with this seed would filter it.
        seed = problem.options.seed
        if (replication, i) != (MAIN_REPLICATION, 0):
            seed = derive_seed(seed, "ensemble", replication, i)
        log_densities.append(own.build(process, seed).log_densities(rows))
    return np.concatenate(log_densities)
