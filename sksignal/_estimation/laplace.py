"""Monte Carlo maximum likelihood for a linear Gaussian state under any density."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sksignal._algorithms.kalman.laplace import Approximation, at_mode
from sksignal._algorithms.kalman.moments import (
    covariances,
    moments_of,
    standard_deviations,
)
from sksignal._algorithms.kalman.signal import SignalDensity, first_guess, signal_system
from sksignal._algorithms.kalman.state import State
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.system import gaussian_start, matrices
from sksignal._estimation.coefficients import coefficient_states, tabulate
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.monte_carlo import MAIN_REPLICATION, with_monte_carlo_error
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Coefficients, Estimation
from sksignal._estimation.surfaces import ITERATIVE
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array

#: Few draws serve, since they only correct the Laplace approximation.
_N_DRAWS = 200
#: With draws, a search that comes closer to the maximum than the Monte Carlo error
#: gains nothing.
_SAMPLED = replace(ITERATIVE, gradient_tolerance=2e-2)


def by_laplace(problem: Problem) -> Estimation:
    """Maximise the Laplace approximation, then its correction by importance sampling.

    Let ``g`` be the linear Gaussian model whose smoothing law has the same mode and
    curvature as the true one, and ``L_g`` its likelihood. Then::

        L = L_g E_g[w(x) | y],    w(x) = p(y | x) / g(y | x)

    The Laplace approximation takes ``w`` at the mode. Importance sampling averages it over
    antithetic draws from ``g(x | y)``, with the same random numbers at every point. See
    Durbin and Koopman (1997), "Monte Carlo maximum likelihood estimation for non-Gaussian
    state space models".

    Diffuse states that never move are coefficients. The likelihood is maximised over
    them, not integrated, as is usual for generalised linear mixed models.
    """
    options = problem.options
    bounded = problem.parameters.bounded
    n_pairs = math.ceil((options.n_simulations or _N_DRAWS) / 2)
    problem.check_simulations(2 * n_pairs, max(map(len, problem.series)))
    coefficients = _constant_diffuse_states(problem.process, problem.series[0])
    all_series = [
        _SeriesLikelihood(problem.process, rows, coefficients, n_pairs)
        for rows in problem.series
    ]

    def approximate(point: Array) -> Array:
        process = problem.process_at(point)
        return np.array([series.evaluate(process) for series in all_series])

    def sampled(replication: int, point: Array) -> Array:
        process = problem.process_at(point)
        return np.array(
            [
                series.evaluate(
                    process, make_rng(options.seed, "laplace", replication, i)
                )
                for i, series in enumerate(all_series)
            ]
        )

    first = maximise(
        LogLikelihood(approximate), bounded, ITERATIVE, start=problem.start
    )
    corrected = LogLikelihood(partial(sampled, MAIN_REPLICATION))
    found = maximise(corrected, bounded, _SAMPLED, start=first.point, cov=first.cov)
    return problem.result(
        with_monte_carlo_error(found, sampled),
        "laplace",
        coefficients=_coefficients(problem, found, all_series),
    )


class _SeriesLikelihood:
    """The log-likelihood of one series, which remembers where to look for the mode."""

    def __init__(
        self, process: Process, rows: Rows, coefficients: Array, n_pairs: int
    ) -> None:
        self.rows = rows
        self.coefficients = coefficients
        self.n_pairs = n_pairs
        self.unit, self.guess = first_guess(process, rows)
        self.best_value = -np.inf

    def approximation(self, process: Process) -> Approximation:
        """Return the Gaussian model at the mode of the states."""
        start = gaussian_start(process)
        assert start is not None
        density = SignalDensity(process, self.rows, self.unit)
        return at_mode(density, State.initial(start), self.guess)

    def evaluate(
        self, process: Process, rng: np.random.Generator | None = None
    ) -> float:
        """Return the estimate by importance sampling, or without ``rng`` by Laplace."""
        gaussian = self.approximation(process)
        separated = gaussian.separated
        if separated.any() and np.array_equal(separated, self.rows.observed):
            raise ValueError(
                "Every observation of a series is zero (or one), which says nothing of "
                "the parameters. Leave that series out, or give them values."
            )
        mode = gaussian.mode[None]
        paths = mode if rng is None else gaussian.draws(rng, self.n_pairs)
        value = gaussian.log_likelihood(gaussian.log_weights(paths))
        if value > self.best_value:
            # The points still to come lie near the best so far, and so do their modes.
            self.best_value = value
            signals = gaussian.density.of(mode)[0]
            self.guess = np.where(separated[:, None], self.guess, signals)
        return value - self._log_volume(gaussian.end())

    def _log_volume(self, end: State) -> float:
        """Return what integrating over the coefficients adds to maximising over them.

        That is ``log det(V) / 2``, for the covariance ``V`` of those the data determine.
        """
        cov = covariances(moments_of(end))[0]
        known = self.coefficients[np.isfinite(cov.diagonal()[self.coefficients])]
        return np.linalg.slogdet(cov[np.ix_(known, known)])[1] / 2


def _coefficients(
    problem: Problem, found: Maximum, all_series: list[_SeriesLikelihood]
) -> Coefficients | None:
    """Return the regression coefficients at their mode, with errors from the curvature."""
    process = problem.process_at(found.point)
    if process.signal is None:
        return None
    systems = [signal_system(process, rows) for rows in problem.series]
    states = coefficient_states(process, problem.series, systems, signal_system)
    if not len(states):
        return None
    by_series = []
    for series in all_series:
        end = moments_of(series.approximation(process).end())
        by_series.append((end.means[0, states, 0], standard_deviations(end)[0, states]))
    n_identified = sum(int(np.isfinite(errors).sum()) for _, errors in by_series)
    # This route's likelihood is at the coefficients' estimates already.
    return Coefficients(tabulate(problem, states, by_series), n_identified, found.value)


def _constant_diffuse_states(process: Process, rows: Rows) -> Array:
    """Return the positions of the diffuse states that the transition leaves alone."""
    transition, _, noise_cov = matrices(process, "transition", rows)
    carried_over = (transition == np.eye(process.n_states)).all(axis=(0, 2))
    noiseless = ~noise_cov.any(axis=(0, 2))
    return np.flatnonzero(carried_over & noiseless & process.diffuse)
