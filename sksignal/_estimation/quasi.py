"""Quasi-maximum likelihood for stochastic volatility, from the log squared returns."""

from dataclasses import replace

import numpy as np

from sksignal._algorithms.kalman.exact import log_densities
from sksignal._core.process import Process
from sksignal._core.protocol import Model, shortcut
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.surfaces import Smooth
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.models._log_squares import log_squares

#: A thousandth of a standard error is close enough for an approximate likelihood.
_SURFACE = Smooth(gradient_tolerance=1e-3)


def by_quasi_likelihood(problem: Problem) -> Estimation:
    """Maximise the Kalman likelihood of the log squares, as if they were Gaussian.

    A return ``y[t] = exp(x[t] / 2) e[t]`` has a log square that is linear in the state::

        log y[t]^2 = x[t] + log e[t]^2

    The last term is given a Gaussian law of the same mean and variance. See Harvey, Ruiz
    and Shephard (1994), "Multivariate stochastic variance models".
    """
    series = [replace(rows, values=log_squares(rows.values)) for rows in problem.series]

    def linear_model(point: Array) -> Model:
        log_square_model = shortcut(problem.process_at(point).model, "log_square_model")
        assert log_square_model is not None
        return log_square_model()

    process = Process(linear_model(problem.start))

    def terms(point: Array) -> Array:
        return log_densities(process.at(linear_model(point)), series)

    log_likelihood = LogLikelihood(terms)
    found = maximise(log_likelihood, problem.parameters.bounded, _SURFACE)
    return problem.result(
        found._replace(cov=_sandwich(log_likelihood, found)),
        "quasi",
        note="the likelihood is that of the log squares, as if Gaussian",
    )


def _sandwich(log_likelihood: LogLikelihood, found: Maximum) -> Array:
    """Return ``H^-1 (sum_t s[t] s[t]') H^-1``, for the Hessian and the rows' scores.

    Unlike the inverse Hessian, this allows for noise that is not Gaussian: White (1982),
    "Maximum likelihood estimation of misspecified models".
    """
    if not len(found.point):
        return found.cov
    root = covariance_root(found.cov)
    step = _SURFACE.gradient_step
    differences = [
        log_likelihood.terms(found.point + move)
        - log_likelihood.terms(found.point - move)
        for move in step * root.T
    ]
    scores = np.array(differences) / (2 * step)
    return root @ (scores @ scores.T) @ root.T
