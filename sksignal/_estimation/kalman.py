"""Exact maximum likelihood for a linear Gaussian model."""

from sksignal._algorithms.kalman.exact import log_densities
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.surfaces import Smooth
from sksignal._utils.typing import Array


def by_kalman(problem: Problem) -> Estimation:
    """Maximise the likelihood that the prediction error decomposition gives.

    With the Kalman filter's innovations ``v[t]`` of ``p`` cells, and their covariances
    ``F[t]``::

        log L = -1/2 sum_t (p log(2 pi) + log det F[t] + v[t]' F[t]^-1 v[t])

    Under a diffuse start this is the diffuse likelihood. See Durbin and Koopman (2012),
    "Time Series Analysis by State Space Methods", chapter 7.
    """

    def terms(point: Array) -> Array:
        return log_densities(problem.process_at(point), problem.series, by_row=False)

    found = maximise(LogLikelihood(terms), problem.parameters.bounded, Smooth())
    return problem.result(found, "kalman")
