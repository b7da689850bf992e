"""Exact maximum likelihood for a linear Gaussian model."""

import numpy as np

from sksignal._algorithms.kalman.exact import log_densities
from sksignal._estimation.coefficients import fixed_coefficients
from sksignal._estimation.curvature import FIRST_STEP
from sksignal._estimation.kalman_likelihood import KalmanLikelihood
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.surfaces import WITH_GRADIENT, Smooth
from sksignal._utils.typing import Array

#: Anchors that are found at the start may not hold at the maximum, so a second search
#: finds them again there.
_ANCHORED_SEARCHES = 2
#: The score keeps a few matrices for each row. If they would take more bytes than this,
#: the search uses differences of the likelihood, which keep none.
_MOST_BYTES = 1e9
_MATRICES_PER_ROW = 4
#: A maximum is confirmed over this step, in standard errors, to these errors in its
#: value and in its slope. Such a slope would leave about 1e-5 to be gained.
_CHECK_STEP = 1e-3
_VALUE_ERROR = 1e-6
_SLOPE_ERROR = 3e-3


def by_kalman(problem: Problem) -> Estimation:
    """Maximise the likelihood that the prediction error decomposition gives.

    With the Kalman filter's innovations ``v[t]`` of ``p`` cells, and their covariances
    ``F[t]``::

        log L = -1/2 sum_t (p log(2 pi) + log det F[t] + v[t]' F[t]^-1 v[t])

    Under a diffuse start this is the diffuse likelihood. See Durbin and Koopman (2012),
    "Time Series Analysis by State Space Methods", chapter 7.
    """
    found = _search(problem)
    coefficients = fixed_coefficients(problem, found.point)
    return problem.result(found, "kalman", coefficients=coefficients)


def _search(problem: Problem) -> Maximum:
    """Search with the shortcuts of ``KalmanLikelihood``, and confirm without them.

    The shortcuts are found by probing the model around one point, and may fail
    elsewhere if the model branches. If the plain likelihood does not confirm a maximum,
    they are found again there. The last resort is a search on the plain likelihood.
    """

    def terms(point: Array) -> Array:
        return log_densities(problem.process_at(point), problem.series, by_row=False)

    plain = LogLikelihood(terms)
    bounded = problem.parameters.bounded
    point = problem.start
    scales = np.full(len(point), FIRST_STEP)
    plain.at_start(point)
    n_searches = (
        _ANCHORED_SEARCHES + 1 if len(point) and _score_fits_in_memory(problem) else 0
    )
    for search in range(n_searches):
        with np.errstate(all="ignore"):
            model = KalmanLikelihood(
                problem, point, scales, use_anchors=search < _ANCHORED_SEARCHES
            )
        values = model.terms if model.has_anchors else plain.terms
        fast = LogLikelihood(values, model.with_gradient)
        if fast(point) == -np.inf:
            continue
        found = maximise(fast, bounded, WITH_GRADIENT, start=point)
        assert found.scales is not None
        if _agree(fast, plain, found.point, found.scales):
            return found._replace(value=plain(found.point))
        if plain(found.point) > plain(point):
            point, scales = found.point, found.scales
        if search and not model.has_anchors:
            break
    return maximise(plain, bounded, Smooth(), start=point)


def _score_fits_in_memory(problem: Problem) -> bool:
    m, p = problem.process.n_states, problem.process.n_observations
    n_rows = max(map(len, problem.series), default=0)
    return 8.0 * _MATRICES_PER_ROW * n_rows * m * (m + p) < _MOST_BYTES


def _agree(
    fast: LogLikelihood, plain: LogLikelihood, point: Array, scales: Array
) -> bool:
    """Tell whether two likelihoods agree in value, and in slope along a random line."""
    if not abs(fast(point) - plain(point)) < _VALUE_ERROR:
        return False
    rng = np.random.default_rng(0)  # The estimate depends on the data alone.
    direction = (
        scales * rng.choice([-1, 1], len(point)) * rng.uniform(0.5, 1, len(point))
    )
    move = _CHECK_STEP * direction
    slope = (plain(point + move) - plain(point - move)) / (2 * _CHECK_STEP)
    if abs(slope) < _SLOPE_ERROR:
        return True
    # The search stopped short, which need not be the fault of the shortcuts.
    gradient = fast.with_gradient(point, scales)[1]
    return bool(abs(slope - gradient @ direction) < _SLOPE_ERROR)
