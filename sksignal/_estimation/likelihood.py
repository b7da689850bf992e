"""The routes by maximum likelihood: exact, importance sampled, or by particles."""

import numpy as np

from sksignal._algorithms.kalman.exact import log_densities
from sksignal._algorithms.kalman.filtering import State
from sksignal._algorithms.kalman.laplace import (
    Approximation,
    SignalDensity,
    first_guess,
)
from sksignal._algorithms.particle.presmoothed import (
    ContinuousFilter,
    PresmoothedFilter,
)
from sksignal._core.system import gaussian_start, matrices
from sksignal._estimation.optimise import Precision, maximise
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.simulated import maximise_terms, with_monte_carlo_error
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array

#: The mode is found only so closely, which finer steps would amplify.
_LAPLACE = Precision(gradient_step=0.02, hessian_step=0.2, gradient=2e-3, gain=1e-2)


def by_kalman(problem: Problem) -> Estimation:
    """Maximise the exact likelihood of a linear Gaussian model."""
    found = maximise(
        lambda u: float(log_densities(problem.at(u), problem.series).sum()),
        problem.parameters.bounded,
    )
    return problem.result(found, "kalman")


def by_laplace(problem: Problem) -> Estimation:
    """Maximise the Laplace approximation, then its correction by importance sampling.

    Diffuse states that never move are coefficients. The likelihood is maximised over
    them, not integrated, as is usual for generalised linear mixed models.
    """
    T, _, Q = matrices(problem.process, "transition", problem.series[0])
    unmoved = (np.eye(T.shape[1]) == T).all(axis=(0, 2)) & ~Q.any(axis=(0, 2))
    constant = np.flatnonzero(unmoved & problem.process.diffuse)
    options, bounded = problem.options, problem.parameters.bounded
    units, guesses = map(
        list,
        zip(
            *(first_guess(problem.process, rows) for rows in problem.series),
            strict=True,
        ),
    )

    longest = max(len(rows) for rows in problem.series)
    problem.check_simulations(options.n_simulations or 0, longest)

    def log_likelihood(seed: int | None, u: Array) -> float:
        process, total = problem.at(u), 0.0
        start = gaussian_start(process)
        assert start is not None
        for i, rows in enumerate(problem.series):
            signal = SignalDensity(process, rows, units[i])
            found = Approximation.at_mode(signal, State.initial(start), guesses[i])
            paths = found.mode[None]
            if seed is not None:
                n_pairs = -(-(options.n_simulations or 200) // 2)
                paths = found.draws(make_rng(options.seed, "laplace", seed, i), n_pairs)
            value = found.log_likelihood(found.log_weights(paths))
            end = found.smoother.filtered.end
            known = constant[~end.flat[:, constant].any(axis=0)]
            total += value - np.linalg.slogdet(end.cov[np.ix_(known, known)])[1] / 2
            if value > best[i]:  # The best mode so far is near those still to come.
                best[i], guesses[i] = value, signal.of(found.mode[None])[0]
        return total

    best = [-np.inf] * len(guesses)
    rough = maximise(lambda u: log_likelihood(None, u), bounded, precision=_LAPLACE)
    found = maximise(
        lambda u: log_likelihood(0, u),
        bounded,
        rough.u,
        _LAPLACE._replace(gradient=2e-2),
        rough.cov,
    )
    return problem.result(with_monte_carlo_error(found, log_likelihood), "laplace")


def by_particles(problem: Problem, method: str) -> Estimation:
    """Maximise a likelihood that common random numbers make continuous."""
    options = problem.options
    # Beyond two states, continuous resampling costs the square of the particles.
    n = options.n_simulations or (2048 if problem.process.n_states <= 2 else 256)
    problem.check_simulations(n, n_rows=2)  # The particles before and after a step.

    def terms(seed: int, n: int, u: Array) -> Array:
        process, parts = problem.at(u), []
        for i, rows in enumerate(problem.series):
            arguments = (
                process,
                n,
                derive_seed(options.seed, "particles", seed, i),
                True,
                True,
            )
            engine = (
                PresmoothedFilter(*arguments, None)
                if method == "presmoothed"
                else ContinuousFilter(*arguments)
            )
            parts.append(engine.log_densities(rows))
        return np.concatenate(parts)

    found = maximise_terms(
        lambda u: terms(0, n, u), problem.parameters.bounded, problem.start
    )
    found = with_monte_carlo_error(
        found, lambda seed, u: float(terms(seed, n, u).sum())
    )
    return problem.result(found, method)
